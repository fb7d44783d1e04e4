"""The manual's pages, and the code blocks in them."""

import re
import shlex

from tests.support.helpers import ROOT

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page, language="sh"):
    lines = "".join(blocks(page, language)).splitlines()
    return [shlex.split(line, comments=True) for line in lines if line.startswith(("eldm", "make"))]

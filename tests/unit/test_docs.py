"""The manual's examples and links, checked without a lab."""

import doctest
import re
import shlex

import pytest

from eldm import load_samples, load_topology
from eldm.cli.parser import build_parser
from tests.support.helpers import ROOT
from tests.support.manual import PAGES, blocks, commands


def test_the_worked_example_prints_what_is_shown(cli, monkeypatch):
    monkeypatch.chdir(ROOT)
    (block,) = blocks(ROOT / "docs/measuring.md", "console")
    command, shown = block.split("\n", 1)
    assert cli(*shlex.split(command)[2:]).out.startswith(shown.removesuffix("...\n"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, tmp_path):
    assert doctest.testfile(str(page), module_relative=False).failed == 0
    for _, *arguments in commands(page, "text"):
        assert build_parser().parse_args(arguments).run
    for text in blocks(page, "yaml"):
        if "links:" not in text and "switches:" not in text:  # the IGP supplies those
            text += "\nlinks: [{from: paris, to: lyon, label: 16, reverse_label: 16}]"
        (tmp_path / "network.yaml").write_text(text)
        network = load_topology(tmp_path / "network.yaml")
        assert len(network.agents) == text.count(":9811") and network.switches
    for text in blocks(page, "csv"):
        (tmp_path / "samples.csv").write_text(text)
        assert load_samples(tmp_path / "samples.csv", load_topology("abilene-paper")).paths
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        assert not anchor or f"## {anchor}\n" in re.sub(r"(?<=\w) ", "-", path.read_text().lower())

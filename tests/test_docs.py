"""Runs what the manual shows, page by page and in order."""

import doctest
import re
import shlex
from contextlib import ExitStack

import pytest

from eldm import load_samples, load_topology
from eldm.cli.parser import build_parser
from tests.support.helpers import ELDM, ROOT, background, eventually, run

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page, language="sh"):
    lines = "".join(blocks(page, language)).splitlines()
    return [shlex.split(line, comments=True) for line in lines if line.startswith(("eldm", "make"))]


@pytest.mark.lab
@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda page: page.name)
def test_the_commands_run(can_run_lab, page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    with ExitStack() as running, ExitStack() as service:
        for program, *arguments in commands(page):
            service.close()  # it holds the state's lock
            if arguments[0] == "emulate":
                running.close()
            if program == "make":
                assert run(["make", "--dry-run", *arguments], cwd=ROOT).returncode == 0
            elif "--serve" in arguments or arguments[0] == "monitor":
                owner = service if arguments[0] == "monitor" else running
                child = owner.enter_context(background(*ELDM, *arguments, "--serve", ":0"))
                assert eventually(lambda child=child: child.get("healthz"))
            elif {"--keep", "--bare"} & set(arguments):
                running.enter_context(background(*ELDM, *arguments)).wait_for("Ctrl-C ends it")
            else:
                result = run([*ELDM, *arguments], input="".join(blocks(page, "p4runtime-shell")))
                assert result.returncode == 0, result
                assert "Traceback" not in result.stdout + result.stderr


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
        (tmp_path / "network.yaml").write_text(text)
        assert load_topology(tmp_path / "network.yaml").agents
    for text in blocks(page, "csv"):
        (tmp_path / "samples.csv").write_text(text)
        assert load_samples(tmp_path / "samples.csv", load_topology("abilene-paper")).paths
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        assert not anchor or f"## {anchor}\n" in re.sub(r"(?<=\w) ", "-", path.read_text().lower())

"""Runs the commands that the manual shows, page by page and in order."""

from contextlib import ExitStack

import pytest

from tests.support.helpers import ELDM, ROOT, background, eventually, run
from tests.support.manual import PAGES, blocks, commands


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

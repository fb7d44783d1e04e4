"""What a person sees, on an emulated terminal, and what a pipe gets."""

import sys
import time

from tests.support.helpers import ELDM, eventually, run
from tests.support.outputs.terminal import NAMES, Terminal


def test_names_stay_text_and_a_pipe_gets_no_colour(odd_names):
    command = [*ELDM, "simulate", odd_names, "--congest", *NAMES[:2], "10"]
    terminal, piped = Terminal(*command), run(command).stdout
    for text in (terminal.at_the_end(), piped):
        assert all(text.count(name) >= 4 for name in NAMES)
        assert "measured" in text.split("round trip")[0] and "assumed" in text.split("one way")[0]
    cells = (cell for row in terminal.screen.buffer.values() for cell in row.values())
    assert "".join(cell.data for cell in cells if cell.fg == "brown").strip() == "congested"
    assert "\x1b" not in piped and "─" not in piped
    rows = [line for line in piped.splitlines() if line.endswith(" ok")]
    assert len({len(line) + 2 * line.count(NAMES[2]) for line in rows}) == 1  # two cells each


def test_a_narrow_terminal_loses_the_assumed_figures_first(odd_names):
    text = Terminal(*ELDM, "simulate", odd_names, columns=66).at_the_end()
    assert "round trip" in text and "excess" in text and "one way" not in text and "…" not in text


def test_a_spinner_gives_way_to_a_question_and_leaves_nothing():
    script = (
        "import sys, time; from eldm.common.progress import ask, progress\n"
        "with progress('working'):\n"
        "    time.sleep(4); answer = ask('Go on?'); time.sleep(3)\n"
        "print(answer, file=sys.stderr)\n"
    )
    terminal = Terminal(sys.executable, "-c", script)
    eventually(lambda: "working (" in terminal.text())
    eventually(lambda: "[y/N]" in terminal.text())
    time.sleep(2.5)
    assert terminal.text().strip() == "Go on? [y/N]"
    terminal.child.sendline("y")
    assert terminal.at_the_end().split() == ["Go", "on?", "[y/N]", "y", "True"]

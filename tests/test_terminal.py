"""What a person sees, on an emulated terminal, and what a pipe gets."""

import sys
import time

import pexpect
import pyte
import pytest

from tests.support.helpers import ELDM, eventually, run

NAMES = ("[bold]a[/]", ":smile:", "東京")
CLEAN = ("env", "--default-signal=INT", "-uNO_COLOR", "-uCOLUMNS", "-uLINES", "TERM=xterm")
"""A job in the background hands down an ignored Ctrl-C."""


class Terminal:
    def __init__(self, *command, rows=40, columns=100):
        self.screen = pyte.Screen(columns, rows)
        self._stream = pyte.ByteStream(self.screen)
        program, *arguments = (*CLEAN, *map(str, command))
        self.child = pexpect.spawn(program, arguments, dimensions=(rows, columns), timeout=60)

    def text(self):
        """The screen, once all that has been written so far is on it."""
        try:
            while True:
                self._stream.stream(self.child.read_nonblocking(1 << 16, 0.1))
        except (pexpect.TIMEOUT, pexpect.EOF):
            return "\n".join(line.rstrip() for line in self.screen.display)

    def at_the_end(self):
        eventually(lambda: self.text() and not self.child.isalive())
        return self.text()


@pytest.fixture
def network(tmp_path):
    a, b, c = NAMES
    (tmp_path / "net.csv").write_text(f"from,to\n{a},{b}\n{b},{c}\n{c},{a}\n", encoding="utf-8")
    return tmp_path / "net.csv"


def test_names_stay_text_and_a_pipe_gets_no_colour(network):
    command = [*ELDM, "simulate", network, "--congest", *NAMES[:2], "10"]
    terminal, piped = Terminal(*command), run(command).stdout
    for text in (terminal.at_the_end(), piped):
        assert all(text.count(name) >= 4 for name in NAMES)
        assert "measured" in text.split("round trip")[0] and "assumed" in text.split("one way")[0]
    cells = (cell for row in terminal.screen.buffer.values() for cell in row.values())
    assert "".join(cell.data for cell in cells if cell.fg == "brown").strip() == "congested"
    assert "\x1b" not in piped and "─" not in piped
    rows = [line for line in piped.splitlines() if line.endswith(" ok")]
    assert len({len(line) + 2 * line.count(NAMES[2]) for line in rows}) == 1  # two cells each


def test_a_narrow_terminal_loses_the_assumed_figures_first(network):
    text = Terminal(*ELDM, "simulate", network, columns=66).at_the_end()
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


@pytest.mark.lab
def test_the_live_table_is_redrawn_in_place_below_the_log(can_run_lab, cli, network):
    options = ("--switch", "linux", "--serve", ":0", "--threshold-ms", 20)
    terminal = Terminal(*ELDM, "emulate", network, *options, rows=50)
    try:
        eventually(lambda: "6 ok" in terminal.text() and "learning" not in terminal.text())
        assert cli("inject", *NAMES[:2], "--down").status == 0
        eventually(lambda: "no probe crosses" in terminal.text().split("assumed")[0])
        assert (
            eventually(lambda: "1 down" in (text := terminal.text()) and text).count("one way") == 1
        )
    finally:
        terminal.child.sendintr()
    assert terminal.at_the_end().count("one way") == 1 and terminal.child.exitstatus == 0

"""An emulated terminal, and a network whose names are hard to print on one."""

import pexpect
import pyte
import pytest

from tests.support.helpers import eventually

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
                self._stream.feed(self.child.read_nonblocking(1 << 16, 0.1))
        except (pexpect.TIMEOUT, pexpect.EOF):
            return "\n".join(line.rstrip() for line in self.screen.display)

    def at_the_end(self):
        eventually(lambda: self.text() and not self.child.isalive())
        return self.text()


@pytest.fixture
def odd_names(tmp_path):
    a, b, c = NAMES
    (tmp_path / "net.csv").write_text(f"from,to\n{a},{b}\n{b},{c}\n{c},{a}\n", encoding="utf-8")
    return tmp_path / "net.csv"

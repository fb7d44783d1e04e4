"""The live table of a real lab, on an emulated terminal."""

from tests.support.helpers import ELDM, eventually
from tests.support.outputs.terminal import NAMES, Terminal


def test_the_live_table_is_redrawn_in_place_below_the_log(can_run_lab, cli, odd_names):
    options = ("--switch", "linux", "--serve", ":0", "--threshold-ms", 20)
    terminal = Terminal(*ELDM, "emulate", odd_names, *options, rows=50)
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

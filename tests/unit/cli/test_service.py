"""`eldm monitor` as a process, on a network whose agent is absent, so that it sends nothing."""

import re
import signal
import time
from pathlib import Path

import pytest

from tests.support.helpers import ELDM, background, eventually

NETWORK = """
name: first
links: [{{from: a, to: b, sid: "fd00::2", reverse_sid: "fd00::1"}}]
monitors: [{{switch: a, address: "fd00:1::2"}}]
agents: ["unix:{folder}/absent.sock"]
"""


@pytest.fixture
def network(tmp_path):
    (tmp_path / "n.yaml").write_text(NETWORK.format(folder=tmp_path))
    return tmp_path / "n.yaml"


def catches_sighup(process):
    caught = re.search(r"SigCgt:\s*(\w+)", Path(f"/proc/{process.pid}/status").read_text())
    return int(caught[1], 16) & 1 << signal.SIGHUP - 1


def test_sighups_from_start_to_end_neither_kill_nor_hang_it_nor_wait_for_the_round(network):
    def bombard(until):
        while not until() and child.process.poll() is None:
            child.process.send_signal(signal.SIGHUP)
            time.sleep(0.0001)
            assert time.monotonic() < deadline

    deadline = time.monotonic() + 120
    with background(*ELDM, "monitor", network, "--serve", ":0", "--period-s", 600) as child:
        while not catches_sighup(child.process):
            assert "numpy" not in Path(f"/proc/{child.process.pid}/maps").read_text()
        bombard(lambda: child.output.count("reloaded") >= 4)
        network.write_text(network.read_text().replace("first", "second"))
        child.process.send_signal(signal.SIGHUP)
        eventually(lambda: child.get("api/v1/links")["network"] == "second")
        child.process.send_signal(signal.SIGTERM)
        bombard(lambda: False)
        assert child.process.returncode == 0


@pytest.mark.parametrize("flags", [(), ("--relearn",)])
def test_it_starts_from_a_state_that_is_cut_short(cli, network, flags):
    (state := network.with_name("n.state.json")).write_text('{"format": "eldm.state/1", "own')
    said = cli("monitor", network, "--serve", ":0", "--rounds", 1, *flags).err
    assert "set aside as n.state.json.damaged-1" in said and "nothing was measured" in said
    assert state.with_name("n.state.json.damaged-1").read_text().endswith('"own')


def test_all_threads_share_one_heap(network):
    """Each further heap of glibc's is a region of 64 MiB, aligned, whose start alone is usable."""
    with background(*ELDM, "monitor", network, "--serve", ":0") as child:
        child.wait_for("The page is at")
        eventually(lambda: child.get("api/v1/links")["problems"])
        maps = Path(f"/proc/{child.process.pid}/maps").read_text()
    regions = re.findall(r"^(\w+)-\w+ rw-p 0+ 00:00 0 *\n\w+-(\w+) ---p", maps, re.M)
    spans = [(int(start, 16), int(end, 16)) for start, end in regions]
    assert not [start for start, end in spans if start % 2**26 == 0 and end - start == 2**26]

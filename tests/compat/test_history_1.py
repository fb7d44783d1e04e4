"""A history database of version 1: a minute of quiet, 20 s of congestion, and then an outage."""

import gzip

import pytest

from tests.support.helpers import ROOT
from tests.support.outputs.recorded import MIDNIGHT, Recording


@pytest.fixture
def made(tmp_path):
    made = Recording(tmp_path, now=MIDNIGHT + 15)
    kept = ROOT / "tests/compat/history-1/history.sqlite.gz"
    made.path.write_bytes(gzip.decompress(kept.read_bytes()))
    return made


@pytest.mark.parametrize("step", ["1s", "1m", "1h"])
def test_its_figures_open_at_every_step(made, step):
    found = made.history.link("a:eth1", "b", since=MIDNIGHT - 3600, step=step)
    assert (found["to_interface"], found["description"]) == ("eth7", "West")
    assert found["summary"]["seconds"] == {"ok": 65, "congested": 20}
    assert found["summary"]["peak"]["round_trip_ms"] == 18
    assert found["summary"]["excess_ms"] == pytest.approx(8 * 20 / 85, abs=0.001)


def test_its_incidents_and_windows_open_and_recording_goes_on(made):
    lasting, ended = made.history.incidents()["incidents"]
    assert (lasting["id"], lasting["kind"], lasting["end"]) == ("two", "down", None)
    assert (ended["end"], ended["peak_excess_ms"]) == (MIDNIGHT + 10, 8)
    assert [x["reason"] for x in made.history.maintenance()["maintenance"]] == ["new optics"]
    made.run(10)
    assert [x.id for x in made.recorder.take_restored()] == ["two"]
    assert made.history.link("c", "d")["summary"]["seconds"] == {"ok": 90, "down": 5}

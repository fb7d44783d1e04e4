"""What the database keeps: through restarts, its size limit, and a machine that misbehaves."""

import random
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from dataclasses import replace

import pytest

from eldm import EldmError, History, InputError, Report
from eldm.incidents.model import Incident, Kind
from tests.support.helpers import ROOT, network, run
from tests.support.outputs.recorded import DOWN, MIDNIGHT, Recording, congested, reports


@pytest.fixture
def made(tmp_path):
    return Recording(tmp_path)


def recorded_s(history, since=MIDNIGHT):
    return sum(history.link("a", "b", since=since)["summary"]["seconds"].values())


def test_an_hour_keeps_a_one_second_peak_and_a_restart_in_it_loses_nothing(made):
    made.run(100)
    made.run(1, ab=congested(50))
    made.restart(after_s=3399)
    made.run(20, ba=DOWN)
    made.run(200)
    first, second = made.history.link("a", "b", since=MIDNIGHT, step="1h")["history"]
    assert first["seconds"] == {"ok": 180, "congested": 1, "unidentified": 20}
    assert first["excess_ms"] == pytest.approx(50 / 181, abs=0.001)
    assert (first["peak"]["excess_ms"], first["peak"]["round_trip_ms"]) == (50, 60)
    assert (second["time"], second["seconds"]) == (MIDNIGHT + 3600, {"ok": 120})
    back = made.history.link("b", "a", since=MIDNIGHT)["summary"]
    assert (back["status"], back["peak"]["excess_ms"], back["peak"]["loss"]) == ("down", 0, 1)


def test_a_link_keeps_its_history_when_its_ports_and_its_order_change(made):
    links = network("a-b a-b").links
    west, east = (replace(x, a_interface=name) for x, name in zip(links, ("west", "east")))
    made.topology = replace(made.topology, links=(west, east))
    made.record(10, reports(made.topology, {0: congested(5)}))
    made.restart()
    swapped = replace(east, a_port=2, b_port=2), replace(west, a_port=3, b_port=3).turned()
    made.topology = replace(made.topology, links=swapped)
    made.record(10, reports(made.topology, {3: congested(5)}))
    assert made.history.link("a:west", "b")["summary"]["seconds"] == {"congested": 20}
    assert made.history.link("a:east")["summary"]["seconds"] == {"ok": 20}
    with pytest.raises(InputError, match=r"'a:west' or 'a:east'"):
        made.history.link("a", "b")


def size_of(made):
    return sum(path.stat().st_size for path in made.path.parent.glob("network.history*"))


def test_at_the_size_limit_seconds_go_first_and_peaks_stay(tmp_path):
    made, rng = Recording(tmp_path, "a-b " * 32, limit_mb=2), random.Random(0)
    noisy = [{arc: congested(rng.random()) for arc in range(64)} for _ in range(7)]
    made.record(1, reports(made.topology, {0: congested(99)}))
    for faults in noisy * 5:
        made.record(150, reports(made.topology, faults))
        assert size_of(made) <= 2e6
    made.restart(limit_mb=1)
    made.run(5)
    assert size_of(made) <= 1e6 and made.recorder.problem is None
    old = made.history.link("a:2", "b", since=MIDNIGHT, until=MIDNIGHT + 120, step=1)
    assert old["step_s"] == 60 and old["history"][0]["peak"]["excess_ms"] == 99
    assert len(made.history.link("a:2", "b", since="200s", step=1)["history"]) == 200


def test_a_limit_of_0_records_incidents_alone_and_deletes_no_figure(made):
    made.run(5)
    made.restart(limit_mb=0)
    made.recorder.note({"x": Incident("x", Kind.DOWN, made.now, made.now)})
    made.run(5)
    assert recorded_s(made.history) == 5 and len(made.history.incidents()["incidents"]) == 1


def test_while_the_database_is_locked_samples_wait_and_readers_still_read(made):
    made.run(5)
    with closing(sqlite3.connect(made.path, isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        made.recorder.note({"x": Incident("x", Kind.DOWN, made.now, made.now)})
        made.run(300)
        assert "locked" in made.recorder.problem and recorded_s(made.history) == 5
    made.run(1)
    assert made.recorder.problem is None and recorded_s(made.history) == 306
    assert [x["id"] for x in made.history.incidents()["incidents"]] == ["x"]


def test_the_writer_pauses_only_while_others_can_write(made):
    made.run(3599)
    pauses = []

    def pause():
        with closing(sqlite3.connect(made.path, timeout=0, isolation_level=None)) as other:
            other.execute("BEGIN IMMEDIATE")
        pauses.append(None)

    for second in range(3):  # the second of these ends a minute and an hour
        report = Report("test", "robust", True, reports(made.topology, {"ab": congested(second)}))
        made.recorder.sample(made.now + second, made.topology, report)
    made.now += 3
    made.recorder.flush(made.now, pause)
    assert made.recorder.problem is None and len(pauses) >= 5
    assert recorded_s(made.history) == 3602


def test_every_second_of_a_large_network_has_its_own_figures(tmp_path):
    made = Recording(tmp_path, " ".join(f"n{n}-n{n + 1}" for n in range(1100)))
    links, excesses_ms = (0, 31, 32, 1023, 1024, 1099), (1, 1, 2, 2, 1)
    for excess_ms in excesses_ms:
        made.record(1, reports(made.topology, {2 * n: congested(n + excess_ms) for n in links}))
    for n in links:
        found = made.history.link(f"n{n}", f"n{n + 1}", since=MIDNIGHT)["history"]
        assert [x["excess_ms"] for x in found] == [n + x for x in excesses_ms]


def test_a_backlog_is_urgent_and_a_large_network_may_have_one(tmp_path):
    made = Recording(tmp_path, " ".join(f"n{n}-n{n + 1}" for n in range(3000)))
    made.run(1)
    report = Report("test", "robust", True, reports(made.topology, {}))
    for _ in range(12):
        assert not made.recorder.is_behind
        made.recorder.sample(made.now, made.topology, report)
        made.now += 1
    assert made.recorder.is_behind and not made.history.incidents()["stale"]
    made.now += 2
    assert made.history.incidents()["stale"]
    made.recorder.flush(made.now)
    assert not made.recorder.is_behind


FULL_DISK = """
import resource, signal, sys
from pathlib import Path
from tests.support.outputs.recorded import Recording
made = Recording(Path(sys.argv[1]))
made.run(5)
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, resource.RLIM_INFINITY))
for _ in range(100):
    made.run(1)
print(made.recorder.problem)
resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
made.run(1)
print(made.recorder.problem)
"""


def is_intact(path):
    with closing(sqlite3.connect(path)) as database:
        return database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


def test_what_a_full_disk_refused_is_written_once_there_is_room(made):
    full, freed = run(
        [sys.executable, "-c", FULL_DISK, made.path.parent], cwd=ROOT
    ).stdout.splitlines()
    made.now += 106
    assert "cannot write it" in full and freed == "None"
    assert recorded_s(made.history) == 106 and is_intact(made.path)


ENDLESS = """
import sys
from pathlib import Path
from tests.support.outputs.recorded import Recording
made = Recording(Path(sys.argv[1]), now=int(sys.argv[2]))
while True:
    made.run(1)
    print(made.now, flush=True)
"""


def test_a_kill_at_any_moment_loses_nothing_that_was_flushed(made):
    rng, made.now = random.Random(0), MIDNIGHT + 3590
    for _ in range(4):
        command = [sys.executable, "-c", ENDLESS, made.path.parent, str(made.now)]
        with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) as child:
            lines = [child.stdout.readline()]
            time.sleep(rng.random() / 5)
            child.kill()
            made.now = int([*lines, *child.stdout][-1])
        assert is_intact(made.path)
        assert recorded_s(made.history) - (made.now - MIDNIGHT - 3590) in (0, 1)


def test_a_damaged_database_is_set_aside_and_open_incidents_move_to_the_new_one(made, caplog):
    made.recorder.note({"x": Incident("x", Kind.DOWN, made.now, made.now)})
    made.run(5)
    made.recorder.close()
    made.path.write_bytes(damaged := bytes(100) + made.path.read_bytes()[100:])
    with pytest.raises(InputError, match="damaged"):
        made.history.incidents()
    made.run(1)
    made.run(1)
    assert made.path.with_name(f"{made.path.name}.damaged-1").read_bytes() == damaged
    assert "set aside" in caplog.text and recorded_s(made.history) == 2
    assert len(made.history.incidents()["incidents"]) == 1


def test_a_database_that_is_deleted_is_begun_again(made):
    made.run(5)
    made.path.unlink()
    made.run(3)
    assert recorded_s(made.history) == 3


@pytest.mark.parametrize(
    ("change", "words"),
    [("user_version = 2", "from a later ELDM"), ("application_id = 7", "no history of ELDM")],
)
def test_a_database_of_another_release_or_program_is_left_as_it_is(made, change, words):
    made.run(5)
    made.restart()
    with closing(sqlite3.connect(made.path)) as database:
        database.execute(f"PRAGMA {change}")
    before = made.path.read_bytes()
    made.run(5)
    assert words in made.recorder.problem and made.path.read_bytes() == before
    with pytest.raises(InputError, match=words):
        made.history.incidents()


def test_a_clock_that_is_set_back_overwrites_nothing(made):
    made.run(70, ab=congested(5))
    made.now -= 30
    made.run(90)
    for step in (1, 60):
        found = made.history.link("a", "b", since=MIDNIGHT, step=step)["summary"]["seconds"]
        assert found == {"congested": 70, "ok": 60}


def test_a_missing_history_is_not_created_by_asking(tmp_path):
    with pytest.raises(EldmError, match="no history at"):
        History(tmp_path / "none.sqlite").start_maintenance("a", duration=5)
    assert not list(tmp_path.iterdir())

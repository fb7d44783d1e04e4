"""What is kept on disk: the state, the baseline in it, and the --jsonl file."""

import itertools
import json
import os
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eldm import InputError
from eldm.common.precedence import Precedence
from eldm.inference.linear.baseline import QuietLoop, without_link
from eldm.monitoring.saving import StateSaver
from eldm.monitoring.state import State, StateFile, exclusive, load_state, recover, save_state
from eldm.monitoring.worker import Worker
from eldm.outputs.journal import Journal
from tests.support.helpers import dense, plan_for, rank
from tests.support.strategies import networks


@given(networks(max_switches=9, max_extra_links=6), st.data())
def test_forgetting_a_link_keeps_exactly_what_is_known_of_the_others(topology, data):
    plan, graph = plan_for(topology), topology.graph
    gone = 2 * data.draw(st.integers(0, graph.link_count - 1))
    delays = np.random.default_rng(0).uniform(1, 9, graph.arc_count)
    walks = [flow.arcs(graph) for flow in plan.flows if flow.ports]
    loops = tuple(QuietLoop(tuple(map(graph.hop, w)), delays[w].sum(), 0.01) for w in walks)

    kept = without_link(loops, graph.hop(gone))
    arcs = [[graph.arc_from[hop[0]] for hop in loop.hops] for loop in kept]
    assert not {gone, gone + 1} & {arc for walk in arcs for arc in walk}
    assert [loop.rtt_ms for loop in kept] == pytest.approx([delays[w].sum() for w in arcs])
    before = dense(walks, graph.arc_count)
    assert rank(dense(arcs, graph.arc_count)) == rank(before) - rank(before[:, [gone, gone + 1]])


@pytest.mark.parametrize(
    "more",
    [
        {"owners": {"s1": "nobody"}},
        {"owners": {"s1": []}},
        {"failed": [{"from": "a", "to": "b"}]},
        {"discovered": [{"from": "a", "from_port": 1, "to": "a", "to_port": 1}]},
        {"baselines_by_size": {"large": []}},
    ],
)
def test_a_damaged_state_is_refused_and_an_empty_one_is_new(tmp_path, more):
    (tmp_path / "state.json").write_text("")
    assert load_state(tmp_path / "state.json") == State()
    (tmp_path / "state.json").write_text(json.dumps({"format": "eldm.state/1", **more}))
    with pytest.raises(InputError, match="move it away"):
        load_state(tmp_path / "state.json")


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[:1],
        lambda data: data[: len(data) // 2],
        lambda data: data[:-3],
        lambda data: bytes(len(data)),
        lambda data: data[:512] + bytes(len(data) - 512),
        lambda data: bytes(512) + data[512:],
    ],
)
def test_a_state_that_a_power_cut_damaged_is_set_aside_unchanged(tmp_path, damage):
    path = tmp_path / "state.json"
    for number in (1, 2):
        save_state(State(plan_for("ring-4"), owners={"s1": "eldm"}), path)
        path.write_bytes(damaged := damage(path.read_bytes()))
        recover(path)
        assert load_state(path) == State()
        assert (tmp_path / f"state.json.damaged-{number}").read_bytes() == damaged


@pytest.mark.parametrize("text", ['{"format": "eldm.state/2"}', "links: []", '{"links": []}'])
def test_a_file_of_a_later_release_or_of_another_kind_stays_where_it_is(tmp_path, text):
    (path := tmp_path / "state.json").write_text(text)
    recover(path)
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(InputError):
        load_state(path)


def test_only_temporary_files_that_nobody_is_writing_are_removed(tmp_path, monkeypatch):
    names = ".eldm-0123456789ab.tmp", ".eldm-ba9876543210.tmp", ".eldm-notes.tmp", "plan.json"
    abandoned, busy, foreign, finished = (tmp_path / name for name in names)
    abandoned.touch(), busy.touch(), foreign.touch()
    os.utime(abandoned, (0, 0))
    monkeypatch.setattr("time.sleep", lambda seconds: seconds and busy.rename(finished))
    recover(tmp_path / "state.json")
    assert set(tmp_path.iterdir()) == {finished, foreign}


def test_install_locks_before_it_reads(cli, tmp_path):
    (tmp_path / "n.yaml").write_text(f"switches: [{{name: s, address: 'unix:{tmp_path}/none'}}]")
    (tmp_path / "n.state.json").write_text("{")
    with exclusive(tmp_path / "n.state.json"):
        cli("install", tmp_path / "n.yaml").refused("another ELDM is running", status=1)


def test_relearn_names_what_is_wrong(cli, tmp_path):
    cli("relearn", tmp_path / "n.yaml", "s1", "s2").refused("holds no plan")
    save_state(State(plan_for("ring-4")), tmp_path / "n.state.json")
    cli("relearn", tmp_path / "n.yaml", "s1", "s3").refused("no link joins")


def test_half_a_line_from_a_power_cut_spoils_no_other(tmp_path):
    (tmp_path / "log").write_text('{"n": 1}\n{"n"')
    Journal(str(tmp_path / "log")).add({"n": 3})
    assert (tmp_path / "log").read_text().splitlines() == ['{"n": 1}', '{"n"', '{"n": 3}']


def test_a_paused_save_goes_on_once_another_save_waits_for_it(tmp_path):
    state_file, precedence = StateFile(path := tmp_path / "state.json", State()), Precedence()
    state_file.change(plan=plan_for("ring-4"))
    pause = precedence.pauses(600, lambda: state_file.is_awaited)
    slow = threading.Thread(target=state_file.save_with_pauses, args=[pause], daemon=True)
    urgent = threading.Thread(
        target=state_file.update, kwargs={"owners": {"s1": "eldm"}}, daemon=True
    )
    with precedence.measuring():
        slow.start()
        slow.join(0.2)
        assert slow.is_alive() and not path.exists()
        urgent.start()
        urgent.join(20)
        saved = load_state(path)
    assert (saved.plan, saved.owners) == (plan_for("ring-4"), {"s1": "eldm"})
    assert not state_file.is_awaited


def test_after_a_costly_save_only_an_urgent_one_comes_soon(tmp_path, monkeypatch):
    state_file, now = StateFile(path := tmp_path / "state.json", State()), [0]
    saver = StateSaver(state_file, Worker(), SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr("time.thread_time", itertools.count().__next__)  # each save takes 1 s

    def is_saved(at, *, is_urgent=False):
        now[0] = at
        state_file.change(owners={f"s{at}": "eldm"})
        saver.save_if_due(lambda: None, is_urgent=is_urgent)
        return load_state(path).owners == {f"s{at}": "eldm"}

    assert is_saved(0) and not is_saved(10)
    assert is_saved(20, is_urgent=True) and not is_saved(79)
    assert is_saved(80)

"""Following the IGP: its command, and what successive readings add up to."""

import sys
from pathlib import Path

import pytest

from eldm import InputError, make_plan
from eldm.monitoring.igp import command
from eldm.monitoring.igp.follower import IgpFollower
from eldm.monitoring.igp.view import IgpView
from eldm.topologies.readers.frr.database import read_database
from eldm.topologies.readers.native import read_native
from tests.support.databases import database, edge, end_x, label, labelled, save
from tests.support.helpers import eventually, reread

LINKS = "ab1 bc2 bc3 ca4 cd5 da6"


def listed(router="a", **more):
    monitors = [{"switch": router, "address": "192.0.2.1"}]
    return read_native({"monitors": monitors, **more}, "core", is_partial=True)


def show(view, links, now, labels=None, file=None):
    """Give the view a reading. Return each link's ends and whether it is withdrawn, by number."""
    found = view.update(file or listed(), read_database(labelled(links, labels), "core"), now)
    return {
        x.b_interface.split(".")[2]: (x.ends, x.ends in found.withdrawn)
        for x in found.network.links
    }


def withdrawn(links):
    return "".join(sorted(number for number, (_, is_withdrawn) in links.items() if is_withdrawn))


def test_links_keep_their_ports_through_additions_new_labels_and_a_restart():
    view = IgpView(listed())
    first = show(view, LINKS, 0)
    same = view.snapshot.network
    assert show(view, LINKS, 1) == first and view.snapshot.network is same
    later = show(view, f"ab0 ae7 {LINKS}", 2, {"bc2": 15003, "bc3": 15002})
    assert later.items() > first.items() and len(later) == 8
    assert [x.label for x in view.snapshot.network.links if x.a_interface == "10.0.2.1"] == [15003]

    again = IgpView(listed(), reread(make_plan(view.snapshot.network)).topology)
    assert show(again, f"ae7 {LINKS}", 0) == later | {"0": (later["0"][0], True)}


def test_a_link_is_withdrawn_by_two_readings_and_forgotten_after_a_day():
    view, fewer = IgpView(listed()), LINKS.replace("cd5", "")
    readings = [
        (LINKS, 0),
        (fewer, 5),
        (fewer, 5.5),
        (fewer, 7),
        (LINKS, 8),
        (fewer, 9),
        (fewer, 12),
    ]
    assert [withdrawn(show(view, *x)) for x in readings] == ["", "", "", "5", "", "", "5"]
    assert len(show(view, fewer, 80_000)) == 6 and len(show(view, fewer, 90_000)) == 5


def test_a_restart_of_the_router_that_is_asked_withdraws_nothing():
    view = IgpView(listed())
    readings = [(LINKS, 0), ("ab1", 5), ("ab1", 15), (LINKS, 17), ("ab1", 20), ("ab1", 41)]
    assert [withdrawn(show(view, *x)) for x in readings] == [""] * 5 + ["23456"]


def test_a_link_whose_label_is_reused_is_withdrawn_at_once_and_can_still_be_stored():
    view = IgpView(listed())
    show(view, LINKS, 0)
    assert withdrawn(show(view, LINKS.replace("bc2", ""), 1, {"bc3": 15002})) == "2"
    assert len(reread(make_plan(view.snapshot.network)).topology.links) == 6


def test_the_file_adds_to_what_the_igp_says():
    links = [{"from": "10.255.0.2", "to": "a", "description": "Leased"}, {"from": "a", "to": "q"}]
    file = listed("0000.0000.0001", links=links, agents=["unix:x"])
    view = IgpView(file)
    assert len(show(view, LINKS, 0, file=file)) == 6
    network = view.snapshot.network
    assert [(x.a, x.b, x.label) for x in network.links if x.description] == [("a", "b", 15001)]
    assert list(network.monitor_at) == ["a"] and "ignored the file's a - q" in view.notes[-1]
    with pytest.raises(InputError, match="the IGP has no link at 'z'; it has a, b"):
        show(view, LINKS, 1, file=listed("z"))
    assert view.snapshot.network is network


@pytest.mark.parametrize(
    ("script", "words"),
    [
        ("echo oh >&2; echo no >&2; exit 3", "it failed with status 3: 'no'"),
        ("echo refused >&2", "it printed nothing: 'refused'"),
        ("echo MPLS-TE is disabled", "it printed 'MPLS-TE is disabled', and not FRR's database"),
        ("echo '{\"ted\": {'", "JSON"),
        ("echo '{\"ted\": {}}'", "no link to measure"),
        ("yes", "more than the limit of 32 MiB"),
    ],
)
def test_a_command_that_fails_is_explained(script, words):
    with pytest.raises(InputError, match=f"^--igp-command: .*{words}"):
        IgpFollower(script, listed(), None, 5)


def test_a_command_that_hangs_is_killed_with_its_children(monkeypatch, tmp_path):
    monkeypatch.setattr(command, "TIMEOUT_S", 1)
    with pytest.raises(InputError, match="did not end within 1 s"):
        IgpFollower(f"sleep 600 & echo $! > {tmp_path}/pid; wait", listed(), None, 5)
    status = Path(f"/proc/{int((tmp_path / 'pid').read_text())}/status")
    assert sys.platform != "linux" or eventually(
        lambda: not status.exists() or "zombie" in status.read_text()
    )


def test_a_failure_changes_nothing_and_a_fault_brings_the_next_run_forward(tmp_path):
    ted = save(tmp_path / "ted.json", labelled(LINKS))
    igp = IgpFollower(f"cat {ted}", listed(), None, 3600)
    before = igp.snapshot
    igp.start()
    try:
        ted.unlink()
        eventually(lambda: igp.refresh() or igp.problem)
        assert igp.snapshot is before
        save(ted, labelled(f"{LINKS} de7"))
        eventually(lambda: igp.refresh() or not igp.problem)
        assert len(igp.snapshot.network.links) == 7
    finally:
        igp.close()
    stored = igp.snapshot.network
    assert IgpFollower("false", listed(), stored, 5).snapshot.network.links == stored.links


def test_a_command_is_never_taken_from_a_file(cli, tmp_path):
    (path := tmp_path / "core.yaml").write_text("monitors: [a]\nigp_command: date\n")
    cli("monitor", path).refused("igp_command")
    path.write_text("monitors: [a]\nagents: ['unix:x']\n")
    cli("monitor", path).refused("--igp-command")


def test_a_renamed_router_has_no_withdrawn_links_even_over_a_restart():
    view = IgpView(listed())
    show(view, LINKS, 0)
    (document := labelled(LINKS))["ted"]["vertices"][2]["name"] = "c2"
    for own in (IgpView(listed(), view.snapshot.network), view):
        for now in (1, 30):
            found = own.update(listed(), read_database(document, "core"), now)
        assert found.network.graph.names == ["a", "b", "c2", "d"] and not found.withdrawn
        assert len(found.network.links) == 6


@pytest.mark.parametrize("segments", [[], [end_x("::")]])
def test_a_link_that_loses_its_label_is_unmeasured_and_frees_the_label(segments):
    view = IgpView(listed())
    first = show(view, LINKS, 0)
    document = labelled(LINKS, {"bc3": 15002})
    document["ted"]["edges"][2]["segment-routing"] = segments
    for now in (1, 30):
        found = view.update(listed(), read_database(document, "core"), now)
    plan = reread(make_plan(found.network))
    assert not found.withdrawn and len(plan.topology.links) == 6
    assert [plan.topology.links[x.link].ends for x in plan.unidentified] == [first["2"][0]]
    assert show(view, LINKS, 31) == first


def test_a_link_with_addresses_loses_its_label_too_and_the_rest_are_steered_by_theirs():
    def reading(*segments):
        edges = [
            edge(1, 2, "fd00:1::1", "fd00:1::2", label(16)),
            edge(2, 1, "fd00:1::2", "fd00:1::1", label(16)),
        ]
        edges += [
            edge(2, 3, "fd00:2::1", "fd00:2::2", *segments),
            edge(3, 2, "fd00:2::2", "fd00:2::1", *segments),
        ]
        return read_database(database("abc", edges), "core")

    view = IgpView(file := read_native({"monitors": ["a"]}, "core", is_partial=True))
    view.update(file, reading(label(17)), 0)
    network = view.update(file, reading(), 1).network
    assert [x.label for x in network.links] == [16, None]
    assert make_plan(network).steering == "mpls"


def test_an_edited_description_outranks_the_stored_one():
    old, new = (listed(links=[{"from": "a", "to": "b", "description": x}]) for x in ("old", "new"))
    show(view := IgpView(old), LINKS, 0, file=old)
    show(view := IgpView(new, view.snapshot.network), LINKS, 0, file=new)
    assert view.snapshot.network.links[0].description == "new"

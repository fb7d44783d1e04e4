"""The P4Runtime controller against one real switch."""

import json
from dataclasses import replace
from functools import partial

import pytest

from eldm import EldmError
from eldm.common.rpc import Tls
from eldm.controller.controller import Controller, SwitchOptions
from eldm.controller.loading import Loading
from eldm.controller.p4info import TableSchema
from eldm.controller.pipeline import load_pipeline
from eldm.planner.steering.tos import PROBES
from eldm.planner.tables import Entry
from tests.support.competing_controller import CompetingController
from tests.support.helpers import ROOT, eventually
from tests.support.wiring.rig import start_rig

BRIDGE = load_pipeline(ROOT / "tests/p4/bridge.json")
THEIRS = replace(PROBES, mark=b"someone else")


def entries(numbers, port=2):
    return {"s": [Entry((1, 1, number, 4), "forward", (port,), f"f{number}") for number in numbers]}


@pytest.fixture
def rig(switch):
    with start_rig(switch) as started:
        yield started


@pytest.fixture
def controller(rig):
    with Controller([rig.switch]) as opened:
        yield opened


def installed(controller):
    found = controller.read_diff({})["s"]
    return sorted(entry.key[2] for entry in found.stale), found.foreign


def load_other(rig, pipeline):
    with rig.primary() as client:
        client.set_pipeline(pipeline)


def test_installing_writes_only_the_difference(controller):
    controller.install(entries(range(500)))
    assert controller.writes == 500
    controller.install(entries(range(500)))
    assert controller.writes == 500
    controller.install({"s": entries(range(3, 501))["s"] + entries([0], port=3)["s"]})
    assert controller.writes == 500 + 4  # one insert, one modify and two deletes
    assert installed(controller) == ([0, *range(3, 501)], 0)


def test_other_peoples_entries_are_left_alone(controller):
    controller.install(entries([7], port=3), THEIRS)
    controller.install(entries([1, 2]))
    with pytest.raises(EldmError, match="not ELDM's hold the keys of f7"):
        controller.install(entries([7]))
    assert installed(controller) == ([1, 2], 1)
    controller.install({})
    assert installed(controller) == ([], 1)


def test_hundreds_of_errors_are_each_tied_to_their_update(controller):
    controller.install(entries(range(0, 900, 2)))
    schema = TableSchema(load_pipeline().p4info, PROBES)

    def insert(entry, update):
        update.type = update.INSERT
        schema.encode(entry, update.entity.table_entry)

    errors = controller.clients["s"].write([partial(insert, e) for e in entries(range(900))["s"]])
    assert list(errors) == list(range(0, 900, 2))
    assert all("ALREADY_EXISTS" in error for error in errors.values())


def test_a_program_with_our_steering_is_kept_and_its_capacity_checked_first(rig, controller):
    load_other(rig, BRIDGE)
    with pytest.raises(EldmError, match="holds 8 entries and would need 9"):
        controller.install(entries(range(9)))
    assert controller.writes == 0
    controller.install(entries(range(8)))
    controller.install(entries(range(10, 18)))  # no room for both at once
    assert installed(controller)[0] == list(range(10, 18))
    assert controller.clients["s"].get_pipeline(with_p4info=False).cookie.cookie == BRIDGE.cookie


def test_another_program_is_replaced_only_when_told(rig):
    load_other(rig, replace(BRIDGE, p4info=type(BRIDGE.p4info)()))
    with Controller([rig.switch]) as careful, pytest.raises(EldmError, match="--replace-pipeline"):
        careful.install(entries([1]))
    with Controller([rig.switch], SwitchOptions(loading=Loading(replace=True))) as told:
        told.install(entries([1]))
        assert installed(told) == ([1], 0)


def test_a_second_client_with_no_id_is_shut_out_and_can_still_write(rig, controller):
    controller.install(entries([1]))
    with Controller([rig.switch]) as second:
        second.install(entries([2]))
        assert (
            second.clients["s"].arbitrator.is_backup and second.borrows == 2
        )  # to add, and to delete
    eventually(lambda: controller.clients["s"].arbitrator.primary_stream)
    assert installed(controller) == ([2], 0)


def test_a_controller_that_arrives_during_a_write_does_not_fail_it(rig, controller, monkeypatch):
    controller.install({})
    client, competitors = controller.clients["s"], []
    call = client._call

    def interrupted(method, *rest):
        if method == "Write" and not competitors:
            competitors.append(CompetingController(rig.switch))
            eventually(lambda: client.arbitrator.is_backup)
        return call(method, *rest)

    monkeypatch.setattr(client, "_call", interrupted)
    controller.install(entries(range(300)))
    with competitors[0] as competitor:
        assert len(competitor.probe_entries()) == 300 and eventually(
            lambda: competitor.heard == [0, 6, 0]
        )


def test_a_program_that_comes_while_we_hesitate_is_not_overwritten(rig):
    def meanwhile():
        with CompetingController(rig.switch) as competitor:
            competitor.load(BRIDGE)

    with Controller([rig.switch]) as slow, pytest.raises(EldmError, match="has just loaded"):
        slow.install(entries([1]), first=meanwhile)


def test_install_saves_before_it_writes(cli, rig, controller, tmp_path):
    controller.install({})
    switches = [{"name": "s", "address": rig.switch.address}]
    document = {"switches": [*switches, {"name": "t", "address": rig.switch.address}]}
    document["links"] = [{"from": "s", "to": "t"}]
    document["monitors"] = [{"switch": "s", "port": 1, "address": "10.0.0.1"}]
    (tmp_path / "n.yaml").write_text(json.dumps(document))
    (tmp_path / "n.state.json").symlink_to(tmp_path / "no such folder/state")
    cli("install", tmp_path / "n.yaml").refused("n.state.json: cannot write it")
    assert installed(controller) == ([], 0)


def test_a_port_that_does_not_fit_is_refused_before_writing(controller):
    with pytest.raises(EldmError, match="port 600 does not fit in 9 bits"):
        controller.install(entries([1], port=600))


def test_a_proxy_in_the_environment_is_ignored(rig, monkeypatch):
    monkeypatch.setenv("http_proxy", "http://127.0.0.1:9")
    with Controller([rig.switch]) as opened:
        assert opened.connect() == {}


def test_mutual_tls(switch, certificates):
    files = {"cacert": "ca.pem", "cert": "ours.pem", "key": "ours.key"}
    options = [
        part
        for name, file in files.items()
        for part in (f"--grpc-server-{name}", certificates / file)
    ]
    if switch == "bmv2":
        options += ["--grpc-server-ssl", "--grpc-server-with-client-auth"]

    def tls(name):
        return Tls(
            certificates / "ca.pem", certificates / f"{name}.pem", certificates / f"{name}.key"
        )

    with start_rig(switch, *options) as secured:
        for credentials in (None, tls("stranger")):
            with Controller([secured.switch], SwitchOptions(tls=credentials)) as refused:
                assert "cannot reach" in refused.connect()["s"]
        with Controller([secured.switch], SwitchOptions(tls=tls("ours"))) as trusted:
            trusted.install(entries([1]))
            assert installed(trusted) == ([1], 0)

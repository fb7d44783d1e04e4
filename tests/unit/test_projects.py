"""The hosts' commands and the runtime files of a tutorials project."""

import json

import pytest
from google.protobuf import text_format
from p4.config.v1 import p4info_pb2

import eldm
from eldm.controller.runtime_json import load_runtime_json
from eldm.emulation.lab.hosts.commands import ip_arguments
from eldm.emulation.lab.hosts.layout import lab_hosts
from tests.support.projects import PIPELINE, entry, write_project

GATEWAY = "route replace 0.0.0.0/0 via 10.0.1.10 onlink dev eth0"
NEIGHBOUR = "neighbour replace 10.0.1.10 lladdr 08:00:00:00:01:00 dev eth0"


@pytest.mark.parametrize(
    ("command", "meant"),
    [
        ("route add default gw 10.0.1.10 dev eth0", GATEWAY),
        ("route  add default gw 10.0.1.10 h1-eth0", GATEWAY),
        ("ip route add default via 10.0.1.10", GATEWAY),
        ("ip route add 10.0.0.0/24 dev eth0", "route replace 10.0.0.0/24 dev eth0"),
        ("route add -net 10.2.0.0 netmask 255.255.0.0 eth0", "route replace 10.2.0.0/16 dev eth0"),
        ("arp -i eth0 -s 10.0.1.10 08:00:00:00:01:00", NEIGHBOUR),
        ("ip neigh add 10.0.1.10 lladdr 08:00:00:00:01:00 dev eth0 nud permanent", NEIGHBOUR),
        *(
            (command, None)
            for command in (
                *("", "reboot", "route add default gw 10.0.1.10; reboot", "route add 'x"),
                *("route add default gw $(reboot)", "route add default gw 10.0.1.10 dev eth1"),
                *("ip route add default via 10.0.1.10 table 5", "arp -s 10.0.1.10 `x`"),
                *("ip neigh add 10.0.1.10 lladdr 08:00:00:00:01:00 nud $(x)", "route del default"),
            )
        ),
    ],
)
def test_only_routes_and_arp_entries_are_understood(command, meant):
    assert ip_arguments(command, "h1") == (meant and meant.split())


def test_every_host_gets_a_port_and_addresses_of_its_own(load):
    links = [["a", "s1"], ["b", "s1"], ["c", "s1-p3"], ["s1", "s2"], ["s2", "s3"], ["d", "s2"]]
    hosts = {"a": {}, "b": {"ip": "10.0.0.1"}, "c": {}, "d": {}}
    document = {"hosts": hosts, "switches": ["s1", "s2", "s3"], "links": links}
    topology = load("topology.json", json.dumps(document))
    found = lab_hosts(
        topology, eldm.make_plan(topology, eldm.PlanOptions(monitors=("s1",))), ["s3"]
    )
    assert sorted(host.name for host in found) == [*"abcd", "s3"]
    assert len({x.address for x in found}) == len({x.mac for x in found}) == 5
    ends = {(x.switch, x.port) for x in found}
    assert len(ends) == 5 and ends.isdisjoint(topology.graph.arc_from) and ("s1", 3) in ends


def test_what_is_not_loaded_is_said(load):
    switches = {"s1": {"cli_input": "s1.txt"}, "s2": {}}
    inner = {"hosts": {}, "switches": switches, "links": [["s1", "s2"]]}
    for document in (inner, {"topology": inner}):
        notes = load("topology.json", json.dumps(document)).notes
        assert any("'cli_input' of s1 is not loaded" in note for note in notes)


def test_a_missing_runtime_file_is_named_before_any_lab_starts(cli, tmp_path):
    topology = write_project(tmp_path)
    (tmp_path / "topo/s2.json").unlink()
    cli("emulate", topology, "--pipeline", PIPELINE).refused("runtime_json of s2", "topo/s2.json")
    cli("emulate", topology, "--bmv2-flags", "--no-p4").refused("sets --no-p4 itself")


P4INFO = text_format.Parse(
    """
    tables { preamble { id: 1 name: "In.acl" alias: "acl" }
      match_fields { id: 1 name: "v6" bitwidth: 128 match_type: LPM }
      match_fields { id: 2 name: "mac" bitwidth: 48 match_type: TERNARY }
      match_fields { id: 3 name: "port" bitwidth: 16 match_type: RANGE } }
    actions { preamble { id: 2 name: "In.to" alias: "to" } params { id: 1 name: "p" bitwidth: 9 } }
    """,
    p4info_pb2.P4Info(),
)


def updates_of(folder, **document):
    (folder / "s1.json").write_text(json.dumps(document))
    return list(load_runtime_json(folder / "s1.json", P4INFO)[0].values())


def test_every_kind_of_match_and_replication(tmp_path):
    some = {"v6": ["fd00::1", 8], "mac": ["08:00:00:00:01:11", 0xFF], "port": [1, "0x50"]}
    anything = {"v6": ["::", 0], "mac": [5, 0], "port": [0, 65535]}
    entries = [entry("acl", x, "to", p=300) | {"priority": 7} for x in (some, anything)]
    replicas = {"replicas": [{"egress_port": 2, "instance": 1}]}
    first, second, group, session = updates_of(
        tmp_path,
        table_entries=entries,
        multicast_group_entries=[{"multicast_group_id": 4, **replicas}],
        clone_session_entries=[{"clone_session_id": 5, **replicas}],
    )
    prefix, mac, port = (own := first.entity.table_entry).match
    assert (prefix.lpm.value, prefix.lpm.prefix_len) == (b"\xfd" + bytes(15), 8)
    assert (mac.ternary.value, mac.ternary.mask, port.range.high) == (b"\x11", b"\xff", b"\x50")
    assert (own.priority, own.action.action.params[0].value) == (7, b"\x01\x2c")
    assert not second.entity.table_entry.match
    assert group.entity.packet_replication_engine_entry.multicast_group_entry.replicas[
        0
    ].egress_port
    assert session.entity.packet_replication_engine_entry.clone_session_entry.session_id == 5


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        (entry("acls", {}, "to", p=1), "no table 'acls'; did you mean 'acl'"),
        (entry("acl", {"port": 5}, "to", p=1), "a list of two values"),
        (entry("acl", {}, "to", p=512), "does not fit the 9 bits"),
        (entry("acl", {}, "to", p="two"), "a whole number or an address"),
        (entry("acl", {}, "to"), "needs the parameter p"),
        ("text", "keys and values"),
    ],
)
def test_a_wrong_entry_is_located(tmp_path, wrong, words):
    with pytest.raises(eldm.InputError, match=f"s1.json: item 1 of 'table_entries': .*{words}"):
        updates_of(tmp_path, table_entries=[wrong])

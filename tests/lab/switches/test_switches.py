"""One suite for both switches.

What real BMv2 answers is kept in bmv2-responses.json, which holds the embedded switch to it where
BMv2 is absent. To record it again:
ELDM_RECORD=1 pytest tests/lab/switches/test_switches.py -k bmv2
"""

import json
import os
import queue
import random

import grpc
import pytest
from p4.v1 import p4runtime_pb2 as p4
from p4.v1 import p4runtime_pb2_grpc

from eldm.controller.client import SwitchError, update_errors
from eldm.controller.p4info import PacketSchema, TableSchema
from eldm.controller.pipeline import load_pipeline
from eldm.emulation.lab.session import ROUTES
from eldm.planner.steering.tos import PROBES
from eldm.planner.tables import Entry, Table, address_value
from tests.support.helpers import ROOT
from tests.support.wiring.rig import GATEWAY_MAC, MONITOR_MAC, ethernet, icmp, ipv4, start_rig

RECORDED = ROOT / "tests/lab/switches/bmv2-responses.json"
OURS, BRIDGE = load_pipeline(), load_pipeline(ROOT / "tests/p4/bridge.json")
STATIONS = Table("stations", ("mac",), (("to", ("port",)),), b"test")
MONITOR, HELPER, PEER, PEER_MAC = "10.0.0.1", "198.18.0.1", "10.0.0.2", 0x020000000002
ECHO = icmp(8, b"\x12\x34\x00\x01hello")


def probe_entry(in_port, tos, action, *arguments, destination=HELPER):
    return Entry(
        (in_port, address_value(MONITOR), address_value(destination), tos), action, arguments
    )


def route_entry(prefix, length, port):
    return Entry(((address_value(prefix), length),), "route", (port, PEER_MAC))


def update(entry, kind="INSERT", table=PROBES, pipeline=OURS):
    message = p4.Update(type=kind)
    TableSchema(pipeline.p4info, table).encode(entry, message.entity.table_entry)
    return message


@pytest.fixture(scope="module")
def rig(switch):
    with start_rig(switch) as started:
        yield started


@pytest.fixture
def stub(rig):
    with rig.channel() as channel:
        yield p4runtime_pb2_grpc.P4RuntimeStub(channel)


@pytest.fixture
def client(rig):
    with rig.primary() as primary:
        primary.set_pipeline(OURS)
        yield primary


def code_of(call, request):
    try:
        result = call(request, timeout=20)
        list(result) if hasattr(result, "__next__") else None
    except grpc.RpcError as error:
        return [
            error.code().name,
            *(f"{n}: {code}" for n, (code, _) in update_errors(error).items()),
        ]
    return ["OK"]


@pytest.fixture
def write(stub, client):
    def send(*updates, election_id=0, **more):
        request = p4.WriteRequest(device_id=1, updates=updates, **more)
        request.election_id.low = election_id
        return code_of(stub.Write, request)

    return send


@pytest.fixture
def as_bmv2(switch, request):
    """Compares a test's observations with BMv2's."""

    def compare(observed):
        recorded, name = json.loads(RECORDED.read_text()), request.node.originalname
        observed = json.loads(json.dumps(observed, default=bytes.hex))
        if switch == "bmv2" and os.environ.get("ELDM_RECORD"):
            recorded[name] = observed
            RECORDED.write_text(json.dumps(recorded, indent=1, sort_keys=True) + "\n")
        assert observed == recorded[name]

    return compare


def test_a_probe_is_steered_by_port_and_tos(rig, write, as_bmv2):
    entries = [
        probe_entry(1, 4, "forward", 2),
        probe_entry(1, 8, "forward", 3),
        probe_entry(2, 4, "forward", 2),
    ]
    assert write(*map(update, entries)) == ["OK"]
    seen = []
    for in_port, tos, out_port in ((1, 4, 2), (1, 8, 3), (2, 4, 2)):
        seen.append(rig.exchange(in_port, ethernet(ipv4(MONITOR, HELPER, ECHO, tos))))
        assert seen[-1] == (out_port, ethernet(ipv4(MONITOR, HELPER, ECHO, tos, ttl=63)))
    as_bmv2(seen)


def test_the_last_switch_turns_a_request_into_a_reply(rig, write, as_bmv2):
    write(update(probe_entry(3, 4, "reflect", 1)))
    rng, seen = random.Random(0), []
    payloads = [b"", bytes(4), bytes(61), b"\xff" * 4, b"\xff" * 33, rng.randbytes(1476)]
    for payload in payloads + [rng.randbytes(rng.randrange(4, 90)) for _ in range(20)]:
        seen.append(rig.exchange(3, ethernet(ipv4(MONITOR, HELPER, icmp(8, payload), 4, ttl=9))))
        reply = ipv4(HELPER, MONITOR, icmp(0, payload), 4)
        assert seen[-1] == (1, ethernet(reply, to=MONITOR_MAC, sender=GATEWAY_MAC))
    as_bmv2(seen)


def test_host_to_host_probes_and_routes_by_longest_prefix(rig, write, as_bmv2):
    routes = [
        route_entry("10.0.0.0", 8, 1),
        route_entry("10.0.0.0", 24, 2),
        route_entry("10.0.0.9", 32, 3),
    ]
    write(*(update(route, table=ROUTES) for route in routes))
    write(update(probe_entry(1, 4, "deliver", 3, PEER_MAC, destination=PEER)))
    seen = []
    for destination, payload, fields, port in (
        (PEER, ECHO, {"tos": 4}, 3),
        (PEER, icmp(0, b"reply"), {"tos": 4}, 3),
        (PEER, ECHO, {"tos": 8}, 2),
        (PEER, icmp(3, b"unreachable"), {"tos": 4}, 2),
        (PEER, ECHO, {"tos": 4, "fragment": 0x2000}, 2),
        (PEER, ECHO, {"tos": 4, "protocol": 17}, 2),
        ("10.0.0.9", ECHO, {}, 3),
        ("10.7.0.9", ECHO, {}, 1),
    ):
        seen.append(rig.exchange(1, ethernet(ipv4(MONITOR, destination, payload, **fields))))
        forwarded = ipv4(MONITOR, destination, payload, ttl=63, **fields)
        assert seen[-1] == (port, ethernet(forwarded, to=PEER_MAC.to_bytes(6, "big")))
    as_bmv2(seen)


def test_what_is_dropped(rig, write):
    write(update(probe_entry(1, 4, "forward", 2)), update(probe_entry(1, 8, "forward", 77)))
    good = ethernet(ipv4(MONITOR, HELPER, ECHO, 4))
    for frame in (
        ethernet(ipv4(MONITOR, HELPER, ECHO, 4, ttl=1)),
        ethernet(ipv4(MONITOR, HELPER, ECHO, 12)),
        ethernet(ipv4(MONITOR, HELPER, ECHO, 8)),
        ethernet(ipv4(MONITOR, HELPER, ECHO, 4, options=b"\x01" * 4)),
        ethernet(bytes(28), kind=0x0806),
        good[:24] + b"\0\0" + good[26:],
        good[:20],
        good[:36],
    ):
        assert rig.exchange(1, frame, expected=False) is None
    assert rig.exchange(1, good)[0] == 2


def test_a_misrouted_probe_cannot_circle_for_ever(rig, write):
    write(update(probe_entry(1, 4, "forward", 1)))
    frame = ethernet(ipv4(MONITOR, HELPER, ECHO, 4, ttl=255))
    for _ in range(254):
        _, frame = rig.exchange(1, frame)
    assert rig.exchange(1, frame, expected=False) is None


def test_packet_in_and_out(rig, client, as_bmv2):
    schema, frame = PacketSchema(OURS.p4info), ethernet(b"\x02\x03abc\0\0", kind=0x88CC)
    client.send(schema.packet_out(3, frame))
    assert rig.receive() == (3, frame)
    rig.sockets[2].send(frame)
    packet = rig.packet_ins.get(timeout=20)
    assert (schema.ingress_port(packet), packet.payload) == (2, frame)
    as_bmv2(packet.SerializeToString())


def test_reads_and_counters(rig, stub, write, as_bmv2):
    padded = update(probe_entry(1, 4, "forward", 2))
    padded.entity.table_entry.match[0].exact.value = b"\0\1"
    write(padded, update(route_entry("10.0.0.0", 8, 1), table=ROUTES))
    for _ in range(3):
        rig.exchange(1, ethernet(ipv4(MONITOR, HELPER, ECHO, 4)))
    write(update(probe_entry(1, 4, "reflect", 3), "MODIFY"))

    entry, absent = (update(probe_entry(p, 4, "forward", 2)).entity.table_entry for p in (1, 2))
    key, counted = {"table_id": entry.table_id, "match": entry.match}, p4.CounterData()
    answers = {}
    for name, wanted in {
        "all tables": {"table_entry": p4.TableEntry()},
        "by key": {"table_entry": key},
        "absent key": {"table_entry": {**key, "match": absent.match}},
        "with counters": {"table_entry": {"table_id": entry.table_id, "counter_data": counted}},
        "direct counter": {"direct_counter_entry": {"table_entry": key}},
        "default": {"table_entry": {"table_id": entry.table_id, "is_default_action": True}},
        "no such table": {"table_entry": {"table_id": 5}},
    }.items():
        request = p4.ReadRequest(device_id=1, entities=[wanted])
        answers[name] = code_of(stub.Read, request)
        if answers[name] == ["OK"]:
            found = [entity for reply in stub.Read(request) for entity in reply.entities]
            answers[name] = sorted(" ".join(str(entity).split()) for entity in found)
    assert "packet_count: 3" in answers["with counters"][0]
    as_bmv2(answers)


def test_write_errors(write, as_bmv2):
    def changed(change, base=None):
        message = base or update(probe_entry(2, 4, "forward", 2))
        change(message.entity.table_entry)
        return message

    def route(prefix, length):
        return update(route_entry(prefix, length, 1), table=ROUTES)

    def default(entry):
        entry.is_default_action = True
        entry.ClearField("match")

    def no_action(entry):
        entry.action.action.action_id = OURS.p4info.actions[0].preamble.id
        entry.action.action.ClearField("params")

    first, other = probe_entry(1, 4, "forward", 2), probe_entry(3, 4, "forward", 2)
    cases = {
        "insert": [update(first)],
        "good, bad, good": [update(other), update(first), update(other, "DELETE")],
        "modify absent": [update(other, "MODIFY")],
        "delete absent": [update(other, "DELETE")],
        "no type": [update(other, "UNSPECIFIED")],
        "no entity": [p4.Update(type="INSERT")],
        "register": [p4.Update(type="MODIFY", entity={"register_entry": {"register_id": 1}})],
        "unknown table": [changed(lambda e: setattr(e, "table_id", 0x02000001))],
        "missing field": [changed(lambda e: e.match.pop())],
        "unknown field": [changed(lambda e: setattr(e.match[0], "field_id", 9))],
        "wrong match kind": [changed(lambda e: setattr(e.match[0].lpm, "prefix_len", 3))],
        "wide key": [update(probe_entry(512, 4, "forward", 2))],
        "wide parameter": [update(probe_entry(2, 4, "forward", 512))],
        "empty value": [changed(lambda e: setattr(e.match[3].exact, "value", b""))],
        "priority": [changed(lambda e: setattr(e, "priority", 1))],
        "no action": [changed(lambda e: e.ClearField("action"))],
        "another table's action": [
            changed(lambda e: e.action.CopyFrom(route("10.0.0.0", 8).entity.table_entry.action))
        ],
        "default-only action": [changed(no_action)],
        "missing parameter": [changed(lambda e: e.action.action.params.pop())],
        "insert default": [changed(default)],
        "modify constant default": [changed(default, update(other, "MODIFY"))],
        "host bits in a prefix": [route("10.0.0.1", 8)],
        "prefix of 0": [route("0.0.0.0", 0)],
        "prefix too long": [route("10.0.0.0", 33)],
        "omitted prefix": [changed(lambda e: e.match.pop(), route("10.0.0.0", 8))],
    }
    answers = {name: write(*updates) for name, updates in cases.items()}
    answers["not primary"] = write(update(other), election_id=5)
    answers["atomic"] = write(update(other), atomicity="DATAPLANE_ATOMIC")
    assert answers["good, bad, good"] == ["UNKNOWN", "1: ALREADY_EXISTS"]
    as_bmv2(answers)


def test_before_any_pipeline_and_arbitration(switch, as_bmv2):
    with start_rig(switch) as fresh, fresh.channel() as channel:
        stub = p4runtime_pb2_grpc.P4RuntimeStub(channel)
        get = p4.GetForwardingPipelineConfigRequest(device_id=1)
        seen = [
            code_of(stub.Read, p4.ReadRequest(device_id=1)),
            code_of(stub.GetForwardingPipelineConfig, get),
        ]

        def hear(stream):
            try:
                answer = next(stream).arbitration
                seen.append([answer.status.code, answer.election_id.low])
            except grpc.RpcError as error:
                seen.append(error.code().name)

        def join(election_id):
            requests = queue.Queue()
            hello = {"device_id": 1, "election_id": {"low": election_id}}
            requests.put(p4.StreamMessageRequest(arbitration=hello))
            stream = stub.StreamChannel(iter(requests.get, None), timeout=60)
            hear(stream)
            return stream, requests

        (first, _), (lower, _), _ = streams = [join(5), join(3), join(5)]
        for election_id in (5, 3):
            asking = {"device_id": 1, "election_id": {"low": election_id}}
            seen.append(code_of(stub.Write, p4.WriteRequest(**asking)))
            seen.append(
                code_of(
                    stub.SetForwardingPipelineConfig,
                    p4.SetForwardingPipelineConfigRequest(**asking),
                )
            )
        streams.append(join(9))
        hear(first), hear(lower)
        streams[-1][1].put(None)
        hear(first), hear(lower)
        for _, requests in streams:
            requests.put(None)
    as_bmv2(seen)


def test_what_sharing_a_switch_depends_on(switch, as_bmv2):
    """Streams with no id, roles, other device ids, and a program from the command line."""
    program, seen, streams = ROOT / "p4src/eldm.json", {}, []
    with start_rig(switch, program=program, cpu_port=False) as fresh, fresh.channel() as channel:
        stub = p4runtime_pb2_grpc.P4RuntimeStub(channel)

        def hear(stream):
            try:
                answer = next(stream).arbitration
                return [answer.status.code, answer.election_id.low, answer.role.name]
            except grpc.RpcError as error:
                return [error.code().name, error.details()]

        def join(device_id=1, **hello):
            requests = queue.Queue()
            requests.put(p4.StreamMessageRequest(arbitration={"device_id": device_id, **hello}))
            streams.append((stub.StreamChannel(iter(requests.get, None), timeout=60), requests))
            return hear(streams[-1][0])

        def get(device_id):
            request = p4.GetForwardingPipelineConfigRequest(device_id=device_id)
            return code_of(stub.GetForwardingPipelineConfig, request)

        def push(device_id):
            config = {"p4info": OURS.p4info, "p4_device_config": OURS.config}
            request = p4.SetForwardingPipelineConfigRequest(
                device_id=device_id, action="VERIFY_AND_COMMIT", config=config
            )
            try:
                return str(stub.SetForwardingPipelineConfig(request))
            except grpc.RpcError as error:
                return [error.code().name, error.details()]

        seen["a program from the command line"] = get(1)
        seen["no id"], seen["no id again"] = join(), join()
        seen["id 0"] = join(election_id={})
        seen["id 1, with a role"] = join(election_id={"low": 1}, role={"name": "eldm"})
        seen["outranked"], seen["push as a backup"] = hear(streams[0][0]), push(1)
        streams[-1][1].put(None)
        seen["alone again"] = hear(streams[0][0])
        seen["another device"] = [join(7), get(7), push(7), get(7), push(7)]
        seen["push with no id"] = [push(1), get(1)]
        streams[0][1].put(PacketSchema(OURS.p4info).packet_out(3, ethernet(bytes(50))))
        seen["packet-out with no CPU port"] = fresh.receive(expected=False)
        for _, requests in streams:
            requests.put(None)
    as_bmv2(seen)


def test_pushing_a_pipeline_empties_the_tables(client, write):
    write(update(probe_entry(1, 4, "forward", 2)))
    table_id = TableSchema(OURS.p4info, PROBES).id
    assert len(client.read(table_id)) == 1
    client.set_pipeline(OURS)
    assert not client.read(table_id)
    assert client.get_pipeline(with_p4info=False).cookie.cookie == OURS.cookie


def test_another_program_behaves_otherwise(rig, client, write, as_bmv2):
    client.set_pipeline(BRIDGE)
    stations = [
        update(Entry((PEER_MAC + n,), "to", (2,)), "INSERT", STATIONS, BRIDGE) for n in range(5)
    ]
    seen = [write(*stations), write(update(probe_entry(1, 4, "reflect", 1), pipeline=BRIDGE))]
    assert seen[0] == ["UNKNOWN", "4: UNKNOWN"]  # the table is full
    for frame in (
        ethernet(ipv4(MONITOR, HELPER, ECHO, 4)),
        ethernet(ipv4(MONITOR, HELPER, ECHO, 8)),
        ethernet(ipv4(MONITOR, PEER, ECHO), to=PEER_MAC.to_bytes(6, "big")),
        ethernet(ipv4(MONITOR, PEER, ECHO, protocol=6)),
        ethernet(b"short", kind=0x0806),
        ethernet(bytes(50), kind=0x86DD),
    ):
        seen.append(rig.exchange(1, frame))
    assert [port for port, _ in seen[2:]] == [
        1,
        3,
        2,
        3,
        3,
        3,
    ]  # ELDM's program drops the last five
    assert rig.exchange(1, ethernet(bytes(9), kind=0x88CC), expected=False) is None
    as_bmv2(seen)


def test_a_construct_that_the_embedded_switch_lacks_is_refused_by_name(switch, client):
    stateful = load_pipeline(ROOT / "tests/p4/stateful.json")
    if switch == "bmv2":
        client.set_pipeline(stateful)
    else:
        with pytest.raises(SwitchError, match=r"register_arrays \(MyIngress.last_port\)"):
            client.set_pipeline(stateful)
    running = client.get_pipeline(with_p4info=False).cookie.cookie
    assert running == (stateful if switch == "bmv2" else OURS).cookie

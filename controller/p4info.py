"""Translates between our plain values and P4Runtime's messages, by the names in a P4Info."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from p4.v1 import p4runtime_pb2

from eldm.common.errors import EldmError
from eldm.planner.tables import Entry, Match, Table

CPU_PORT = 510
"""The port by which a switch reaches its controller. It must match p4src/eldm.p4."""


class Unsuitable(EldmError):
    """A switch's P4 program lacks a table, an action or a field that ELDM needs."""


def to_bytes(value: int) -> bytes:
    """Encode a value as its shortest byte string (P4Runtime 8.4, "Bytestrings")."""
    return value.to_bytes(max(1, (value.bit_length() + 7) // 8), "big")


def to_int(value: bytes) -> int:
    """Decode a P4Runtime byte string of any length."""
    return int.from_bytes(value, "big")


def _named(items: Iterable[Any], name: str, what: str) -> Any:
    """Return the P4Info item with this name, in whichever control it was declared."""
    for item in items:
        full = item.preamble.name if hasattr(item, "preamble") else item.name
        if full == name or full.endswith(f".{name}"):
            return item
    raise Unsuitable(f"its P4 program has no {what} '{name}'")


class TableSchema:
    """The ids and field widths of one table in one P4 program, and of the tables `beside` it."""

    def __init__(self, p4info: Any, table: Table) -> None:
        info = _named(p4info.tables, table.name, "table")
        self.id: int = info.preamble.id
        self.size: int = info.size
        self.has_counters = any(c.direct_table_id == self.id for c in p4info.direct_counters)
        self.table, self._mark = table, table.mark
        self._keys = [_named(info.match_fields, key, "match field") for key in table.keys]
        if len(info.match_fields) != len(table.keys):
            raise Unsuitable(f"its table '{table.name}' has other match fields than ours")
        allowed = {reference.id for reference in info.action_refs}
        own = [action for action in p4info.actions if action.preamble.id in allowed]
        self._actions, names = {}, {action.preamble.name.rpartition(".")[2] for action in own}
        self._substitutes = {new: old for new, old in table.substitutes if new not in names}
        for name, parameters in table.actions:
            if name in self._substitutes:
                continue
            action = _named(own, name, "action")
            fields = [_named(action.params, parameter, "parameter") for parameter in parameters]
            self._actions[name] = action.preamble.id, fields
        self._names = {action_id: name for name, (action_id, _) in self._actions.items()}
        self.parts = (self, *(TableSchema(p4info, other) for other in table.beside))

    def _part_for(self, entry: Entry) -> "TableSchema":
        return next((part for part in self.parts if entry.action in part._actions), self)

    def adapt(self, entry: Entry) -> Entry:
        """Return the entry, with a substitute for its action if this program lacks that."""
        if (action := self._substitutes.get(entry.action)) is None:
            return entry
        arguments = entry.arguments[: len(self._actions[action][1])]
        return replace(entry, action=action, arguments=arguments)

    def check(self, entry: Entry) -> None:
        """Refuse a value that is too wide for its field, such as port 600."""
        part = self._part_for(entry)
        fields = [*part._keys, *part._actions[entry.action][1]]
        for field, value in zip(fields, (*entry.key, *entry.arguments)):
            if isinstance(value, int) and value >> field.bitwidth:
                raise EldmError(f"{field.name} {value} does not fit in {field.bitwidth} bits")

    def encode(self, entry: Entry, message: Any, *, key_only: bool = False) -> None:
        """Fill in a TableEntry message from an entry."""
        if (part := self._part_for(entry)) is not self:
            part.encode(entry, message, key_only=key_only)
            return
        message.table_id = self.id
        for field, value in zip(self._keys, entry.key):
            match = message.match.add(field_id=field.id)
            if isinstance(value, int):
                match.exact.value = to_bytes(value)
            else:
                match.lpm.value, match.lpm.prefix_len = to_bytes(value[0]), value[1]
        if not key_only:
            message.metadata = self._mark
            action = message.action.action
            action.action_id, parameters = self._actions[entry.action]
            for parameter, argument in zip(parameters, entry.arguments):
                action.params.add(param_id=parameter.id, value=to_bytes(argument))

    def decode(self, message: Any) -> Entry:
        """Convert a TableEntry message, which may be another controller's, to an entry."""
        matches: dict[int, Match] = {}
        for match in message.match:
            if match.HasField("exact"):
                matches[match.field_id] = to_int(match.exact.value)
            else:
                matches[match.field_id] = to_int(match.lpm.value), match.lpm.prefix_len
        action = message.action.action
        name = self._names.get(action.action_id)
        values = {parameter.param_id: to_int(parameter.value) for parameter in action.params}
        return Entry(
            tuple(matches.get(field.id, (0, 0)) for field in self._keys),
            name or f"action {action.action_id}",
            tuple(values.get(field.id, 0) for field in self._actions[name][1]) if name else (),
            owned=message.metadata == self._mark,
            packets=message.counter_data.packet_count if message.HasField("counter_data") else None,
        )


def has_table(p4info: Any, table: Table) -> bool:
    """Say whether a program has a table, with the keys and actions that ELDM needs of it."""
    try:
        TableSchema(p4info, table)
    except Unsuitable:
        return False
    return True


class PacketSchema:
    """The ids of the packet-in and packet-out metadata of one P4 program."""

    def __init__(self, p4info: Any) -> None:
        headers = p4info.controller_packet_metadata
        self._out = list(_named(headers, "packet_out", "controller header").metadata)
        self._egress = _named(self._out, "egress_port", "packet_out field").id
        fields = _named(headers, "packet_in", "controller header").metadata
        self._ingress = _named(fields, "ingress_port", "packet_in field").id

    def packet_out(self, port: int, frame: bytes) -> Any:
        """Build the stream message that sends a frame out of a port."""
        request = p4runtime_pb2.StreamMessageRequest()
        request.packet.payload = frame
        for field in self._out:
            value = port if field.id == self._egress else 0
            request.packet.metadata.add(metadata_id=field.id, value=to_bytes(value))
        return request

    def ingress_port(self, packet: Any) -> int | None:
        """Return the port on which a PacketIn arrived."""
        values = (item.value for item in packet.metadata if item.metadata_id == self._ingress)
        return next(map(to_int, values), None)

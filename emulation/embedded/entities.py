"""P4Runtime's table entries, counters and packets, checked and answered as BMv2 does."""

from collections.abc import Iterator
from typing import Any

from p4.v1 import p4runtime_pb2

from eldm.controller.p4info import to_bytes, to_int
from eldm.emulation.embedded.compiler import Program
from eldm.emulation.embedded.tables import Key, Row, Table

_Update = p4runtime_pb2.Update


class Refusal(Exception):
    """A request that fails with a gRPC status code, given by name."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


def _invalid(message: str) -> Refusal:
    return Refusal("INVALID_ARGUMENT", message)


def _value(data: bytes, field: Any) -> int:
    value = to_int(data)
    if value >> field.bitwidth:
        raise _invalid(f"the value of {field.name} is wider than {field.bitwidth} bits")
    return value


class Entities:
    """A running program's tables and packet headers, addressed by the ids in its P4Info."""

    def __init__(self, program: Program, p4info: Any) -> None:
        self.program = program
        self._tables = {t.preamble.id: (t, program.tables[t.preamble.name]) for t in p4info.tables}
        self._actions = {action.preamble.id: action for action in p4info.actions}
        self._counted = {counter.direct_table_id for counter in p4info.direct_counters}
        self._headers = {h.preamble.name: h.metadata for h in p4info.controller_packet_metadata}

    def _table(self, table_id: int) -> tuple[Any, Table]:
        if table_id not in self._tables:
            raise _invalid(f"there is no table {table_id}")
        return self._tables[table_id]

    def write(self, update: Any) -> None:
        """Apply one Update of a Write request, or raise `Refusal`."""
        kind = update.entity.WhichOneof("entity")
        if kind == "direct_counter_entry" and update.type == _Update.MODIFY:
            counter = update.entity.direct_counter_entry
            row = self._existing(counter.table_entry)
            row.packets, row.octets = counter.data.packet_count, counter.data.byte_count
        elif kind != "table_entry":
            code = "UNIMPLEMENTED" if kind else "UNKNOWN"
            raise Refusal(code, f"the embedded switch cannot write this entity: {kind}")
        elif update.type not in (_Update.INSERT, _Update.MODIFY, _Update.DELETE):
            raise _invalid("the update has no type")
        elif update.entity.table_entry.is_default_action:
            self._write_default(update.type, update.entity.table_entry)
        else:
            self._write_entry(update.type, update.entity.table_entry)

    def _write_default(self, kind: int, entry: Any) -> None:
        info, table = self._table(entry.table_id)
        if kind != _Update.MODIFY or entry.match:
            raise _invalid("a default entry has no key, and can only be modified")
        row = self._row(entry) if entry.HasField("action") else table.initial_default
        if info.const_default_action_id:
            raise Refusal("PERMISSION_DENIED", "the default action is constant")
        table.default = row

    def _write_entry(self, kind: int, entry: Any) -> None:
        _, table = self._table(entry.table_id)
        key = self._key(entry)
        if kind == _Update.DELETE:
            self._existing(entry)
            del table.rows[key]
            return
        row = self._row(entry)
        if kind == _Update.MODIFY:
            old = self._existing(entry)
            row.packets, row.octets = old.packets, old.octets
        elif key in table.rows:
            raise Refusal("ALREADY_EXISTS", "an entry with this key exists")
        elif len(table.rows) >= table.size:
            raise Refusal("UNKNOWN", "the table is full")
        if entry.HasField("counter_data"):
            row.packets, row.octets = entry.counter_data.packet_count, entry.counter_data.byte_count
        table.insert(key, row)

    def _existing(self, entry: Any) -> Row:
        row = self._table(entry.table_id)[1].rows.get(self._key(entry))
        if row is None:
            raise Refusal("NOT_FOUND", "no entry has this key")
        return row

    def _key(self, entry: Any) -> Key:
        """Validate an entry's match fields, and return its key.

        The entry's values are also rewritten in their shortest form, as reads must return them.
        """
        info, table = self._table(entry.table_id)
        matches = {match.field_id: match for match in entry.match}
        if entry.priority or len(matches) < len(entry.match):
            raise _invalid("the entry has a priority, or repeats a match field")
        values, ignored_bits = {}, 0
        for field in info.match_fields:
            kind = "lpm" if field.match_type == field.LPM else "exact"
            match = matches.pop(field.id, None)
            if match is None and kind == "lpm":
                values[field.name], ignored_bits = 0, field.bitwidth
                continue
            if match is None or not match.HasField(kind):
                raise _invalid(f"{field.name} needs an {kind} match")
            values[field.name] = value = _value(getattr(match, kind).value, field)
            getattr(match, kind).value = to_bytes(value)
            if kind == "lpm":
                ignored_bits = field.bitwidth - match.lpm.prefix_len
                if not 0 <= ignored_bits < field.bitwidth or value % (1 << ignored_bits):
                    raise _invalid(f"the prefix of {field.name} does not fit its length")
        if matches:
            raise _invalid(f"there is no match field {min(matches)}")
        return tuple(values[name] for name in table.key_names), ignored_bits

    def _row(self, entry: Any) -> Row:
        info, table = self._table(entry.table_id)
        action = entry.action.action
        reference = next((r for r in info.action_refs if r.id == action.action_id), None)
        if reference is None:
            raise _invalid(f"the table has no action {action.action_id}")
        barred = reference.TABLE_ONLY if entry.is_default_action else reference.DEFAULT_ONLY
        if reference.scope == barred:
            raise Refusal("PERMISSION_DENIED", "the action's scope rules out this use")
        declared = self._actions[action.action_id]
        given = {parameter.param_id: parameter for parameter in action.params}
        if sorted(p.param_id for p in action.params) != sorted(p.id for p in declared.params):
            raise _invalid(f"these are not the parameters of {declared.preamble.name}")
        arguments = tuple(_value(given[p.id].value, p) for p in declared.params)
        for parameter, argument in zip(declared.params, arguments):
            given[parameter.id].value = to_bytes(argument)
        entry.match.sort(key=lambda match: match.field_id)
        action.params.sort(key=lambda parameter: parameter.param_id)
        return Row(table.action_ids[declared.preamble.name], arguments, entry)

    def read(self, wanted: Any, response: Any) -> None:
        """Add what one Entity asks for to a ReadResponse."""
        kind = wanted.WhichOneof("entity")
        if kind == "table_entry" and wanted.table_entry.is_default_action:
            self._read_default(wanted.table_entry.table_id, response.entities.add().table_entry)
        elif kind == "table_entry":
            for row in self._rows(wanted.table_entry):
                entry = response.entities.add().table_entry
                entry.CopyFrom(row.message)
                entry.ClearField("counter_data")
                if wanted.table_entry.HasField("counter_data") and entry.table_id in self._counted:
                    _count(row, entry.counter_data)
        elif kind == "direct_counter_entry":
            for row in self._rows(wanted.direct_counter_entry.table_entry):
                counter = response.entities.add().direct_counter_entry
                counter.table_entry.table_id = row.message.table_id
                counter.table_entry.match.extend(row.message.match)
                _count(row, counter.data)
        else:
            raise Refusal("UNIMPLEMENTED", f"the embedded switch cannot read this entity: {kind}")

    def _rows(self, entry: Any) -> Iterator[Row]:
        if entry.match:
            if row := self._table(entry.table_id)[1].rows.get(self._key(entry)):
                yield row
            return
        for table_id in [entry.table_id] if entry.table_id else self._tables:
            yield from self._table(table_id)[1].rows.values()

    def _read_default(self, table_id: int, entry: Any) -> None:
        info, table = self._table(table_id)
        entry.table_id, entry.is_default_action = table_id, True
        for declared in (self._actions[reference.id] for reference in info.action_refs):
            if table.action_ids[declared.preamble.name] == table.default.action:
                entry.action.action.action_id = declared.preamble.id
                for parameter, argument in zip(declared.params, table.default.arguments):
                    entry.action.action.params.add(param_id=parameter.id, value=to_bytes(argument))

    def frame_of(self, packet_out: Any) -> bytes:
        """Convert a PacketOut to a frame whose controller header holds its metadata."""
        given = {item.metadata_id: item.value for item in packet_out.metadata}
        header = width = 0
        for field in self._headers.get("packet_out", ()):
            header = header << field.bitwidth | _value(given.pop(field.id, b"\0"), field)
            width += field.bitwidth
        if given:
            raise _invalid(f"there is no packet_out field {min(given)}")
        return header.to_bytes(width // 8, "big") + bytes(packet_out.payload)

    def packet_in(self, frame: bytes) -> Any:
        """Convert a frame for the CPU port to a PacketIn with its controller header as metadata."""
        fields = self._headers.get("packet_in", ())
        width = sum(field.bitwidth for field in fields)
        response = p4runtime_pb2.StreamMessageResponse()
        header, response.packet.payload = to_int(frame[: width // 8]), frame[width // 8 :]
        for field in fields:
            width -= field.bitwidth
            value = header >> width & (1 << field.bitwidth) - 1
            response.packet.metadata.add(metadata_id=field.id, value=to_bytes(value))
        return response


def _count(row: Row, data: Any) -> None:
    data.SetInParent()
    data.packet_count, data.byte_count = row.packets, row.octets

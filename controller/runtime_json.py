"""Converts a runtime JSON file of the p4lang tutorials to P4Runtime updates."""

import ipaddress
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from p4.v1 import p4runtime_pb2

from eldm.common.documents import parse_json
from eldm.common.errors import InputError, located, quoted, suggestion
from eldm.common.files import MIB, PathLike, read_text
from eldm.common.values import as_integer, as_list, as_mac, as_mapping, as_name, required
from eldm.controller.p4info import to_bytes

_MAX_BYTES = 32 * MIB
_DESCRIBING_THE_PROGRAM = ("target", "p4info", "bmv2_json")
_LARGEST_ID = 2**31 - 1


def load_runtime_json(path: PathLike, p4info: Any) -> tuple[dict[str, Any], list[str]]:
    """Return a file's updates, each under a label that locates it, and the keys that it ignored."""
    readers = {
        "table_entries": lambda entry, update: _table_entry(entry, update, p4info),
        "multicast_group_entries": _multicast_group,
        "clone_session_entries": _clone_session,
    }
    updates = {}
    with located(path):
        document = as_mapping(parse_json(read_text(path, _MAX_BYTES).content), "the file")
        for key, read in readers.items():
            for number, entry in enumerate(as_list(document.get(key) or [], f"'{key}'"), 1):
                with located(where := f"item {number} of '{key}'"):
                    updates[where] = update = p4runtime_pb2.Update(type="INSERT")
                    read(as_mapping(entry, "it"), update)
    return updates, [key for key in document if key not in (*readers, *_DESCRIBING_THE_PROGRAM)]


def _find(items: Iterable[Any], name: object, what: str) -> Any:
    """Return the P4Info item that has this name or alias."""
    by_name: dict[str, Any] = {}
    for item in items:
        names = (
            (item.preamble.alias, item.preamble.name) if hasattr(item, "preamble") else (item.name,)
        )
        by_name |= dict.fromkeys(names, item)
    if (name := as_name(name, f"the {what}")) not in by_name:
        raise InputError(f"the P4 program has no {what} {quoted(name)}{suggestion(name, by_name)}")
    return by_name[name]


def _table_entry(entry: dict[str, Any], update: Any, p4info: Any) -> None:
    if entry.get("default_action") not in (None, True, False):
        raise InputError(
            f"'default_action' is true or false, not {quoted(entry['default_action'])}"
        )
    table, message = (
        _find(p4info.tables, required(entry, "table"), "table"),
        update.entity.table_entry,
    )
    message.table_id = table.preamble.id
    message.priority = as_integer(entry.get("priority") or 0, "'priority'", 0, _LARGEST_ID)
    if entry.get("default_action"):
        update.type, message.is_default_action = update.MODIFY, True
    if "match" not in entry and suggestion("match", entry):  # the entry would match every packet
        raise InputError("its 'match' is misspelt")
    for name, value in as_mapping(entry.get("match") or {}, "'match'").items():
        _match(_find(table.match_fields, name, "match field"), value, message)

    action = _find(p4info.actions, required(entry, "action_name"), "action")
    message.action.action.action_id = action.preamble.id
    given = as_mapping(entry.get("action_params") or {}, "'action_params'")
    for name, value in given.items():
        parameter = _find(action.params, name, "parameter")
        message.action.action.params.add(
            param_id=parameter.id, value=to_bytes(_number(value, parameter))
        )
    if missing := [parameter.name for parameter in action.params if parameter.name not in given]:
        raise InputError(f"the action {action.preamble.name} needs the parameter {missing[0]}")


def _match(field: Any, value: object, message: Any) -> None:
    """Add one match field to an entry. P4Runtime wants a field that matches anything left out."""
    every_bit = (1 << field.bitwidth) - 1
    if field.match_type in (field.EXACT, field.OPTIONAL):
        match = message.match.add(field_id=field.id)
        kind = match.exact if field.match_type == field.EXACT else match.optional
        kind.value = to_bytes(_number(value, field))
        return
    if not isinstance(value, list) or len(value) != 2:
        raise InputError(f"{field.name} needs a list of two values, not {quoted(value)}")
    first = _number(value[0], field)
    if field.match_type == field.LPM:
        if length := as_integer(value[1], f"the prefix length of {field.name}", 0, field.bitwidth):
            lpm, rest = message.match.add(field_id=field.id).lpm, field.bitwidth - length
            lpm.value, lpm.prefix_len = to_bytes(first >> rest << rest), length
    elif field.match_type == field.TERNARY:
        if mask := _number(value[1], field):
            ternary = message.match.add(field_id=field.id).ternary
            ternary.value, ternary.mask = to_bytes(first & mask), to_bytes(mask)
    elif field.match_type != field.RANGE:
        raise InputError(f"{field.name} has a kind of match that P4Runtime does not define")
    elif (first, high := _number(value[1], field)) != (0, every_bit):
        span = message.match.add(field_id=field.id).range
        span.low, span.high = to_bytes(first), to_bytes(high)


def _number(value: object, field: Any) -> int:
    """Convert a whole number, or a MAC or IP address, to the value of a field or a parameter."""
    if isinstance(value, list) and len(value) == 1:
        (value,) = value
    number = int(value) if isinstance(value, int) else None
    if isinstance(value, float) and value.is_integer():
        number = int(value)
    if isinstance(value, str) and len(value) < 200:
        with suppress(ValueError):
            number = int(value, 0)
        with suppress(ValueError):
            number = int(ipaddress.ip_address(value))
        with suppress(InputError):
            number = int(as_mac(value, field.name).replace(":", ""), 16)
    if number is None or number < 0:
        raise InputError(f"{field.name} must be a whole number or an address, not {quoted(value)}")
    if number >> field.bitwidth:
        raise InputError(f"{quoted(value)} does not fit the {field.bitwidth} bits of {field.name}")
    return number


def _multicast_group(entry: dict[str, Any], update: Any) -> None:
    group = update.entity.packet_replication_engine_entry.multicast_group_entry
    group.multicast_group_id = _identifier(entry, "multicast_group_id")
    _add_replicas(entry, group)


def _clone_session(entry: dict[str, Any], update: Any) -> None:
    session = update.entity.packet_replication_engine_entry.clone_session_entry
    session.session_id = _identifier(entry, "clone_session_id")
    session.packet_length_bytes = _identifier(
        {"packet_length_bytes": 0} | entry, "packet_length_bytes"
    )
    _add_replicas(entry, session)


def _add_replicas(entry: dict[str, Any], message: Any) -> None:
    for item in as_list(required(entry, "replicas"), "'replicas'"):
        replica = as_mapping(item, "a replica")
        port, instance = (_identifier(replica, key) for key in ("egress_port", "instance"))
        message.replicas.add(egress_port=port, instance=instance)


def _identifier(entry: dict[str, Any], key: str) -> int:
    return as_integer(required(entry, key), f"'{key}'", 0, _LARGEST_ID)

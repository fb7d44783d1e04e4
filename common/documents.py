"""JSON and YAML, parsed within a limit on nesting."""

import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import yaml

from eldm.common.errors import InputError, quoted

MAX_DEPTH = 32
MAX_ALIASED = 1_000_000
"""The most values that all the aliases of a YAML file may expand to."""


def too_deep() -> InputError:
    """Return the error for a file of any format that is nested too deeply."""
    return InputError(f"it is nested more than {MAX_DEPTH} levels deep")


def parse_json(text: str, repeated: list[str] | None = None) -> Any:
    """Parse JSON. If a key is given twice, the last value counts, and `repeated` gets the key."""

    def mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        result = dict(pairs)
        if repeated is not None and len(result) < len(pairs):
            repeated.extend(key for key, uses in Counter(k for k, _ in pairs).items() if uses > 1)
        return result

    try:
        document = json.loads(text, object_pairs_hook=None if repeated is None else mapping)
    except RecursionError:
        raise too_deep() from None
    except json.JSONDecodeError as error:
        cut = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        cause = "the JSON is cut short" if cut else f"not valid JSON ({error.msg})"
        raise InputError(f"line {error.lineno}: {cause}") from None
    except ValueError:
        raise InputError("it holds a number with too many digits") from None

    level = [document] if isinstance(document, dict | list) else []
    for _ in range(MAX_DEPTH):
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, dict | list)
        ]
    if level:
        raise too_deep()
    return document


def check_format(document: dict[str, Any], expected: str) -> None:
    """Refuse a stored document of another kind, or from a later release."""
    found = document.get("format")
    if found == expected:
        return
    if isinstance(found, str) and found.partition("/")[0] == expected.partition("/")[0]:
        raise InputError(f"its format is {quoted(found)} and this ELDM reads {expected}; upgrade")
    raise InputError(f"its format must be '{expected}', not {quoted(found)}")


@dataclass
class _Node:
    """A YAML value, with the size and the depth that it has once its aliases are expanded."""

    value: Any
    anchor: str | None = None
    size: int = 1
    height: int = 0


def _compose(events: Iterable[yaml.Event]) -> list[Any]:
    """Build documents from YAML events, without the unlimited recursion of PyYAML's composer."""
    stack, aliased = [_Node([])], 0
    anchors: dict[str | None, _Node] = {}
    for event in events:
        line = event.start_mark.line + 1 if event.start_mark else 1
        if isinstance(event, yaml.ScalarEvent):
            absent = not event.style and event.value in ("", "~", "null")
            node = _Node(None if absent else event.value, event.anchor)
        elif isinstance(event, yaml.CollectionStartEvent):
            if len(stack) > MAX_DEPTH:
                raise too_deep()
            stack.append(_Node([], event.anchor, height=1))
            continue
        elif isinstance(event, yaml.CollectionEndEvent):
            node = stack.pop()
            if isinstance(event, yaml.MappingEndEvent):
                node.value = _pair_up(node.value, line)
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in anchors:
                raise InputError(f"line {line}: the alias {quoted(event.anchor)} has no anchor")
            node = anchors[event.anchor]
            if (aliased := aliased + node.size) > MAX_ALIASED:
                raise InputError(f"line {line}: aliases stand for over {MAX_ALIASED:,} values")
            if len(stack) + node.height > MAX_DEPTH + 1:
                raise too_deep()
        else:
            continue
        if node.anchor:
            anchors[node.anchor] = node
        parent = stack[-1]
        parent.value.append(node.value)
        parent.size += node.size
        parent.height = max(parent.height, node.height + 1)
    return [document for document in stack[0].value if document is not None]


def parse_yaml(text: str) -> Any:
    """Parse YAML, leaving each scalar as text: a switch called NO or 010 keeps its name."""
    try:
        documents = _compose(yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader)))
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"line {line}: not valid YAML ({error.problem})") from None
    except yaml.YAMLError:
        raise InputError("it holds characters that YAML does not allow") from None
    if len(documents) != 1:
        raise InputError(f"it must hold one YAML document, not {len(documents)}")
    return documents[0]


def _pair_up(items: list[Any], line: int) -> dict[str, Any]:
    """Turn a YAML mapping's alternating keys and values into a dictionary, applying '<<' merges."""
    mapping: dict[str, Any] = {}
    for key, value in zip(items[::2], items[1::2]):
        if not isinstance(key, str):
            raise InputError(f"before line {line}: {quoted(key)} cannot be a key")
        if key in mapping:
            raise InputError(f"before line {line}: the key {quoted(key)} is given twice")
        mapping[key] = value
    merged = mapping.pop("<<", [])
    for other in merged if isinstance(merged, list) else [merged]:
        if not isinstance(other, dict):
            raise InputError(f"before line {line}: '<<' can merge only keys and values")
        mapping = {**other, **mapping}
    return mapping

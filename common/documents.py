"""JSON and YAML, parsed within a limit on nesting."""

import itertools
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import yaml

from eldm.common.errors import InputError, quoted
from eldm.common.files import UNUSUAL_SPACES

MAX_DEPTH = 32
MAX_ALIASED = 1_000_000
"""The most values that all the aliases of a YAML file may expand to."""
_ODD = f"[{UNUSUAL_SPACES}]"
_BAD_SPACING = re.compile(rf"^[ -]*(\t|{_ODD})|[:,]({_ODD})")
"""Matches a line that has a tab or an unusual space where YAML needs a plain space."""
_RUN_TOGETHER = re.compile(rf"(?:^-|:)({_ODD})")
"""Matches unquoted text that would have been a list item or a key, with a plain space."""
_ENTRIES_AT_ONCE = 500


def too_deep() -> InputError:
    """Return the error for a file of any format that is nested too deeply."""
    return InputError(f"it is nested more than {MAX_DEPTH} levels deep")


def _bad_space(line: int, space: str, language: str = "YAML") -> InputError:
    name = "a tab"
    if space != "\t":
        name = f"the character U+{ord(space):04X} ({unicodedata.name(space).lower()})"
    return InputError(f"line {line}: it has {name} where {language} needs plain spaces")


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
        if re.match(_ODD, text[error.pos :][:1]):
            raise _bad_space(error.lineno, text[error.pos], "JSON") from None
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
    is_mapping: bool = False
    last_line: int = 0
    """The line on which the latest item of this collection ends."""


def _compose(events: Iterable[yaml.Event]) -> list[Any]:
    """Build documents from YAML events, without the unlimited recursion of PyYAML's composer."""
    stack, aliased = [_Node([])], 0
    anchors: dict[str | None, _Node] = {}
    for event in events:
        line = event.start_mark.line + 1 if event.start_mark else 1
        if isinstance(event, yaml.ScalarEvent):
            if not (event.style or event.value.isascii()):
                _check_spacing(event.value, stack[-1], line)
            absent = not event.style and event.value in ("", "~", "null")
            node = _Node(None if absent else event.value, event.anchor)
        elif isinstance(event, yaml.CollectionStartEvent):
            if len(stack) > MAX_DEPTH:
                raise too_deep()
            is_mapping = isinstance(event, yaml.MappingStartEvent)
            stack.append(_Node([], event.anchor, height=1, is_mapping=is_mapping))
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
        parent.size, parent.last_line = parent.size + node.size, line
        parent.height = max(parent.height, node.height + 1)
    return [document for document in stack[0].value if document is not None]


def _check_spacing(text: str, parent: _Node, line: int) -> None:
    """Refuse unquoted text that an unusual space has joined to the YAML syntax around it."""
    is_key = parent.is_mapping and len(parent.value) % 2 == 0
    around = re.search(rf"^({_ODD})" + rf"|({_ODD})$" * is_key, text)
    if found := (around if is_key or text.lstrip().startswith("-") else None):
        raise _bad_space(line, found[0])
    is_beside_its_key = parent.is_mapping and not is_key and parent.last_line == line
    if not is_beside_its_key and (found := _RUN_TOGETHER.search(text)):
        raise _bad_space(line, found[1])


def parse_yaml(text: str) -> Any:
    """Parse YAML, leaving each scalar as text: a switch called NO or 010 keeps its name."""
    try:
        documents = _compose(yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader)))
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        first = min(error.context_mark.line + 1 if error.context_mark else line, line - 1)
        near = itertools.islice(enumerate(text.split("\n"), 1), max(first - 1, 0), line)
        for number, own in reversed(list(near)):
            if found := _BAD_SPACING.search(own):
                raise _bad_space(number, found[1] or found[2]) from None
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


def json_parts(data: object) -> Iterator[str]:
    """Yield the text that `json.dumps` gives for some data, in parts.

    One call on a large document would hold Python's GIL for seconds, and stop all other threads.
    An iterator may stand for a list, so that the whole document need never be in memory.
    """
    if isinstance(data, dict) and data:
        for number, (key, value) in enumerate(data.items()):
            yield f"{', ' if number else '{'}{json.dumps(str(key))}: "
            yield from json_parts(value)
        yield "}"
    elif isinstance(data, list | Iterator):
        entries, separator = iter(data), ""
        yield "["
        while some := list(itertools.islice(entries, _ENTRIES_AT_ONCE)):
            yield separator + json.dumps(some)[1:-1]
            separator = ", "
        yield "]"
    else:
        yield json.dumps(data)

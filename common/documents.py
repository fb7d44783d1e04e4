"""JSON and YAML, parsed within a limit on nesting."""

import json
from typing import Any

import yaml

from eldm.common.errors import InputError, quoted

MAX_DEPTH = 32


def too_deep() -> InputError:
    """The error for any format that nests past the limit."""
    return InputError(f"it is nested more than {MAX_DEPTH} levels deep")


def parse_json(text: str) -> Any:
    """Parse JSON."""
    try:
        document = json.loads(text)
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


def parse_yaml(text: str) -> Any:
    """Parse YAML, leaving each scalar as text: a switch called NO or 010 keeps its name."""
    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    # Built from events, since PyYAML's own composer recurses with no limit.
    stack: list[list[Any]] = [[]]
    try:
        for event in yaml.parse(text, loader):
            line = event.start_mark.line + 1 if event.start_mark else 1
            if isinstance(event, yaml.AliasEvent):
                raise InputError(f"line {line}: YAML aliases are not supported; spell it out")
            if isinstance(event, yaml.ScalarEvent):
                absent = not event.style and event.value in ("", "~", "null")
                stack[-1].append(None if absent else event.value)
            elif isinstance(event, yaml.CollectionStartEvent):
                if len(stack) > MAX_DEPTH:
                    raise too_deep()
                stack.append([])
            elif isinstance(event, yaml.CollectionEndEvent):
                items = stack.pop()
                is_list = isinstance(event, yaml.SequenceEndEvent)
                stack[-1].append(items if is_list else _pair_up(items, line))
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(f"line {line}: not valid YAML ({error.problem})") from None
    except yaml.YAMLError:
        raise InputError("it holds characters that YAML does not allow") from None
    documents = [document for document in stack[0] if document is not None]
    if len(documents) != 1:
        raise InputError(f"it must hold one YAML document, not {len(documents)}")
    return documents[0]


def _pair_up(items: list[Any], line: int) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in zip(items[::2], items[1::2]):
        if not isinstance(key, str):
            raise InputError(f"before line {line}: {quoted(key)} cannot be a key")
        if key in mapping:
            raise InputError(f"before line {line}: the key {quoted(key)} is given twice")
        mapping[key] = value
    return mapping

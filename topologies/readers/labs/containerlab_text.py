"""Parses the text of a containerlab file, which may hold environment variables or a Go template."""

import os
import re
from typing import Any

from eldm.common.documents import parse_yaml
from eldm.common.errors import InputError, some

_TOPOLOGY = re.compile(r"^topology:[ \t]*(#.*)?$", re.MULTILINE)
_TEMPLATE = re.compile(r"^[^#\n]*?\{\{", re.MULTILINE)
_NAME = r"[A-Za-z_]\w*"
_VARIABLE = re.compile(
    rf"\$\$|\$({_NAME})|\$\{{({_NAME})(?:(:?)([-=+])((?:\$\{{\w+\}}|[^}}\n]){{0,1000}}))?\}}"
)
_MAX_ADDED = 1 << 20
"""The most characters that the environment may add to a file."""


def is_containerlab(text: str) -> bool:
    """Say whether a text has the line that opens a containerlab topology."""
    return bool(_TOPOLOGY.search(text))


def parse_containerlab(text: str) -> tuple[Any, list[str]]:
    """Expand the variables as containerlab does, and return the parsed YAML and any notes."""
    variables = _Variables()
    text, template = variables.expand(text), _TEMPLATE.search(text)
    try:
        document = parse_yaml(text)
    except InputError:
        if template:
            raise _unrendered() from None
        raise
    notes = [f"took {some(list(variables.used))} from the environment"] * bool(variables.used)
    topology = document.get("topology") if isinstance(document, dict) else None
    if isinstance(topology, dict):
        # A template or a variable does no harm in a setting that ELDM does not use.
        nodes = topology.get("nodes")
        wiring = f"{list(nodes) if isinstance(nodes, dict) else nodes} {topology.get('links')}"
        if template and "{{" in wiring:
            raise _unrendered()
        if unset := [name for name in variables.unset if re.search(rf"\$\{{?{name}\b", wiring)]:
            notes.append(f"left {some(unset)} unexpanded, since the environment has no value")
    return document, notes + ["did not render its Go template"] * bool(template)


def _unrendered() -> InputError:
    return InputError(
        "this is a Go template of containerlab, which ELDM does not render; give the file that "
        "`containerlab deploy --export-rendered FILE` writes"
    )


class _Variables:
    """Expands $NAME, and ${NAME} with the shell's operators :-, -, :=, =, :+ and +."""

    def __init__(self) -> None:
        self.used: dict[str, None] = {}
        self.unset: dict[str, None] = {}
        self._added = 0

    def expand(self, text: str) -> str:
        return _VARIABLE.sub(self._value, text)

    def _value(self, match: re.Match[str]) -> str:
        if not (name := match[1] or match[2]):
            return "$"
        value, operator = os.environ.get(name), match[4]
        if value is None or (match[3] and not value):
            if not operator and len(self.unset) < 100:
                self.unset[name] = None
            return match[0] if not operator else "" if operator == "+" else self.expand(match[5])
        self.used[name] = None
        self._added += len(value)
        if self._added > _MAX_ADDED:
            raise InputError(f"its variables stand for over {_MAX_ADDED:,} characters")
        return self.expand(match[5]) if operator == "+" else value

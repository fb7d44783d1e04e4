"""Translates the fields and expressions of BMv2's JSON into Python source code.

Only integers and generated names ever reach the source, so the JSON cannot inject code.
"""

from typing import Any

Json = dict[str, Any]

_STANDARD_FIELDS = (
    "ingress_port",
    "egress_spec",
    "egress_port",
    "instance_type",
    "packet_length",
    "checksum_error",
    "parser_error",
    "ingress_global_timestamp",
    "egress_global_timestamp",
)
_BINARY = ("+", "-", "*", "<<", ">>", "&", "|", "^", "==", "!=", "<", "<=", ">", ">=", "and", "or")
_UNARY = {"~": "~", "not": "not ", "d2b": "0 != ", "b2d": "0 + "}


class Unsupported(Exception):
    """The program uses a construct that the embedded switch lacks. The message names it."""


class Fields:
    """Assigns each header field a local variable in the generated code."""

    def __init__(self, program: Json) -> None:
        types = {kind["name"]: kind for kind in program["header_types"]}
        self._fields: dict[tuple[str, str], tuple[str, int]] = {}
        self.layouts: dict[str, list[tuple[str, int]]] = {}
        """Each header's variables and their widths, in wire order."""
        self.varbits: dict[str, tuple[str, int]] = {}
        """For each header that is a single varbit field: its variable, and its maximum size in
        bytes.
        """
        for number, header in enumerate(program["headers"]):
            name = header["name"]
            layout = self.layouts[name] = []
            self._fields[name, "$valid$"] = f"valid{number}", 1
            kind = types[header["header_type"]]
            if [width for _, width, *_ in kind["fields"]] == ["*"]:
                self.varbits[name] = f"bytes{number}", int(kind["max_length"])
                continue
            for field, width, *signed in kind["fields"]:
                if width == "*" or any(signed):
                    raise Unsupported(f"{name}.{field}: signed, or a varbit beside other fields")
                layout.append((f"f{number}_{len(layout)}", int(width)))
                if name != "standard_metadata" or field in _STANDARD_FIELDS:
                    self._fields[name, field] = layout[-1]

    def variables(self) -> list[str]:
        """Return the names of all the variables."""
        return [variable for variable, _ in self._fields.values()]

    def field(self, header: str, name: str) -> tuple[str, int]:
        """Return a field's variable and its width in bits."""
        if (header, name) not in self._fields:
            raise Unsupported(f"the field {header}.{name}")
        return self._fields[header, name]

    def standard(self, name: str) -> str:
        """Return the variable of a standard_metadata field."""
        return self.field("standard_metadata", name)[0]

    def valid(self, header: str) -> str:
        """Return the variable that says whether a header is valid."""
        return self.field(header, "$valid$")[0]

    def emitted(self, header: str) -> str:
        """Return the code that gives a header's bytes."""
        return self.varbits[header][0] if header in self.varbits else as_bytes(self.layouts[header])

    def expression(self, node: Json) -> str:
        """Return the code for an expression, in which `arguments` are the action's parameters."""
        if "op" in node:
            return self._operation(node)
        kind, value = node["type"], node["value"]
        if kind == "expression":
            return self.expression(value)
        if kind == "field":
            return self.field(*value)[0]
        if kind == "hexstr":
            return f"({int(value, 16)})"
        if kind == "bool":
            return str(bool(value))
        if kind in ("runtime_data", "local"):
            return f"arguments[{int(value)}]"
        raise Unsupported(f"the operand type '{kind}'")

    def _operation(self, node: Json) -> str:
        operator = node["op"]
        if operator not in (*_BINARY, *_UNARY, "?"):
            raise Unsupported(f"the operator '{operator}'")
        right = self.expression(node["right"])
        if operator in _UNARY:
            return f"({_UNARY[operator]}{right})"
        left = self.expression(node["left"])
        if operator == "?":
            return f"({left} if {self.expression(node['cond'])} else {right})"
        return f"({left} {operator} {right})"


def joined(fields: list[tuple[str, int]]) -> tuple[str, int]:
    """Return the code that concatenates fields, the first one highest, and the total width."""
    terms, width = [], 0
    for variable, bits in reversed(fields):
        terms.append(f"{variable} << {width}")
        width += bits
    return f"({' | '.join(terms) or 0})", width


def as_bytes(fields: list[tuple[str, int]]) -> str:
    """Return the code that concatenates fields into bytes."""
    value, width = joined(fields)
    if width % 8:
        raise Unsupported("a header or checksum that is not a whole number of bytes")
    return f"{value}.to_bytes({width // 8}, 'big')"

"""Compiles BMv2's JSON for a v1model program into one Python function.

BMv2 is the reference P4 software switch. Interpreting its JSON for each packet would add too much
delay to every hop of the lab.
"""

import graphlib
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from eldm.common.packets import checksum
from eldm.emulation.embedded.expressions import Fields, Json, Unsupported, as_bytes, joined
from eldm.emulation.embedded.tables import Row, Table

DROP_PORT = 511
"""The `egress_spec` with which a v1model program drops a packet."""

_UNSUPPORTED_SECTIONS = (
    "header_stacks",
    "header_unions",
    "header_union_stacks",
    "parse_vsets",
    "meter_arrays",
    "register_arrays",
    "learn_lists",
    "extern_instances",
)
_MAX_PARSER_STEPS = 1000
_STARTED_NS = time.time_ns()
_NOW = "(now_ns() - started_ns) // 1000 & 0xFFFF_FFFF_FFFF"
"""The source code of a timestamp. As on BMv2, it is microseconds since the switch started, on the
wall clock, in 48 bits.
"""


@dataclass(frozen=True)
class Program:
    """A compiled program. `process(frame, port)` gives the frame and port to send, or None."""

    process: Callable[[bytes, int], tuple[bytes, int] | None]
    tables: dict[str, Table]


def compile_program(program: Json) -> Program:
    """Compile a program's JSON, or raise `Unsupported` if it uses a construct that this lacks."""
    for section in _UNSUPPORTED_SECTIONS:
        for item in program.get(section, ()):
            raise Unsupported(f"{section} ({item.get('name')})")
    for counter in program.get("counter_arrays", ()):
        if not counter["is_direct"]:
            raise Unsupported(f"indirect counters ({counter['name']})")
    compiler = _Compiler(program)
    source = "\n".join(["def process(frame, port):", *_indented(compiler.body())])
    namespace: dict[str, Any] = {"checksum": checksum, "tables": list(compiler.tables.values())}
    namespace |= {"now_ns": time.time_ns, "started_ns": _STARTED_NS}
    exec(source, namespace)
    return Program(namespace["process"], compiler.tables)


def _indented(lines: Iterable[str]) -> list[str]:
    return [f" {line}" for line in lines] or [" pass"]


class _Compiler:
    """Generates the source code of `process`. Its methods yield lines of Python."""

    def __init__(self, program: Json) -> None:
        self._program = program
        self._fields = Fields(program)
        self._actions = {action["id"]: action for action in program["actions"]}
        self._errors = {name: int(code) for name, code in program["errors"]}
        self.tables: dict[str, Table] = {}

    def body(self) -> Iterator[str]:
        """Yield the code for the stages of v1model, in the order that simple_switch runs them."""
        fields, standard = self._fields, self._fields.standard
        pipelines = {pipeline["name"]: pipeline for pipeline in self._program["pipelines"]}
        dropped = f"if {standard('egress_spec')} == {DROP_PORT}: return None"
        yield " = ".join([*fields.variables(), "offset", "0"])
        yield f"{standard('ingress_global_timestamp')} = {_NOW}"
        yield f"{standard('ingress_port')} = port"
        yield f"{standard('packet_length')} = length = len(frame)"
        yield from self._parser(self._program["parsers"][0])
        yield "payload = frame[offset:]"
        yield from self._checksums("verify")
        yield from self._control(pipelines["ingress"])
        yield dropped
        yield f"{standard('egress_port')} = port = {standard('egress_spec')}"
        yield f"{standard('egress_spec')} = 0"
        yield f"{standard('egress_global_timestamp')} = {_NOW}"
        yield from self._control(pipelines["egress"])
        yield dropped
        yield from self._checksums("update")

        deparser = self._program["deparsers"][0]
        if deparser.get("primitives"):
            raise Unsupported("statements other than emit in the deparser")
        yield "frame = b''"
        for header in deparser["order"]:
            yield f"if {fields.valid(header)}: frame += {fields.emitted(header)}"
        yield "return frame + payload, port"

    def _fail(self, error: str) -> str:
        """Return the statement that sets this parser error."""
        return f"{self._fields.standard('parser_error')} = {self._errors[error]}"

    def _parser(self, parser: Json) -> Iterator[str]:
        numbers = {state["name"]: n for n, state in enumerate(parser["parse_states"])}
        yield f"state = {numbers[parser['init_state']]}"
        yield f"for _ in range({_MAX_PARSER_STEPS}):"
        for state in parser["parse_states"]:
            yield f" if state == {numbers[state['name']]}:"
            yield from _indented(_indented(self._parser_state(state, numbers)))
        yield f"else: {self._fail('ParserTimeout')}"

    def _parser_state(self, state: Json, numbers: dict[str, int]) -> Iterator[str]:
        for step in state["parser_ops"]:
            operands = step["parameters"]
            if step["op"] == "extract" and operands[0]["type"] == "regular":
                yield from self._extract(operands[0]["value"])
            elif step["op"] == "extract_VL" and operands[0]["type"] == "regular":
                yield from self._extract_varbit(operands[0]["value"], operands[1])
            elif step["op"] == "primitive":
                yield from self._action({"name": state["name"], "primitives": operands})
            elif step["op"] == "set":
                yield self._assign(*operands)
            else:
                raise Unsupported(f"the parser operation '{step['op']}'")

        parts = []
        for part in state["transition_key"]:
            if part["type"] != "field":
                raise Unsupported(f"'{part['type']}' in a parser's select")
            variable, width = self._fields.field(*part["value"])
            parts.append((variable, -(-width // 8) * 8))  # each part is padded to whole bytes
        yield f"key = {joined(parts)[0]}"
        for transition in state["transitions"]:
            following = transition["next_state"]
            go = "break" if following is None else f"state = {numbers[following]}; continue"
            if "default" in (transition.get("type"), transition["value"]):
                yield go
            else:
                mask = int(transition["mask"] or "-1", 16)
                yield f"if key & {mask} == {int(transition['value'], 16) & mask}: {go}"
        yield "break"  # where no case matches, BMv2 accepts, and reports no error

    def _extract(self, header: str) -> Iterator[str]:
        layout = self._fields.layouts[header]
        remaining = sum(width for _, width in layout)
        yield f"end = offset + {remaining // 8}"
        yield f"if end > length: {self._fail('PacketTooShort')}; break"
        yield "bits = int.from_bytes(frame[offset:end], 'big')"
        yield f"offset = end; {self._fields.valid(header)} = 1"
        for variable, width in layout:
            remaining -= width
            yield f"{variable} = bits >> {remaining} & {(1 << width) - 1}"

    def _extract_varbit(self, header: str, bits: Json) -> Iterator[str]:
        variable, most_bytes = self._fields.varbits[header]
        yield f"size, odd_bits = divmod({self._fields.expression(bits)}, 8); end = offset + size"
        yield f"if odd_bits: {self._fail('ParserInvalidArgument')}; break"
        yield f"if end > length: {self._fail('PacketTooShort')}; break"
        yield f"if size > {most_bytes}: {self._fail('HeaderTooShort')}; break"
        yield f"{variable} = frame[offset:end]; offset = end; {self._fields.valid(header)} = 1"

    def _checksums(self, stage: str) -> Iterator[str]:
        fields = self._fields
        calculations = {item["name"]: item for item in self._program["calculations"]}
        for item in self._program["checksums"]:
            if not item.get(stage, True):
                continue
            calculation = calculations[item["calculation"]]
            if calculation["algo"] != "csum16":
                raise Unsupported(f"the hash algorithm '{calculation['algo']}'")
            inputs = [part for part in calculation["input"] if part["type"] != "payload"]
            for part in inputs:
                if part["type"] != "field":
                    raise Unsupported(f"'{part['type']}' in a checksum")
            data = as_bytes([fields.field(*part["value"]) for part in inputs])
            value = f"checksum({data}{' + payload' * (inputs != calculation['input'])})"
            target, _ = fields.field(*item["target"])
            condition = fields.expression(item["if_cond"]) if item.get("if_cond") else "True"
            if stage == "update":
                yield f"if {condition}: {target} = {value}"
            else:
                valid = fields.valid(item["target"][0])
                yield f"if {valid} and {condition} and {target} != {value}:"
                yield f" {fields.standard('checksum_error')} = 1"

    def _control(self, pipeline: Json) -> Iterator[str]:
        """Yield the code for a control. It has no loops, so its nodes go in topological order."""
        nodes = {node["name"]: node for node in (*pipeline["tables"], *pipeline["conditionals"])}
        successors = {
            name: node.get("next_tables", {}).values() or (node["true_next"], node["false_next"])
            for name, node in nodes.items()
        }
        order = list(graphlib.TopologicalSorter(successors).static_order())[::-1]
        numbers: dict[str | None, int] = {name: n for n, name in enumerate([*order, None])}
        yield f"node = {numbers[pipeline['init_table']]}"
        for name in filter(None, order):
            node = nodes[name]
            yield f"if node == {numbers[name]}:"
            if "expression" in node:
                test = self._fields.expression(node["expression"])
                then, otherwise = numbers[node["true_next"]], numbers[node["false_next"]]
                yield f" node = {then} if {test} else {otherwise}"
            else:
                yield from _indented(self._table(node, numbers))

    def _table(self, spec: Json, numbers: dict[str | None, int]) -> Iterator[str]:
        name = spec["name"]
        for feature in ("entries", "support_timeout", "action_profile"):
            if spec.get(feature):
                raise Unsupported(f"'{feature}' in the table {name}")
        for key in spec["key"]:
            if key["match_type"] not in ("exact", "lpm") or key["mask"]:
                raise Unsupported(f"the {key['match_type']} or masked match in the table {name}")
        default = spec["default_entry"]
        arguments = tuple(int(value, 16) for value in default["action_data"])
        table = f"tables[{len(self.tables)}]"
        self.tables[name] = Table(spec, Row(default["action_id"], arguments))

        values = "".join(f"{self._fields.field(*key['target'])[0]}," for key in spec["key"])
        yield f"hit = {table}.lookup(({values}), length)" if values else "hit = None"
        yield f"row = hit or {table}.default; arguments = row.arguments"
        following = spec["next_tables"]
        for action_name, action_id in zip(spec["actions"], spec["action_ids"]):
            yield f"if row.action == {int(action_id)}:"
            if "__HIT__" in following:
                hit, miss = (numbers[following[case]] for case in ("__HIT__", "__MISS__"))
                yield f" node = {hit} if hit else {miss}"
            else:
                yield f" node = {numbers[following[action_name]]}"
            yield from _indented(self._action(self._actions[action_id]))

    def _action(self, action: Json) -> Iterator[str]:
        fields = self._fields
        for primitive in action["primitives"]:
            operation, operands = primitive["op"], primitive["parameters"]
            if operation == "assign":
                yield self._assign(*operands)
            elif operation == "mark_to_drop":
                yield f"{fields.standard('egress_spec')} = {DROP_PORT}"
            elif operation == "remove_header":
                yield f"{fields.valid(operands[0]['value'])} = 0"
            elif operation == "add_header":
                if (header := operands[0]["value"]) in fields.varbits:
                    raise Unsupported(f"setValid on the varbit header {header}")
                cleared = " = ".join(variable for variable, _ in fields.layouts[header])
                yield f"if not {fields.valid(header)}: {fields.valid(header)} = 1; {cleared} = 0"
            elif operation == "exit":
                yield "node = None"
                return
            else:
                raise Unsupported(f"the primitive '{operation}' in the action {action['name']}")

    def _assign(self, target: Json, source: Json) -> str:
        if target["type"] != "field":
            raise Unsupported(f"assignment to a '{target['type']}'")
        variable, width = self._fields.field(*target["value"])
        return f"{variable} = {self._fields.expression(source)} & {(1 << width) - 1}"

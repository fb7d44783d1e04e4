"""Reads a link's ports, figures and description from a table row or an edge's attributes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from eldm.common.errors import InputError, quoted
from eldm.common.tabular.units import RATE, TIME, Measure, unit_of
from eldm.common.values import as_description, as_name
from eldm.topologies.readers.native import as_port
from eldm.topologies.readers.vocabulary import MEASURES, Layout, Role

Port = int | str | None
"""A port as a file gives it: a number, an interface's name, or nothing."""

_ABSENT = ("", "-", "\u2013", "\u2014", "n/a", "#n/a", "na", "none", "null")
_NUMERIC = re.compile(r"[+-]?\d+(\.\d*)?")
_LIKE_A_NUMBER = re.compile(r"[\d\s.,eE+\u2212-]+")
_FIGURE = re.compile(r"(\d+(?:\.\d+)?) ?([^\W\d_]{2,}(?:/s)?|G)")
_BETWEEN_FIGURES = re.compile(r"(?:[\s,;/|()]|\\n)*")
_UNLIKELY_MBPS = 1e6
"""A terabit a second. A capacity this large with no unit is more likely to be in bit/s."""


@dataclass(frozen=True)
class Cable:
    """A link as its file describes it, before ports are numbered. Either end may be a host."""

    a: str
    b: str
    a_port: Port = None
    b_port: Port = None
    capacity_mbps: float | None = None
    delay_ms: float | None = None
    reverse_delay_ms: float | None = None
    distance_km: float | None = None
    a_interface: str | None = None
    b_interface: str | None = None
    """These name the interfaces where the ports are given as numbers."""
    description: str | None = None

    @property
    def interfaces(self) -> tuple[str | None, str | None]:
        """The names of the interfaces at `a` and at `b`, where the file gives them."""
        a, b = (port if isinstance(port, str) else None for port in (self.a_port, self.b_port))
        return self.a_interface or a, self.b_interface or b

    def turned(self) -> "Cable":
        """Return the same cable with its ends swapped."""
        turned = replace(self, a=self.b, b=self.a, a_port=self.b_port, b_port=self.a_port)
        turned = replace(turned, a_interface=self.b_interface, b_interface=self.a_interface)
        if self.reverse_delay_ms is None:
            return turned
        return replace(turned, delay_ms=self.reverse_delay_ms, reverse_delay_ms=self.delay_ms)


def is_absent(value: object) -> bool:
    """Say whether a value means that there is none, as '-' and 'n/a' do."""
    return value is None or (isinstance(value, str) and value.strip().lower() in _ABSENT)


def port_of(value: object, what: str) -> Port:
    """Parse a value as a port number or an interface's name."""
    if is_absent(value):
        return None
    if isinstance(value, str) and not _NUMERIC.fullmatch(value.strip()):
        return as_name(value, what)
    return as_port(value, what)


def figures_in(label: str) -> dict[str, str]:
    """Parse a label that holds only a delay or a capacity or both, such as '10 Gbps, 5 ms'."""
    found: dict[str, str] = {}
    if len(label) < 100 and _BETWEEN_FIGURES.fullmatch(_FIGURE.sub("", label)):
        for figure in _FIGURE.finditer(label):
            role = Role.DELAY if TIME.factor(figure[2]) else Role.CAPACITY
            if not MEASURES[role].factor(figure[2]) or role.value in found:
                return {}
            found[role.value] = figure[0]
    return found


_layout = lru_cache(maxsize=256)(Layout)


class CableReader:
    """Reads the cables of one file, and keeps notes on what it assumed or ignored."""

    def __init__(self) -> None:
        self.unused: dict[str, None] = {}
        self.notes: dict[str, None] = {}

    def from_row(self, layout: Layout, values: Sequence[object], a: str, b: str) -> Cable:
        """Read the cable from `a` to `b` out of a row of values."""
        columns = layout.at.get(Role.FROM_PORT), layout.at.get(Role.TO_PORT)
        ports = (None if at is None else port_of(values[at], layout.headings[at]) for at in columns)
        figures: dict[str, Any] = {
            role.value: self._figure(layout, values, role) for role in MEASURES
        }
        if figures["capacity_mbps"] == 0:
            self.notes["a capacity of 0 counts as none"] = figures["capacity_mbps"] = None

        def text(at: int | None) -> str | None:
            return None if at is None or is_absent(values[at]) else as_description(values[at])

        return replace(
            Cable(a, b, next(ports), next(ports), description=text(layout.description_at)),
            a_interface=text(layout.interfaces_at.get(Role.FROM_PORT)),
            b_interface=text(layout.interfaces_at.get(Role.TO_PORT)),
            **figures,
        )

    def from_attributes(
        self, attributes: Mapping[str, Any], a: str, b: str, labels: Sequence[str] = ()
    ) -> Cable:
        """Read the cable from `a` to `b` out of an edge's attributes.

        If the attributes name the two ends, by key or by their `labels`, that order says which port
        and delay belongs to which end.
        """
        given = {key: value for key, value in attributes.items() if not is_absent(value)}
        layout = _layout(tuple(given))
        if isinstance(given.get("label"), str) and (figures := figures_in(given["label"])):
            missing = {key: x for key, x in figures.items() if Role(key) not in layout.at}
            if missing == figures:
                del given["label"]
            given |= missing
            layout = _layout(tuple(given))
        values, used = list(given.values()), layout.used
        at_ends = [layout.at[role] for role in (Role.FROM, Role.TO) if role in layout.at]
        ends = [str(values[at]) for at in at_ends]
        named = list(labels) if labels and sorted(labels) == sorted(ends) else [a, b]
        if sorted(ends) != sorted(named):
            used = used - set(at_ends)
        self.unused |= dict.fromkeys(key for at, key in enumerate(given) if at not in used)
        if ends == named[::-1]:  # an undirected graph is saved with its ends in either order
            return self.from_row(layout, values, b, a).turned()
        return self.from_row(layout, values, a, b)

    def _figure(self, layout: Layout, values: Sequence[object], role: Role) -> float | None:
        if role not in layout.at or is_absent(value := values[layout.at[role]]):
            return None
        heading, measure = layout.headings[layout.at[role]], MEASURES[role]
        factor = _factor(layout, values, role)
        if factor is None and not _is_figure(value, measure):
            self.notes[f"unused values of {quoted(heading)} that are not figures"] = None
            return None
        number = measure.read(value, heading, factor or 1.0)
        if factor is None and not unit_of(value):
            if measure is RATE and number >= _UNLIKELY_MBPS:
                raise InputError(
                    f"{heading} {quoted(value)} could be in bit/s, kbit/s or Mbit/s; "
                    f"name its unit, as in {heading}_bps"
                )
            self.notes[f"{quoted(heading)} has no unit, and was read as {measure.unit}"] = None
        return number


def _is_figure(value: object, measure: Measure) -> bool:
    """Say whether a value is a number, with or without a unit. 'auto' and '2x10G' are not."""
    if not isinstance(value, str):
        return not isinstance(value, bool | list | dict)
    unit = unit_of(value)
    is_number = bool(_LIKE_A_NUMBER.fullmatch(value.removesuffix(unit)))
    return is_number and (not unit or measure.factor(unit) is not None)


def _factor(layout: Layout, values: Sequence[object], role: Role) -> float | None:
    """Return the conversion factor of the unit in a figure's heading or in its unit column."""
    measure, named = MEASURES[role], layout.factor[role]
    columns = [layout.unit_at[role]] if role in layout.unit_at else layout.loose_units
    units = [str(values[at]) for at in columns if not is_absent(values[at])]
    if not units:
        return named
    found = {factor for unit in units if (factor := measure.factor(unit))}
    heading = layout.headings[layout.at[role]]
    if not found:
        others = {MEASURES[other] for other in layout.at if other in MEASURES}
        if role in layout.unit_at or not any(x.factor(unit) for x in others for unit in units):
            raise InputError(f"{quoted(units[0])} is not a unit of {heading}")
    if len(found | {named} - {None}) > 1:
        raise InputError(f"{heading} has two units, of which one is {quoted(units[-1])}")
    return found.pop() if found else named

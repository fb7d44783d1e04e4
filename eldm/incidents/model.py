"""An incident, a maintenance window, and their forms as JSON data."""

from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

from eldm.topologies.model import Link


class Kind(str, Enum):
    """What an incident is about."""

    CONGESTION = "congestion"
    LOSS = "loss"
    DOWN = "down"
    FLAPPING = "flapping"
    PATH_CHANGE = "path_change"
    SWITCH_DOWN = "switch_down"
    MONITOR = "monitor"


class Component(str, Enum):
    """The part of ELDM's own setup that an incident of the kind `monitor` is about."""

    AGENT = "agent"
    TABLES = "tables"
    """A switch answers, and ELDM cannot keep its entries on it."""
    MANAGEMENT = "management"
    """No switch answers, so the fault is likely in the management network."""
    ACCESS_LINK = "access_link"
    PROBING = "probing"
    PLAN = "plan"
    STORAGE = "storage"
    REPORT = "report"
    """No probe comes back, so the report is stale."""


class Problem(NamedTuple):
    """A trouble of the service's own. `name` is that of the agent or the switch, or is empty."""

    component: Component
    name: str
    text: str


@dataclass(frozen=True)
class Incident:
    """One cause of trouble, from its start to its end. docs/incidents.md describes the fields.

    Each of `links` and `cut_off` is one direction of a link, from its `a` to its `b`.
    """

    id: str
    kind: Kind
    start: float
    last_seen: float
    end: float | None = None
    summary: str = ""
    links: tuple[Link, ...] = ()
    cut_off: tuple[Link, ...] = ()
    switch: str | None = None
    ambiguous: bool = False
    component: Component | None = None
    agent: str | None = None
    in_maintenance: bool = False
    fault_s: float = 0.0
    """The time for which the fault was present, since the last maintenance. Alerts wait on this."""
    kinds: tuple[Kind, ...] = ()
    """Every kind of fault that has lasted for some seconds during the incident."""
    peak_excess_ms: float | None = None
    peak_loss: float | None = None
    before_ms: float | None = None
    after_ms: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the incident as JSON data. A dead switch's `links` include those behind it."""
        owned = (*self.links, *(self.cut_off if self.kind is Kind.SWITCH_DOWN else ()))
        return {k: round(x, 6) if type(x) is float else x for k, x in vars(self).items()} | {
            "kind": self.kind.value,
            "kinds": [kind.value for kind in self.kinds],
            "component": self.component and self.component.value,
            "links": [direction_fields(link) for link in owned],
            "cut_off": [direction_fields(link) for link in self.cut_off],
        }


@dataclass(frozen=True)
class Maintenance:
    """A time during which a link or a switch raises no alert."""

    start: float
    end: float
    switch: str | None = None
    link: Link | None = None
    reason: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the window as JSON data."""
        return vars(self) | {"link": self.link and direction_fields(self.link)}


def direction_fields(link: Link) -> dict[str, Any]:
    """Return the names of the direction from `a` to `b`, with the keys that a report has."""
    return {
        "from": link.a,
        "to": link.b,
        "from_port": link.a_port,
        "to_port": link.b_port,
        "from_interface": link.a_interface,
        "to_interface": link.b_interface,
        "description": link.description,
    }

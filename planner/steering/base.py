"""The interface of a steering method. docs/architecture.md says how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from eldm.planner.model import Encapsulation, Flow, Plan
from eldm.planner.options import PlanOptions
from eldm.planner.routes.selection import Route, Selection
from eldm.planner.tables import NO_TABLE, Entry, Table
from eldm.topologies.model import Link, Monitor, Topology


class RouterSteering(ABC):
    """What the service needs to know of the segments (SIDs or labels) that routers steer by."""

    segment: str
    """What a segment is called in a message."""
    allow_flag: str
    """The agent's flag that lists the segments which it may send."""
    router_advice: str
    """What to check on a router that no probe passes."""
    link_advice: str
    """What to check for a link that no probe crosses. It may name `{routers}`."""
    may_misroute = False
    """Whether a probe with an outdated segment can come back by another path, and not show it."""

    @abstractmethod
    def segments(self, network: Topology) -> Sequence[str | int | None]:
        """Return the segment of each arc, or None where it has none."""

    @abstractmethod
    def is_allowed(self, segment: str | int, allowed: Sequence[str]) -> bool:
        """Say whether an agent with these prefixes and ranges of labels may send a segment."""

    @abstractmethod
    def needed_allowance(self, network: Topology) -> str:
        """Return a value of `allow_flag` that covers all of the network's segments."""

    def arcs_named(self, network: Topology, flow: Flow) -> list[int]:
        """Return the arcs whose segments the agent is given for a flow."""
        return flow.arcs(network.graph)


class SteeringMethod(ABC):
    """All that the rest of ELDM needs to know about one way of steering probes.

    Reach it as `plan.method` or `options.method`, and never test which method it is.
    """

    table: Table = NO_TABLE
    """The table that the method writes on a P4 switch."""
    encapsulation: type[Encapsulation]
    """The kind of packet that its probes are."""
    own_options: tuple[str, ...]
    """The fields of `PlanOptions` that it uses, of those that not every method does."""
    has_entries_per_flow: bool
    """Whether each flow has table entries of its own, and so needs its own addresses and ToS.

    If not, entries belong to ports, and a new plan for the same network needs no write. Each
    monitor then needs a MAC address, and plan files also keep diagnostic flows and idle links.
    """
    uses_ioam = False
    """Whether its probes collect IOAM timestamps."""
    label = ""
    """The name under which a plan's summary lists its flows. Empty means the algorithm's name."""
    hop_limit_flags = ""
    """The flags that set `max_hops`, for telling the user why a link is out of reach."""
    on_routers: RouterSteering | None = None
    """How it steers through routers, or None if only P4 switches can carry it out."""

    def adapt(self, network: Topology) -> Topology:
        """Return the network as the method needs it, or raise `InputError` if it cannot be."""
        return network

    def check_options(self, options: PlanOptions) -> None:
        """Raise `InputError` if the options do not suit this method."""

    def max_hops(self, options: PlanOptions, network: Topology) -> int | None:
        """Return the longest path that a probe can be given, or None if there is no such limit."""
        return None

    @abstractmethod
    def make_plan(
        self, network: Topology, selection: Selection, options: PlanOptions, previous: Plan | None
    ) -> Plan:
        """Give the selected paths their headers, as flows. Flows of `previous` keep their ids."""

    def plan_loops(self, network: Topology, selection: Selection, options: PlanOptions) -> Plan:
        """Make a plan that probes just the selected paths, and adds none but calibration flows."""
        return self.make_plan(network, selection, options, None)

    @abstractmethod
    def add_flows(
        self, plan: Plan, routes: Sequence[Route], options: PlanOptions, previous: Plan | None
    ) -> Plan:
        """Return the plan with a flow added for each route within the method's limits."""

    def keep_idle(self, plan: Plan, links: Sequence[Link], monitors: Sequence[Monitor]) -> Plan:
        """Keep the entries of unreachable links and monitors, so their return needs no write."""
        return plan

    def entries(self, plan: Plan) -> dict[str, list[Entry]]:
        """Return the table entries that the plan needs, by switch."""
        return {}

    def flows_needing(self, plan: Plan, entries: Mapping[str, Iterable[Entry]]) -> set[str]:
        """Return the ids of the flows that depend on any of these entries, given by switch."""
        return set()

    def entries_along(self, plan: Plan, flow: Flow) -> list[tuple[str, Entry]]:
        """Return the switches and the entries that a flow's probe matches, in that order."""
        return []

    def describe_entry(self, entry: Entry) -> str:
        """Describe one of the method's entries in a line of text."""
        return entry.action

    @abstractmethod
    def probe_bytes(self, plan: Plan, options: PlanOptions) -> int:
        """Return the probe size for a saved plan: its own, or that of the current options."""

    def sample_destination(self, options: PlanOptions) -> str:
        """Return an address like those that probes go to on P4 switches, for checking an agent."""
        return ""

    def write_fields(self, plan: Plan) -> dict[str, Any]:
        """Return the method's own fields of a plan file."""
        return {}

    @abstractmethod
    def read_fields(self, plan: Plan, document: dict[str, Any]) -> Plan:
        """Check the method's own fields of a plan file, and return the plan with them."""

    @abstractmethod
    def read_flow(self, plan: Plan, flow: Flow, fields: dict[str, Any]) -> Flow:
        """Check a flow from a plan file, and return it with its encapsulation."""

"""The interface of a steering method. docs/architecture.md says how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from eldm.planner.model import Encapsulation, Flow, Plan
from eldm.planner.options import PlanOptions
from eldm.planner.routes.selection import Route, Selection
from eldm.planner.tables import Entry, Table
from eldm.topologies.model import Link, Monitor, Topology


class SteeringMethod(ABC):
    """All that the rest of ELDM needs to know about one way of steering probes.

    Reach it as `plan.method` or `options.method`, and never test which method it is.
    """

    table: Table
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

    @abstractmethod
    def entries(self, plan: Plan) -> dict[str, list[Entry]]:
        """Return the table entries that the plan needs, by switch."""

    @abstractmethod
    def flows_needing(self, plan: Plan, entries: Mapping[str, Iterable[Entry]]) -> set[str]:
        """Return the ids of the flows that depend on any of these entries, given by switch."""

    @abstractmethod
    def entries_along(self, plan: Plan, flow: Flow) -> list[tuple[str, Entry]]:
        """Return the switches and the entries that a flow's probe matches, in that order."""

    @abstractmethod
    def describe_entry(self, entry: Entry) -> str:
        """Describe one of the method's entries in a line of text."""

    @abstractmethod
    def probe_bytes(self, plan: Plan, options: PlanOptions) -> int:
        """Return the probe size for a saved plan: its own, or that of the current options."""

    @abstractmethod
    def sample_destination(self, options: PlanOptions) -> str:
        """Return an address like those that probes go to, for checking an agent's setup."""

    def write_fields(self, plan: Plan) -> dict[str, Any]:
        """Return the method's own fields of a plan file."""
        return {}

    @abstractmethod
    def read_fields(self, plan: Plan, document: dict[str, Any]) -> Plan:
        """Check the method's own fields of a plan file, and return the plan with them."""

    @abstractmethod
    def read_flow(self, plan: Plan, flow: Flow, fields: dict[str, Any]) -> Flow:
        """Check a flow from a plan file, and return it with its encapsulation."""

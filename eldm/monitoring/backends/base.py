"""The interfaces through which the service sees a network: its switches, and its agents."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence, Set
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Protocol

from eldm.agents.client.manager import Descriptions
from eldm.agents.client.schedule import ResultBatch, Schedule
from eldm.controller.controller import Controller, SwitchOptions
from eldm.inference.report import Status
from eldm.monitoring.backends.hosts import Hosts
from eldm.monitoring.liveness.links import ProbeFindings
from eldm.monitoring.state import State
from eldm.planner.model import Flow, Plan
from eldm.topologies.model import End, Hop, Monitor, Topology


@dataclass(frozen=True, kw_only=True)
class SwitchState:
    """What the service knows of one switch now."""

    connected: bool = True
    """Whether the service talks to the switch at all. It does not talk to a router."""
    answers: bool = False
    ready: bool = False
    """Whether the switch answers, and runs a program that can carry probes."""
    primary: bool = False
    listening: bool = False
    """Whether we would receive the switch's LLDP. If not, missing LLDP is no evidence."""
    is_backup: bool = False
    """Whether another controller is the switch's primary."""
    obstacle: str | None = None
    """Why ELDM cannot become primary, and so cannot write, if it cannot."""
    problem: str | None = None
    """The last error in connecting or installing, if it still holds."""


class Backend(ABC):
    """One kind of switch. The defaults suit a switch with no control channel and no tables.

    Only `connect`, `exploring`, `refresh` and `audit` may wait for a switch. The service calls
    `want`, `refresh`, `audit` and `installed` from its worker thread, `sweep` from its polling
    thread, and the rest from any.
    """

    monitor_advice: str
    """What to check on a monitor whose probes do not come back even from its own switch."""
    refused_flags: tuple[str, ...] = ()
    """The command-line options that do not apply to this kind of switch."""
    controller: Controller | None = None
    """The P4Runtime controller, through which a lab installs entries of its own."""
    audited: Collection[Status] = (Status.DOWN, Status.LOSSY)
    """The statuses that may be artefacts which an audit would find, and so wait for one."""

    @classmethod
    @abstractmethod
    def open(cls, network: Topology, options: SwitchOptions) -> "Backend":
        """Create the backend, without connecting."""

    @staticmethod
    @abstractmethod
    def missing_fields(network: Topology) -> str | None:
        """Say what a network file lacks for monitoring, or return None if it is complete."""

    @abstractmethod
    def relist(self, network: Topology, options: SwitchOptions) -> None:
        """Move to a new version of the network file, keeping the connections that can be kept."""

    def restore(self, state: State, *, after_a_crash: bool) -> None:
        """Take up what the last run of the service stored about the switches."""

    def connect(self) -> None:
        """Connect to the switches, and load a program where that is needed and allowed."""

    def close(self) -> None:
        """Disconnect. Whatever was installed stays."""

    @abstractmethod
    def switches(self) -> Mapping[str, SwitchState]:
        """Return the last known state of every switch in the network file, by name."""

    def exploring(self) -> AbstractContextManager[None]:
        """Receive LLDP everywhere during a `with` block, even at another controller's expense."""
        return nullcontext()

    def sweep(
        self, *, all_ports: bool, overdue: Collection[Hop], spared: Collection[End]
    ) -> Mapping[Hop, float]:
        """Send LLDP frames, and return when each one that has arrived was sent.

        `all_ports` includes the ports with no known link, `overdue` has the directions whose LLDP
        is late, and nothing is sent by the `spared` ports.
        """
        return {}

    @abstractmethod
    def locate_agents(
        self, descriptions: Descriptions, located: Mapping[str, Monitor], stored: Sequence[Monitor]
    ) -> Hosts:
        """Find each agent's switch. `located` is from earlier polls, `stored` from the last run."""

    def want(self, plan: Plan) -> None:
        """Make this the plan whose entries the next audit installs."""

    def refresh(self) -> None:
        """Bring up to date what the next audit compares the plan with, as a fault has appeared."""

    def audit(self, switches: Collection[str]) -> set[str]:
        """Repair these switches' tables, and any that may have changed.

        Return the ids of the flows whose entries were missing, or could not be read.
        """
        return set()

    def installed(self, plan: Plan) -> list[Flow]:
        """Return the plan's flows whose entries are known to be in place."""
        return list(plan.all_flows)

    def withdrawn(self) -> Collection[Hop]:
        """Return the links that the routing protocol has stopped advertising."""
        return ()

    def problems(self) -> list[str]:
        """Return what is wrong with the backend's view of the network, beyond single switches."""
        return []

    def explain(self, down: Set[End], measured: Set[str], probed: ProbeFindings) -> list[str]:
        """Suggest causes for the links that are down, among those that no audit would find.

        `down` has the end at which each such direction starts. `measured` has the switches of which
        some link is measured.
        """
        return []

    def owners(self) -> Mapping[str, str]:
        """Return whose program each switch last ran, to be stored for the next run."""
        return {}

    def totals(self) -> Mapping[str, int]:
        """Return the backend's counters, by the names of their metrics."""
        return {}


class Agents(Protocol):
    """The agents on the monitors' hosts. `Manager` is the real implementation."""

    def describe(self, destination: str = "") -> tuple[Descriptions, dict[str, str]]:
        """Return the descriptions of the agents that answer, and the errors of the others."""

    def least_interval_s(self, flows: Iterable[Flow]) -> float:
        """Return the shortest time in which the agents may probe each of these flows once."""

    def follow(self, schedule: Schedule) -> None:
        """Probe according to this schedule, without pause, from now on."""

    def prioritize(self, keys: Collection[int]) -> None:
        """Give the probe sessions with these keys extra probes."""

    def take_results(self) -> ResultBatch:
        """Return the results that have come in since the last call."""

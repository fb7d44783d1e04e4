"""What the service needs of the network: from its switches, and from its agents."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

from eldm.agents.client.manager import Descriptions
from eldm.agents.client.schedule import ResultBatch, Schedule
from eldm.inference.report import LinkReport
from eldm.monitoring.liveness.links import ProbeFindings
from eldm.planner.model import Flow, Plan
from eldm.topologies.model import End, Hop


@dataclass(frozen=True, kw_only=True)
class SwitchState:
    """One switch, as the service finds it now."""

    connected: bool = True
    """Whether the service talks to it at all. If not, it is taken to be ready."""
    answers: bool = False
    ready: bool = False
    """It answers, and can carry probes."""
    primary: bool = False
    listening: bool = False
    """We would hear its LLDP. Elsewhere, silence is no evidence."""
    is_backup: bool = False
    """Another controller is in charge of it."""
    obstacle: str | None = None
    """Why it could not be written to."""
    problem: str | None = None


class Backend(Protocol):
    """The switches. One thread sweeps, another audits, and either may ask."""

    def connect(self) -> None:
        """Get in touch with the switches, and make ready those that may be made so."""

    def switches(self) -> Mapping[str, SwitchState]:
        """Every switch of the network file. This does no I/O."""

    def exploring(self) -> AbstractContextManager[None]:
        """Listen everywhere for a while, even at another controller's expense."""

    def sweep(
        self, *, all_ports: bool, overdue: Collection[Hop], spared: Collection[End]
    ) -> Mapping[Hop, float]:
        """Send LLDP, except by the spared ports. Returns what has arrived, by time of sending."""

    def attachment(self, frames: Iterable[bytes]) -> End | None:
        """The port on which a host heard these frames."""

    def want(self, plan: Plan) -> None:
        """Aim for this plan from the next audit on."""

    def audit(self, switches: Collection[str]) -> set[str]:
        """Put right these switches and any that may have changed. Returns the flows affected."""

    def installed(self, plan: Plan) -> list[Flow]:
        """The plan's flows that are known to be in place."""

    def explain(self, links: Sequence[LinkReport], probed: ProbeFindings) -> list[str]:
        """The problems that could be behind these reports, and that no audit would find."""

    def owners(self) -> Mapping[str, str]:
        """Whose program each switch last ran, to be kept for the next run."""

    def totals(self) -> Mapping[str, int]:
        """Its counters, by the names of the metrics."""


class Agents(Protocol):
    """The monitors' hosts, as `Manager` drives them."""

    def describe(self, destination: str = "") -> tuple[Descriptions, dict[str, str]]:
        """The agents that answer, and the errors of the others."""

    def least_interval_s(self, flows: Iterable[Flow]) -> float:
        """The shortest time in which the agents may probe each of these flows once."""

    def follow(self, schedule: Schedule) -> None:
        """Probe this, without pause, from now on."""

    def prioritize(self, keys: Collection[int]) -> None:
        """Give these duties the spare probes."""

    def take_results(self) -> ResultBatch:
        """What has come in since the last call."""

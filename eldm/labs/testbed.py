"""What `eldm.Lab` and `eldm.Simulation` share, so that one script runs on both."""

import logging
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from eldm.common.errors import EldmError, InputError, located, quoted
from eldm.common.files import PathLike
from eldm.common.values import as_number, require_type
from eldm.history.queries import History
from eldm.inference.link_table import LinkTable
from eldm.inference.report import Report
from eldm.labs.record import Record
from eldm.outputs.store import SnapshotStore
from eldm.planner.fitting import fit_plan
from eldm.planner.model import Plan
from eldm.planner.options import PlanOptions
from eldm.planner.planfile import load_plan
from eldm.topologies.arcs import opposite
from eldm.topologies.delays import configured_delays
from eldm.topologies.loading import load_topology
from eldm.topologies.model import Topology

MAX_DELAY_MS = 60_000.0
_LEARNING_S, _LEARNING_SWEEPS = 60.0, 200
"""Entering gives up on the baseline after this long, or this many probes of each flow if more."""
_LEARNING_STEP_S = 0.025
log = logging.getLogger("eldm")


@dataclass(frozen=True)
class Faults:
    """What has been injected on one direction of a link."""

    delay_ms: float = 0.0
    loss: float = 0.0
    down: bool = False
    bursts_ms: float = 0.0
    wait_ms: Callable[[float], float] | None = None
    both: bool = False
    """Whether some injection acted on the opposite direction too."""


def as_topology(topology: Topology | PathLike) -> Topology:
    """Return a topology as it is, or load one."""
    return topology if isinstance(topology, Topology) else load_topology(topology)


def as_plan(
    plan: Plan | PathLike | None, topology: Topology, options: PlanOptions | None
) -> Plan | None:
    """Check the `plan` and `options` that a user gave, and return any plan, fit to the topology."""
    if options is not None and not isinstance(options, PlanOptions):
        advice = "; pass a plan as plan=" * isinstance(options, Plan)
        raise InputError(f"options must be PlanOptions, not {type(options).__name__}{advice}")
    if plan is None:
        return None
    if options is not None:
        raise InputError("give options or a plan, and not both")
    require_type(plan, "plan", Plan, str, os.PathLike)
    loaded = plan if isinstance(plan, Plan) else load_plan(plan)
    with located("the plan"):
        return fit_plan(loaded, topology)


class Testbed(ABC):
    """A network into which faults can be injected, with the service that measures it."""

    _kind: str
    """What messages call it."""
    _deepest_burst_ms = MAX_DELAY_MS

    def __init__(self, topology: Topology, plan: Plan, *, record: bool) -> None:
        self._topology, self._plan = topology, plan
        self._quiet_ms = configured_delays(topology)[0]
        self._faults: dict[int, Faults] = {}
        self._store, self._was_entered = SnapshotStore(topology.name), False
        self._record = Record(self._time_of) if record else None
        if record:
            self._store.on_report = self._add_report

    @property
    @abstractmethod
    def now(self) -> float:
        """The time in seconds. It was 0 when the service started."""

    @property
    def plan(self) -> Plan:
        """The plan that the service starts with. Unless it was given, a failure brings another."""
        return self._plan

    @property
    def history(self) -> History:
        """What the service has recorded, up to the last whole second, on the clock of `now`."""
        if not self._is_running or self._store.history is None:
            raise self._not_running("use its history")
        return self._store.history

    @property
    def record(self) -> Record:
        """Every report, injection and sample so far. It can still be read after the run."""
        if self._record is None:
            raise EldmError(f"this {self._kind} was created with record=False")
        self._record.baseline_learned_s = self._store.baseline_learned_at
        return self._record

    @abstractmethod
    def run(self, seconds: float) -> Report:
        """Let time pass.

        Args:
            seconds: How long. With 0, this only reads the report.

        Returns:
            The service's latest report.

        Raises:
            EldmError: It is not running.
        """

    def inject(
        self,
        source: str,
        target: str,
        *,
        delay_ms: float | None = None,
        loss: float | None = None,
        down: bool | None = None,
        bursts_ms: float | None = None,
        wait_ms: Callable[[float], float] | None = None,
        both: bool = False,
    ) -> None:
        """Set faults on a link from now on. A kind of fault that is not named stays as it was.

        Args:
            source: The switch that the direction leaves. "NAME:PORT" picks among parallel links.
            target: The switch that the direction enters.
            delay_ms: A delay to add to the link's own. It may be negative.
            loss: The share of packets to lose.
            down: Whether the direction carries nothing.
            bursts_ms: The depth to which a burst fills the queue, every 100 to 300 ms.
            wait_ms: Only in a simulation: a function from a time, on the clock of `now`, to the
                delay of a probe that arrives then, or to NaN if it is lost. The times are not
                always in order.
            both: Whether to act on the opposite direction too.

        Raises:
            InputError: There is no such link, a value is out of range, or no fault is named.
        """
        if all(value is None for value in (delay_ms, loss, down, bursts_ms, wait_ms)):
            raise InputError("say what to inject: delay_ms, loss, down, bursts_ms or wait_ms")
        if wait_ms is not None:
            self._check_wait(wait_ms)
        chosen, changed = self._topology.graph.find_arc(source, target), {}
        for arc in (chosen, opposite(chosen)) if both else (chosen,):
            faults = self._faults.get(arc, Faults())
            faults = replace(faults, both=faults.both or both, wait_ms=wait_ms or faults.wait_ms)
            if delay_ms is not None:
                what = f"delay_ms, on a link of {self._quiet_ms[arc]:g} ms,"
                added_ms = as_number(delay_ms, what, -self._quiet_ms[arc], MAX_DELAY_MS)
                faults = replace(faults, delay_ms=added_ms)
            if loss is not None:
                faults = replace(faults, loss=as_number(loss, "loss (a fraction)", 0, 1))
            if down is not None:
                if down not in (True, False):
                    raise InputError(f"down is True or False, not {quoted(down)}")
                faults = replace(faults, down=bool(down))
            if bursts_ms is not None:
                peak_ms = as_number(bursts_ms, "bursts_ms", 0, self._deepest_burst_ms)
                faults = replace(faults, bursts_ms=peak_ms)
            changed[arc] = faults
        for arc, faults in changed.items():
            self._set("inject", arc, faults)

    def clear(self, source: str, target: str, *, both: bool = False) -> None:
        """Remove all faults from a direction, and from the opposite one if they were set together.

        Args:
            source: The switch that the direction leaves. "NAME:PORT" picks among parallel links.
            target: The switch that the direction enters.
            both: Whether to clear the opposite direction in any case.

        Raises:
            InputError: There is no such link.
        """
        arc = self._topology.graph.find_arc(source, target)
        if both or all(self._faults.get(x, Faults()).both for x in (arc, opposite(arc))):
            self._set("clear", opposite(arc), Faults())
        self._set("clear", arc, Faults())

    def _set(self, action: str, arc: int, faults: Faults) -> None:
        if self._was_entered and not self._is_running:
            raise self._not_running("inject faults before or")
        # The time is taken first, so that no report can show the fault before it.
        time_s, ((source, port), (target, _)) = self.now, self._topology.graph.hop(arc)
        self._apply(arc, self._faults.get(arc, Faults()), faults)
        self._faults[arc] = faults
        self._add_report(self._store.snapshot.report, time_s)
        named = {x: getattr(faults, x) for x in ("delay_ms", "loss", "down", "bursts_ms")}
        self._note(time_s, action, source, target, from_port=port, **named)

    def _note(self, time_s: float, action: str, source: str, target: str, **more: object) -> None:
        """Add a row to the record's injections. Every row has the same columns."""
        if self._record:
            row = {"time_s": time_s, "action": action, "from": source, "to": target}
            blank = dict.fromkeys(("from_port", "delay_ms", "loss", "down", "bursts_ms", "mbps"))
            self._record.add_injection(row | blank | more)

    @staticmethod
    def _for_user(report: Report) -> Report:
        """Return a report of the service with its links as a tuple, as a solver's report has."""
        return replace(report, links=tuple(report.links))

    def _add_report(self, report: Report, time_s: float | None = None) -> None:
        if self._record and (delays_ms := self._true_delays_ms()):
            arc_from = self._topology.graph.arc_from
            links = LinkTable.of(report.links)
            ends = zip(links.column("source"), links.column("source_port"))
            own = [delays_ms[arc_from[end]] for end in ends]
            self._record.add_report(self._service_time() if time_s is None else time_s, report, own)

    def _begin_entering(self) -> None:
        if self._was_entered:
            raise EldmError(f"a {self._kind} can be entered only once; create another")
        self._was_entered = True

    def _learn_baseline(self) -> None:
        limit_s = max(_LEARNING_S, _LEARNING_SWEEPS * self._plan.interval_ms / 1000)
        limit_s *= bool(self._plan.summary.links_identified)
        while self._store.baseline_learned_at is None and self.now < limit_s:
            self.run(_LEARNING_STEP_S)
        if self._store.baseline_learned_at is None:
            cause = "faults have kept probes away" if limit_s else "the plan identifies no link"
            log.warning("the %s has learned no baseline, since %s", self._kind, cause)

    def _not_running(self, advice: str) -> EldmError:
        return EldmError(f"the {self._kind} is not running; {advice} inside its `with` block")

    def _check_wait(self, wait_ms: object) -> None:
        """Refuse a `wait_ms` that cannot be injected."""
        if not callable(wait_ms):
            raise InputError(f"wait_ms must be a function of the time, not {quoted(wait_ms)}")

    @property
    @abstractmethod
    def _is_running(self) -> bool:
        """Whether the service is running."""

    @abstractmethod
    def _apply(self, arc: int, before: Faults, faults: Faults) -> None:
        """Change an arc's faults in the network."""

    @abstractmethod
    def _true_delays_ms(self) -> Sequence[float]:
        """Return each arc's present delay, without any queue."""

    @abstractmethod
    def _service_time(self) -> float:
        """Return the time of what the service is doing now, on the clock of `now`."""

    @abstractmethod
    def _time_of(self, monotonic: float) -> float:
        """Convert a time on the service's monotonic clock to the clock of `now`."""

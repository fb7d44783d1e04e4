"""`eldm.Simulation`: the monitoring service on a simulated network, in simulated time."""

import math
import random
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from eldm.common.errors import EldmError, InputError, quoted
from eldm.common.files import PathLike
from eldm.common.values import as_integer, as_number
from eldm.emulation.simulator import queueing
from eldm.emulation.simulator.oscillators import oscillators
from eldm.emulation.simulator.timeline import Timeline
from eldm.history.queries import History
from eldm.inference import settings
from eldm.inference.report import Report
from eldm.labs.simulated_network import SimulatedAgents, SimulatedClock, SimulatedSwitches
from eldm.monitoring.backends import backend_class
from eldm.monitoring.backends.base import Backend
from eldm.monitoring.backends.routers import RouterBackend
from eldm.monitoring.loop import TICK_S, MonitorLoop, Settings
from eldm.monitoring.state import State
from eldm.outputs.store import SnapshotStore
from eldm.planner.options import PlanOptions
from eldm.planner.planning import make_plan
from eldm.topologies.arcs import opposite
from eldm.topologies.delays import configured_delays
from eldm.topologies.loading import load_topology
from eldm.topologies.model import Topology

_MAX_DELAY_MS = 60_000.0
_LEARNING_S, _LEARNING_SWEEPS = 60.0, 200
"""Entering gives up on the baseline after this long, or this many probes of each flow if more."""
_WANDER_PPM = 1.0
"""How far a clock's rate wanders, as it does when the temperature changes."""


@dataclass(frozen=True)
class _Faults:
    """What has been injected on one direction of a link."""

    delay_ms: float = 0.0
    loss: float = 0.0
    down: bool = False
    bursts: queueing.Wait | None = None
    wait: queueing.Wait | None = None
    both: bool = False
    """Whether some injection acted on the opposite direction too."""


class Simulation:
    """Runs the code of `eldm monitor` on a simulated network, much faster than real time.

    Use it in a `with` block. Entering returns once the baseline has been learned, or after a minute
    or more if faults prevent that. Faults that are injected before entering are already there when
    the service starts.

    Args:
        topology: A `Topology`, or a name or a path for `load_topology`.
        options: The planner's options.
        seed: The seed of all randomness. The same seed and the same calls give the same reports.
        threshold_ms: The mean delay above the baseline from which a direction is congested.
        loss_threshold: The share of lost probes from which a direction is lossy.
        accept_shift_s: How long a step in delay must stay flat to become the baseline, or 0 for
            never.
        noise_ms: The mean of an exponential delay that is added to every probe.
        spikes: The share of probes that come back 50 ms late.
        clock_ppm: How far apart the rates of the switches' clocks are.

    Raises:
        InputError: The topology cannot be loaded or planned for, or a setting is out of range.
    """

    def __init__(
        self,
        topology: Topology | PathLike,
        options: PlanOptions | None = None,
        *,
        seed: int = 0,
        threshold_ms: float = settings.DEFAULT_THRESHOLD_MS,
        loss_threshold: float = settings.DEFAULT_LOSS_THRESHOLD,
        accept_shift_s: float = settings.DEFAULT_ACCEPT_SHIFT_S,
        noise_ms: float = 0.05,
        spikes: float = 0.0,
        clock_ppm: float = 100.0,
    ) -> None:
        self._alarms = settings.AlarmSettings(threshold_ms, loss_threshold, accept_shift_s)
        self._topology = topology if isinstance(topology, Topology) else load_topology(topology)
        self._plan = plan = make_plan(self._topology, options)
        monitors = tuple(monitor.switch for monitor in plan.topology.monitors)
        self._options = replace(
            options or PlanOptions(),
            steering=plan.steering.value,
            monitors=monitors,
            place=None,
            candidates=(),
        )

        graph, self._rng = self._topology.graph, random.Random(as_integer(seed, "the seed"))
        self._delays_ms = configured_delays(self._topology)[0]
        self._timeline = timeline = Timeline(graph, self._delays_ms, self._new_seed())
        timeline.noise_ms = as_number(noise_ms, "noise_ms", 0, _MAX_DELAY_MS)
        timeline.spikes = as_number(spikes, "spikes (a fraction)", 0, 1)
        apart_ppm = as_number(clock_ppm, "clock_ppm", 0, 1000)
        clocks = oscillators(len(graph.names), apart_ppm, min(_WANDER_PPM, apart_ppm), seed)
        timeline.clocks = dict(zip(graph.names, clocks))

        self._clock, self._now = SimulatedClock(), 0.0
        self._store, self._stack = SnapshotStore(self._topology.name), ExitStack()
        self._faults: dict[int, _Faults] = {}
        self._ticks: Iterator[None] | None = None

    def _new_seed(self) -> int:
        return self._rng.randrange(2**32)

    @property
    def now(self) -> float:
        """The simulated time in seconds. It was 0 when the service started."""
        return self._now

    @property
    def history(self) -> History:
        """What the service has recorded, up to the last whole second, on the clock of `now`."""
        if self._ticks is None or self._store.history is None:
            raise EldmError(
                "the simulation is not running; use its history inside its `with` block"
            )
        return self._store.history

    def __enter__(self) -> "Simulation":
        """Start the service, and run it until it has learned the baseline."""
        if self._clock.poll:
            raise EldmError("a simulation can be entered only once; create another")
        with ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="eldm-"))
            loop = self._service(Path(folder, "state.json"))
            stack.callback(loop.close_history)
            loop.start()
            self._clock.poll, self._ticks = loop.poll, _forever(loop)
            next(self._ticks)
            self._now = self._clock.now
            limit_s = max(_LEARNING_S, _LEARNING_SWEEPS * self._plan.interval_ms / 1000)
            while not loop.has_baseline and self._now < limit_s:
                self.run(TICK_S)
            self._stack = stack.pop_all()
        return self

    def _service(self, state_file: Path) -> MonitorLoop:
        """Assemble the service. It is given the network without the configured delays."""
        hosts, timeline, clock = self._plan.topology.monitors, self._timeline, self._clock
        names = tuple(monitor.switch for monitor in hosts)
        network = replace(self._topology.without_delays(), monitors=hosts, agents=names)
        backend: Backend = SimulatedSwitches(network, timeline, clock, self._new_seed())
        if backend_class(network) is RouterBackend:  # it never contacts a router
            backend = RouterBackend(network)
        agents = SimulatedAgents(network, timeline, clock)
        chosen = Settings(state_file, self._options, alarms=self._alarms)
        return MonitorLoop(network, backend, agents, self._store, chosen, State(), clock)

    def __exit__(self, *_exception: object) -> None:
        """Stop the service."""
        self._ticks = None
        self._stack.close()

    def run(self, seconds: float) -> Report:
        """Let time pass.

        Args:
            seconds: How long. With 0, this only reads the report.

        Returns:
            The service's latest report.

        Raises:
            EldmError: The simulation is not running.
        """
        until = self._now + as_number(seconds, "the time to run")
        if (ticks := self._ticks) is None:
            raise EldmError("the simulation is not running; call run() inside its `with` block")
        self._ticks = None  # an exception from a `wait_ms` function ends the service
        while self._clock.now + TICK_S <= until + 1e-9:
            next(ticks)
        self._timeline.advance(max(until, self._clock.now))
        self._ticks, self._now = ticks, until
        return self._store.snapshot.report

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
            wait_ms: A function from a time, on the clock of `now`, to the delay of a probe that
                arrives then, or to NaN if it is lost. The times are not always in order.
            both: Whether to act on the opposite direction too.

        Raises:
            InputError: There is no such link, a value is out of range, or no fault is named.
        """
        if all(value is None for value in (delay_ms, loss, down, bursts_ms, wait_ms)):
            raise InputError("say what to inject: delay_ms, loss, down, bursts_ms or wait_ms")
        if wait_ms is not None and not callable(wait_ms):
            raise InputError(f"wait_ms must be a function of the time, not {quoted(wait_ms)}")
        chosen, changed = self._topology.graph.find_arc(source, target), {}
        for arc in (chosen, opposite(chosen)) if both else (chosen,):
            faults = self._faults.get(arc, _Faults())
            faults = replace(faults, both=faults.both or both)
            if delay_ms is not None:
                what = f"delay_ms, on a link of {self._delays_ms[arc]:g} ms,"
                added_ms = as_number(delay_ms, what, -self._delays_ms[arc], _MAX_DELAY_MS)
                faults = replace(faults, delay_ms=added_ms)
            if loss is not None:
                faults = replace(faults, loss=as_number(loss, "loss (a fraction)", 0, 1))
            if down is not None:
                faults = replace(faults, down=bool(down))
            if bursts_ms is not None:
                peak_ms = as_number(bursts_ms, "bursts_ms", 0, _MAX_DELAY_MS)
                bursts = queueing.bursty(peak_ms, random.Random(self._new_seed()))
                faults = replace(faults, bursts=bursts if peak_ms else None)
            changed[arc] = replace(faults, wait=wait_ms or faults.wait)
        for arc, faults in changed.items():
            self._apply(arc, faults)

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
        if both or all(self._faults.get(x, _Faults()).both for x in (arc, opposite(arc))):
            self._apply(opposite(arc), _Faults())
        self._apply(arc, _Faults())

    def _apply(self, arc: int, faults: _Faults) -> None:
        timeline, self._faults[arc] = self._timeline, faults
        timeline.delays_ms[arc] = delay_ms = self._delays_ms[arc] + faults.delay_ms
        timeline.loss.pop(arc, None)
        timeline.queues.pop(arc, None)
        if loss := 1.0 if faults.down else faults.loss:
            timeline.loss[arc] = loss
        if waits := list(filter(None, [faults.bursts, _checked(faults.wait, -delay_ms)])):
            timeline.queues[arc] = queueing.in_series(waits)


def _checked(wait: queueing.Wait | None, least_ms: float) -> queueing.Wait | None:
    """Wrap a user's function, so that a result which is no delay raises a clear error."""
    if wait is None:
        return None

    def checked(now: float) -> float:
        wait_ms = wait(now)
        if isinstance(wait_ms, float) and (least_ms <= wait_ms < math.inf or math.isnan(wait_ms)):
            return wait_ms
        return as_number(wait_ms, f"the result of wait_ms({now:.3f})", least_ms)

    return checked


def _forever(loop: MonitorLoop) -> Iterator[None]:
    """Run one round after another, and yield before each tick."""
    while True:
        yield from loop.ticks()

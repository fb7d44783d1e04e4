"""`eldm.Simulation`: the monitoring service on a simulated network, in simulated time."""

import math
import random
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from eldm.common.files import PathLike
from eldm.common.values import as_integer, as_number
from eldm.emulation.simulator import queueing
from eldm.emulation.simulator.oscillators import oscillators
from eldm.emulation.simulator.timeline import Timeline
from eldm.inference import settings
from eldm.inference.report import Report
from eldm.labs.simulated_network import SimulatedAgents, SimulatedClock, SimulatedSwitches
from eldm.labs.testbed import MAX_DELAY_MS, Faults, Testbed, as_plan, as_topology
from eldm.monitoring.backends import backend_class
from eldm.monitoring.backends.base import Backend
from eldm.monitoring.backends.routers import RouterBackend
from eldm.monitoring.loop import TICK_S, MonitorLoop, Settings
from eldm.monitoring.runtime import one_blas_thread
from eldm.monitoring.state import State
from eldm.planner.model import Plan
from eldm.planner.options import PlanOptions
from eldm.planner.planning import make_plan
from eldm.topologies.model import Topology

_WANDER_PPM = 1.0
"""How far a clock's rate wanders, as it does when the temperature changes."""


class Simulation(Testbed):
    """Runs the code of `eldm monitor` on a simulated network, much faster than real time.

    Use it in a `with` block. Entering returns once the baseline has been learned, or after a minute
    or more if faults prevent that. Faults that are injected before entering are already there when
    the service starts.

    Args:
        topology: A `Topology`, or a name or a path for `load_topology`.
        options: The planner's options.
        plan: A plan or its file, in place of `options`. The service keeps it, whatever fails.
        seed: The seed of all randomness. The same seed and the same calls give the same reports.
        threshold_ms: The mean delay above the baseline from which a direction is congested.
        loss_threshold: The share of lost probes from which a direction is lossy.
        accept_shift_s: How long a step in delay must stay flat to become the baseline, or 0 for
            never.
        noise_ms: The mean of an exponential delay that is added to every probe.
        spikes: The share of probes that come back 50 ms late.
        clock_ppm: How far apart the rates of the switches' clocks are.
        record: Whether to keep `record`, which grows in a temporary file.

    Raises:
        InputError: The topology cannot be loaded or planned for, or a setting is out of range.
    """

    _kind = "simulation"

    def __init__(
        self,
        topology: Topology | PathLike,
        options: PlanOptions | None = None,
        *,
        plan: Plan | PathLike | None = None,
        seed: int = 0,
        threshold_ms: float = settings.DEFAULT_THRESHOLD_MS,
        loss_threshold: float = settings.DEFAULT_LOSS_THRESHOLD,
        accept_shift_s: float = settings.DEFAULT_ACCEPT_SHIFT_S,
        noise_ms: float = 0.05,
        spikes: float = 0.0,
        clock_ppm: float = 100.0,
        record: bool = True,
    ) -> None:
        self._alarms = settings.AlarmSettings(threshold_ms, loss_threshold, accept_shift_s)
        network = as_topology(topology)
        self._given = as_plan(plan, network, options)
        first = self._given or make_plan(network, options)
        super().__init__(first.method.adapt(network), first, record=record)
        self._options = replace(
            options or PlanOptions(),
            steering=self._plan.steering.value,
            monitors=tuple(self._plan.topology.monitor_at),
            place=None,
            candidates=(),
        )

        graph, self._rng = self._topology.graph, random.Random(as_integer(seed, "the seed"))
        self._timeline = timeline = Timeline(graph, self._quiet_ms, self._new_seed())
        timeline.noise_ms = as_number(noise_ms, "noise_ms", 0, MAX_DELAY_MS)
        timeline.spikes = as_number(spikes, "spikes (a fraction)", 0, 1)
        apart_ppm = as_number(clock_ppm, "clock_ppm", 0, 1000)
        clocks = oscillators(len(graph.names), apart_ppm, min(_WANDER_PPM, apart_ppm), seed)
        timeline.clocks = dict(zip(graph.names, clocks))

        self._clock, self._now = SimulatedClock(), 0.0
        self._stack = ExitStack()
        self._bursts: dict[int, queueing.Wait | None] = {}
        self._ticks: Iterator[None] | None = None

    def _new_seed(self) -> int:
        return self._rng.randrange(2**32)

    @property
    def now(self) -> float:
        """The simulated time in seconds. It was 0 when the service started."""
        return self._now

    @property
    def _is_running(self) -> bool:
        return self._ticks is not None

    def __enter__(self) -> "Simulation":
        """Start the service, and run it until it has learned the baseline."""
        self._begin_entering()
        with ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="eldm-"))
            loop = self._service(Path(folder, "state.json"))
            stack.callback(loop.close_history)
            loop.start()
            self._clock.poll, self._ticks = loop.poll, _forever(loop)
            next(self._ticks)
            self._now = self._clock.now
            self._learn_baseline()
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
        samples = self._record.collector if self._record else None
        chosen = Settings(
            state_file, self._options, alarms=self._alarms, plan=self._given, samples=samples
        )
        return MonitorLoop(network, backend, agents, self._store, chosen, State(), clock)

    def __exit__(self, *_exception: object) -> None:
        """Stop the service."""
        self._ticks = None
        self._stack.close()

    def run(self, seconds: float) -> Report:
        """Simulate this many seconds, and return the latest report. `Testbed.run` says more."""
        until = self._now + as_number(seconds, "the time to run")
        if (ticks := self._ticks) is None:
            raise self._not_running("call run()")
        self._ticks = None  # an exception from a `wait_ms` function ends the service
        with one_blas_thread():
            while self._clock.now + TICK_S <= until + 1e-9:
                next(ticks)
        self._timeline.advance(max(until, self._clock.now))
        self._ticks, self._now = ticks, until
        return self._for_user(self._store.snapshot.report)

    def _true_delays_ms(self) -> Sequence[float]:
        return self._timeline.delays_ms

    def _service_time(self) -> float:
        return self._clock.now

    def _time_of(self, monotonic: float) -> float:
        return monotonic

    def _apply(self, arc: int, before: Faults, faults: Faults) -> None:
        timeline, peak_ms = self._timeline, faults.bursts_ms
        if peak_ms != before.bursts_ms:
            rng = random.Random(self._new_seed()) if peak_ms else None
            self._bursts[arc] = queueing.bursty(peak_ms, rng) if rng else None
        timeline.delays_ms[arc] = delay_ms = self._quiet_ms[arc] + faults.delay_ms
        timeline.loss.pop(arc, None)
        timeline.queues.pop(arc, None)
        if loss := 1.0 if faults.down else faults.loss:
            timeline.loss[arc] = loss
        if waits := list(
            filter(None, [self._bursts.get(arc), _checked(faults.wait_ms, -delay_ms)])
        ):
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

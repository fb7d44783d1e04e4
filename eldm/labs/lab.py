"""`eldm.Lab`: the monitoring service on a Mininet network, with real packets in real time."""

import gc
import logging
import os
import shlex
import subprocess
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from time import monotonic
from typing import Any

from eldm.common.errors import EldmError, InputError, quoted
from eldm.common.files import PathLike
from eldm.common.values import as_integer, as_number, require_type
from eldm.controller.pipeline import load_pipeline
from eldm.emulation.lab import machine
from eldm.emulation.lab.launcher import StartedLab, fit_for_lab
from eldm.emulation.lab.links.impairment import QUEUE_MS
from eldm.inference import settings
from eldm.inference.report import Report
from eldm.labs.experiment import LabOptions, check_traffic, prepare, programmed, started
from eldm.labs.testbed import Faults, Testbed, as_plan, as_topology
from eldm.monitoring.loop import Settings
from eldm.planner.model import Plan
from eldm.planner.options import DEFAULT_GAP_MS, PlanOptions
from eldm.topologies.model import Topology
from eldm.topologies.project import Host

_SWITCHES = ("auto", "bmv2", "embedded", machine.LINUX)
_STOPPING_S = 10.0
"""How long the service may take to stop. The lab is removed after that in any case."""


class _Stopped(Exception):
    """Ends the service's thread between two of its steps."""


class _LabClock:
    """The real clock, on which a Unix time is the time since the service started."""

    monotonic, sleep = staticmethod(monotonic), staticmethod(time.sleep)

    def __init__(self) -> None:
        self.started_at: float | None = None
        self.ended_at: float | None = None

    def time(self) -> float:
        return 0.0 if self.started_at is None else (self.ended_at or monotonic()) - self.started_at


class Lab(Testbed):
    """Runs the code of `eldm monitor` on a Mininet lab, in a thread of this process.

    It has the methods of `Simulation`, and adds traffic and commands on hosts. Use it in a `with`
    block. Entering returns once the baseline has been learned, or after a minute or more if faults
    prevent that. The lab goes away when the block or this process ends, however that happens.

    Args:
        topology: A `Topology`, or a name or a path for `load_topology`.
        options: The planner's options.
        switch: "bmv2", "embedded", "linux" for routers, or "auto" for BMv2 if it is installed.
        plan: A plan or its file, in place of `options`. The service keeps it, whatever fails.
        pipeline: p4c's JSON for a program of your own, with its P4Info beside it.
        hosts: Switches that get a host though they have no monitor.
        bmv2_flags: More flags for BMv2, as on its command line.
        seed: The seed of the injected loss and bursts. Real timing still differs between runs.
        threshold_ms: The mean delay above the baseline from which a direction is congested.
        loss_threshold: The share of lost probes from which a direction is lossy.
        accept_shift_s: How long a step in delay must stay flat to become the baseline, or 0 for
            never.
        clock_ppm: How far apart the rates of the switches' clocks are. It needs libfaketime.
        record: Whether to keep `record`, which grows in a temporary file.

    Raises:
        InputError: A file cannot be loaded, the network cannot be planned for, or a setting is
            out of range.
        EldmError: On entering, if this machine cannot run the lab.
    """

    _kind, _deepest_burst_ms = "lab", QUEUE_MS

    def __init__(
        self,
        topology: Topology | PathLike,
        options: PlanOptions | None = None,
        *,
        switch: str = "auto",
        plan: Plan | PathLike | None = None,
        pipeline: PathLike | None = None,
        hosts: Sequence[str] = (),
        bmv2_flags: str | Sequence[str] = (),
        seed: int | None = None,
        threshold_ms: float = settings.DEFAULT_THRESHOLD_MS,
        loss_threshold: float = settings.DEFAULT_LOSS_THRESHOLD,
        accept_shift_s: float = settings.DEFAULT_ACCEPT_SHIFT_S,
        clock_ppm: float = 0.0,
        record: bool = True,
    ) -> None:
        if switch not in _SWITCHES:
            raise InputError(f"switch is one of {', '.join(_SWITCHES)}, not {quoted(switch)}")
        require_type(hosts, "hosts", list, tuple)
        require_type(bmv2_flags, "bmv2_flags", str, list, tuple)
        require_type(pipeline or "", "pipeline", str, os.PathLike)
        self._alarms = settings.AlarmSettings(threshold_ms, loss_threshold, accept_shift_s)
        steering = options.steering if isinstance(options, PlanOptions) else None
        network = fit_for_lab(as_topology(topology), switch, steering)
        given, options = as_plan(plan, network, options), options or PlanOptions()
        setup = LabOptions(
            switch=switch,
            pipeline=None if pipeline is None else load_pipeline(pipeline),
            hosts=tuple(hosts),
            bmv2_flags=bmv2_flags,
            clock_ppm=as_number(clock_ppm, "clock_ppm", 0, 500),
            seed=None if seed is None else as_integer(seed, "the seed"),
            sets_pace=options.gap_ms == DEFAULT_GAP_MS,
        )
        self._experiment = experiment = prepare(network, given or options, setup)
        super().__init__(experiment.topology, experiment.plan, record=record)
        for note in experiment.topology.notes:
            logging.getLogger("eldm").warning("note: %s", note)
        self._streams: set[tuple[Host, Host]] = set()
        self._clock, self._stack = _LabClock(), ExitStack()
        self._lab: StartedLab | None = None
        self._stop, self._ended = threading.Event(), threading.Event()
        self._failure: BaseException | None = None

    @property
    def now(self) -> float:
        """The real time in seconds. It was 0 when the service started."""
        return self._clock.time()

    @property
    def name(self) -> str:
        """The lab's name, which `eldm shell`, `capture` and `trace` take as `--lab`."""
        return self._running("read its name").folder.name

    def __enter__(self) -> "Lab":
        """Start the lab and the service, and wait until the baseline has been learned."""
        self._begin_entering()
        with ExitStack() as stack:
            stack.callback(gc.set_threshold, *gc.get_threshold())  # which the service changes
            stack.callback(self._forget_lab)
            self._lab = lab = stack.enter_context(started(self._experiment))
            ready = stack.enter_context(programmed(lab, self._experiment))
            for arc, faults in self._faults.items():
                self._apply(arc, Faults(), faults)
            samples = self._record.collector if self._record else None
            chosen = Settings(ready.state_file, alarms=self._alarms, samples=samples)
            loop, after_round = ready.monitor(chosen, self._store, self._clock)

            def serve() -> None:
                try:
                    with loop.running():
                        while True:
                            loop.round(on_tick=self._heed_stop)
                            after_round()
                except BaseException as error:
                    self._failure = error
                self._ended.set()

            self._clock.started_at = monotonic()
            stack.callback(self._stop_service)
            threading.Thread(target=serve, name="eldm service", daemon=True).start()
            self._learn_baseline()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_exception: object) -> None:
        """Stop the service, and remove the lab with all of its processes."""
        self._stack.close()

    def _heed_stop(self) -> None:
        if self._stop.is_set():
            raise _Stopped

    def _stop_service(self) -> None:
        self._stop.set()
        self._ended.wait(_STOPPING_S)

    def _forget_lab(self) -> None:
        self._lab, self._clock.ended_at = None, monotonic()

    def run(self, seconds: float) -> Report:
        """Wait for this many seconds, and return the latest report. `Testbed.run` says more."""
        self._running("call run()")
        if self._ended.wait(as_number(seconds, "the time to run", 0, threading.TIMEOUT_MAX)):
            raise EldmError(f"the service has stopped: {self._failure}") from self._failure
        return self._for_user(self._store.current().report)

    def start_traffic(self, source: str, target: str, mbps: float | None = None) -> None:
        """Send a stream with iperf, in place of any earlier one between the same hosts.

        Args:
            source: The host that sends, by its own name or by its switch's.
            target: The host that receives.
            mbps: The rate of UDP in Mbit/s, or None for one TCP flow that takes all it can get.

        Raises:
            InputError: There is no such host, or the rate is out of range.
            EldmError: The switches do not carry traffic between these hosts, or iperf is missing.
        """
        lab = self._running("start traffic")
        rate = None if mbps is None else as_number(mbps, "mbps", 0.01, 1000)
        check_traffic(lab, (source, target, rate))
        time_s = self.now
        lab.start_traffic(source, target, rate)
        self._streams.add((lab.host(source), lab.host(target)))
        self._note(time_s, "start_traffic", source, target, mbps=rate)

    def stop_traffic(self, source: str, target: str) -> None:
        """Stop the stream between two hosts, if there is one.

        Args:
            source: The host that sends.
            target: The host that receives.
        """
        lab, time_s = self._running("stop traffic"), self.now
        if (stream := (lab.host(source), lab.host(target))) in self._streams:
            self._streams.remove(stream)
            lab.stop_traffic(source, target)
            self._note(time_s, "stop_traffic", source, target)

    def execute(
        self, host: str, command: str | Sequence[str], *, timeout_s: float | None = None
    ) -> "subprocess.CompletedProcess[str]":
        """Run a command on a host, and wait for it to end.

        Args:
            host: The host, by its own name or by its switch's.
            command: The program and its arguments. Text is split into words, with no shell.
            timeout_s: How long to wait, or None for no limit.

        Returns:
            The command's `returncode`, `stdout` and `stderr`.

        Raises:
            InputError: There is no such host or program.
            EldmError: The command did not end in time, and has been killed.
        """
        timeout_s = None if timeout_s is None else as_number(timeout_s, "timeout_s", 0, 1e6)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "errors": "replace"}
        with self.spawn(host, command, stdin=subprocess.DEVNULL, **pipes) as process:
            try:
                out, err = process.communicate(timeout=timeout_s)
            except subprocess.TimeoutExpired:
                raise EldmError(f"{quoted(command)} did not end in {timeout_s:g} s") from None
            finally:
                process.kill()
        return subprocess.CompletedProcess(command, process.returncode, out, err)

    def spawn(
        self, host: str, command: str | Sequence[str], **options: Any
    ) -> "subprocess.Popen[Any]":
        """Start a command on a host, and leave it running. It ends with the lab at the latest.

        Args:
            host: The host, by its own name or by its switch's.
            command: The program and its arguments. Text is split into words, with no shell.
            options: Keywords for `subprocess.Popen`, such as `stdout`.

        Raises:
            InputError: There is no such host or program.
        """
        lab = self._running("run commands")
        require_type(command, "the command", str, list, tuple)
        try:
            argv = shlex.split(command) if isinstance(command, str) else list(map(str, command))
        except ValueError as error:
            raise InputError(f"{quoted(command)}: {str(error).lower()}") from None
        if not argv or not (program := machine.find(argv[0])):
            raise InputError(f"there is no command {quoted(argv[0] if argv else '')}")
        options.setdefault("env", {**os.environ, "PATH": machine.search_path()})
        process = _HostProcess(lab.host_command(host, [program, *argv[1:]]), **options)
        self._stack.callback(process.end)
        return process

    def _running(self, advice: str) -> StartedLab:
        if self._lab is None:
            raise self._not_running(advice)
        return self._lab

    @property
    def _is_running(self) -> bool:
        return self._lab is not None

    def _check_wait(self, wait_ms: object) -> None:
        raise InputError("wait_ms needs a Simulation; a Lab takes delay_ms, bursts_ms or traffic")

    def _apply(self, arc: int, before: Faults, faults: Faults) -> None:
        if not self._was_entered:  # entering applies it
            return
        lab = self._running("inject faults")
        lab.impair(arc, faults.delay_ms, 1.0 if faults.down else faults.loss)
        if faults.bursts_ms != before.bursts_ms:
            lab.burst(arc, faults.bursts_ms)

    def _true_delays_ms(self) -> Sequence[float]:
        return lab.latest_delays_ms() if (lab := self._lab) else ()

    def _service_time(self) -> float:
        return self.now

    def _time_of(self, monotonic: float) -> float:
        return monotonic - (self._clock.started_at or 0)


class _HostProcess(subprocess.Popen):  # type: ignore[type-arg]  # it is generic only in the stubs
    """A command on a host. Signals go to it and to all that it has started, as from a terminal.

    They do not go to nsenter, which waits for the command and then ends too.
    """

    def send_signal(self, sig: int) -> None:
        if not (family := machine.descendants(self.pid) if self.poll() is None else []):
            super().send_signal(sig)
        for pid in family:
            with suppress(ProcessLookupError):
                os.kill(pid, sig)

    def end(self) -> None:
        """Kill the command, unless it has ended, and wait for it."""
        self.kill()
        self.wait()

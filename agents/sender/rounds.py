"""The Probe call, as an adapter that runs the probing engine for a fixed number of probes."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence

from eldm.agents import agent_pb2
from eldm.agents.sender.engine import ProbeEngine
from eldm.agents.sender.interface import Interface, read_interface
from eldm.agents.sender.limits import Session
from eldm.agents.sender.scheduler import RoundScheduler
from eldm.agents.sender.sockets import RateLimit
from eldm.common.errors import EldmError


class Rounds:
    """Runs Probe calls one at a time, on one engine, which recognises earlier rounds' replies."""

    def __init__(self, rate_limit: RateLimit) -> None:
        self._rate_limit, self._keys = rate_limit, itertools.count()
        self._engine: ProbeEngine | None = None

    def run(
        self,
        interface: Interface,
        sessions: Sequence[Session],
        request: agent_pb2.ProbeRequest,
        still_wanted: Callable[[], bool],
    ) -> agent_pb2.ProbeResponse:
        """Probe the sessions in turn, and return when the last probe is answered or overdue."""
        if self._engine and self._engine.interface != interface:
            self._close()
        self._engine = engine = self._engine or ProbeEngine(interface, self._rate_limit)
        by_key = {next(self._keys): session for session in sessions}
        times: dict[int, list[float]] = {key: [] for key in by_key}
        in_flight, events = engine.in_flight, Counter[str]()
        in_flight.slowest_late_ms = 0.0
        engine.scheduler = scheduler = RoundScheduler(request.count * len(sessions))
        engine.set_schedule(by_key, request.gap_ms, request.timeout_ms)

        def collect() -> bool:
            """Take the engine's results, and say whether the round goes on."""
            batch = engine.read(0)
            events.update(batch.events)
            for key, _, rtt_ms in batch.results:
                # The engine checks timeouts only once a batch, so a late reply can slip through.
                if is_late := rtt_ms > request.timeout_ms:
                    in_flight.note_late(rtt_ms)
                times.get(key, []).append(math.nan if is_late else rtt_ms)
            is_over = not (scheduler.remaining or in_flight.count or in_flight.events)
            return not is_over and still_wanted()

        try:
            engine.run(collect)
            # If the interface has changed, probes were lost on this host and not in the network.
            if read_interface(interface.name) != interface:
                raise EldmError(f"the interface {interface.name} changed during the round")
        except (OSError, EldmError):
            self._close()  # The next round then opens a new socket.
            raise
        lists = [agent_pb2.Times(rtt_ms=rtt_ms) for rtt_ms in times.values()]
        late_ms = in_flight.slowest_late_ms
        return agent_pb2.ProbeResponse(times=lists, events=events, slowest_late_ms=late_ms)

    def _close(self) -> None:
        if self._engine:
            self._engine.close()
        self._engine = None

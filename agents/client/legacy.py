"""Continuous probing for an old agent that lacks the Watch call, by repeating short Probe calls."""

import math
import time
from collections.abc import Sequence

from eldm.agents import agent_pb2
from eldm.agents.client.schedule import Schedule
from eldm.agents.client.streams import AgentStream
from eldm.agents.client.unpacking import Packed
from eldm.agents.messages import target_message
from eldm.agents.sender.in_flight import MAX_MS, SLACK_MS, AdaptiveTimeout, ProbeResult
from eldm.agents.sender.scheduler import ProbeScheduler

_ROUND_S = 0.4
"""The length of a round. The agent pauses after each until its last reply is in or overdue, and a
round lasts about twice as long as that pause.
"""
_SPARE_S = 2.0
_LONG_TIMEOUT_EVERY_S, _LONG_TIMEOUT_MS = 30.0, 2000.0
"""How often a round uses a long timeout, and that timeout. The oldest agents do not report a reply
that comes after its round, so only a long wait can tell a slow flow from a lost one.
"""


class LegacyStream(AgentStream):
    """An agent stream made of Probe calls. They give no send times, so those are computed."""

    def _drive(self) -> None:
        scheduler: ProbeScheduler[int] = ProbeScheduler()
        timeouts: dict[int, AdaptiveTimeout] = {}
        self._silent: set[int] = set()
        """The sessions whose last probe was lost. Waiting for them would hold up all the others."""
        schedule, long_timeout_at = None, time.monotonic()
        while not self._closed:
            if schedule is not self._schedule:
                schedule = self._schedule
                sessions = schedule.sessions.items()
                scheduler.set_targets(schedule.targets, schedule.gap_s)
                timeouts = {
                    k: timeouts.get(k) or AdaptiveTimeout(x.expected_ms) for k, x in sessions
                }
            scheduler.prioritize(self._priority)
            start, count = time.monotonic(), math.ceil(_ROUND_S / scheduler.gap_s)
            turns = (scheduler.next(start + n * scheduler.gap_s) for n in range(count))
            keys = [key for key in turns if key is not None]

            least_ms = 0.0
            if start - long_timeout_at > _LONG_TIMEOUT_EVERY_S:
                long_timeout_at, least_ms = start, _LONG_TIMEOUT_MS
            # All probes of one call have the same size.
            for size in {schedule.sessions[key].size_bytes for key in keys}:
                own = [key for key in keys if schedule.sessions[key].size_bytes == size]
                self._round(schedule, own, timeouts, least_ms)
            time.sleep(max(start + count * scheduler.gap_s - time.monotonic(), 0))

    def _round(
        self,
        schedule: Schedule,
        keys: Sequence[int],
        timeouts: dict[int, AdaptiveTimeout],
        least_ms: float,
    ) -> None:
        """Probe the sessions with these keys once each, in order, and deliver the results."""
        sessions, gap_s = [schedule.sessions[key] for key in keys], schedule.gap_s
        awaited = [timeouts[key].timeout_ms for key in keys if key not in self._silent]
        timeout_ms = schedule.timeout_ms or max([least_ms, SLACK_MS, *awaited])
        request = agent_pb2.ProbeRequest(
            targets=[target_message(session.flow) for session in sessions],
            count=1,
            gap_ms=1000 * gap_s,
            timeout_ms=timeout_ms,
            size_bytes=sessions[0].size_bytes,
        )
        start, deadline_s = time.monotonic(), 2 * len(keys) * gap_s + timeout_ms / 1000 + _SPARE_S
        reply = self.connection.call(
            "/eldm.agent.v1.Agent/Probe", request.SerializeToString(), deadline_s
        )
        response = agent_pb2.ProbeResponse.FromString(reply)

        results: list[ProbeResult] = [
            (key, start + turn * gap_s, rtt_ms)
            for turn, (key, times) in enumerate(zip(keys, response.times))
            for rtt_ms in times.rtt_ms
        ]
        # The agent does not say which reply was late, so any lost probe may have been that one.
        was_late = response.events.get("late") and not schedule.timeout_ms
        late_ms = min(max(response.slowest_late_ms, timeout_ms), MAX_MS)
        for key, _, rtt_ms in results:
            (self._silent.add if math.isnan(rtt_ms) and not was_late else self._silent.discard)(key)
            if was_late or not math.isnan(rtt_ms):
                timeouts[key].note(late_ms if math.isnan(rtt_ms) else rtt_ms, start)
        kept = [f for f in results if not (was_late and math.isnan(f[2]))]
        self._deliver(Packed.of(kept), response.events)

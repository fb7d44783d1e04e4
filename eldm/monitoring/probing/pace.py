"""How often each flow is probed, and advice for the user if that is too seldom. No I/O."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from eldm.monitoring.probing.sessions import Probing
from eldm.planner.model import Flow, Plan
from eldm.planner.options import PlanOptions

SLOW_S, _ADVISED_S = 2.0, 0.5
"""Advice is given if a flow's probes are further apart than the first, and aims for the second."""


class Intervals(NamedTuple):
    """The shortest time between two probes of a flow that each limit allows, in seconds."""

    plan: float
    """The limit of --gap-ms and --max-share."""
    agents: float
    """The limit of the agents' --max-rate."""
    ioam: float
    """The limit of --max-ioam-rate."""
    period: float
    """The limit of --period-s."""

    @classmethod
    def of(
        cls, plan: Plan, flows: Sequence[Flow], probing: Probing, agents_s: float
    ) -> "Intervals":
        """Return the limits for these flows of a plan. `agents_s` is the agents' limit."""
        readings = sum(len(flow.ports) for flow in flows if flow.stamps) / 2
        period_s = probing.period_s / probing.enough
        return cls(plan.interval_ms / 1000, agents_s, readings / probing.max_ioam_rate, period_s)

    def advice(self, flows: Sequence[Flow], probing: Probing, options: PlanOptions) -> list[str]:
        """Return a note on what to pass, if the network's size makes faults slow to show."""
        if (interval_s := max(self)) <= max(SLOW_S, self.period):
            return []
        busiest = max(Counter(flow.source for flow in flows).values(), default=1)
        rate, flags = _rounded_up(busiest / _ADVISED_S), []
        if options.gap_ms > 1000 / rate:
            flags.append(f"--gap-ms {1000 / rate:g}")
        if options.max_share and self.plan > 1.01 * busiest * options.gap_ms / 1000:
            flags.append("a larger --max-share")
        if self.ioam > _ADVISED_S:
            flags.append(
                f"--max-ioam-rate {_rounded_up(probing.max_ioam_rate * self.ioam / _ADVISED_S)}"
            )
        if self.agents > _ADVISED_S:
            flags.append(f"--max-rate {rate} to the agents")
        return [
            f"each flow is probed only every {interval_s:.1f} s, so a fault can take longer than "
            f"that to show; add monitors, or if the switches can forward that much, pass "
            f"{' and '.join(flags) or 'a smaller --gap-ms'}"
        ]


def _rounded_up(number: float) -> int:
    """Return the next number that is 1, 2, 4 or 5 times a power of ten."""
    power = 10 ** max(math.floor(math.log10(number)), 0)
    return int(next(step * power for step in (1, 2, 4, 5, 10) if step * power >= number))

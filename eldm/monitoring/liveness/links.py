"""The liveness of one link, from LLDP and from probes. No I/O.

Probes override LLDP. A direction that carries probes is up even without LLDP, and one that loses
them is down even if LLDP passes. When LLDP *stops*, the direction is down until a probe crosses it,
because LLDP usually shows a failure sooner.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property

from eldm.monitoring.liveness.dampening import HOLD_S, FlapDampener
from eldm.topologies.model import Hop, Link

FIRST_POLL_S = 1.2
"""The wait for a link's first LLDP frame, which is long enough for a satellite link."""

_OVERDUE_S = 1.25
"""The silence after which LLDP is overdue. A frame is half a second old when it is recorded, so
this is two more sweeps with none.
"""
_RETRY_S = 30.0
"""A failed link that no recovery flow can reach is tried in the plan again after this long."""


class Reachability(Enum):
    """What the latest probes show about one direction of a link."""

    CARRIED = auto()
    BLOCKED = auto()
    TOO_LARGE = auto()
    """The direction loses probes of the usual size, though the smallest get through."""
    SUSPECT = auto()
    """Either this direction is blocked, or another that the same flows cross."""


@dataclass(frozen=True)
class ProbeFindings:
    """What the latest probes show about the directions that they tried to cross."""

    reachabilities: Mapping[Hop, Reachability] = field(default_factory=dict)
    since: float = -math.inf
    """All the probes behind these findings were sent after this time."""
    detoured: frozenset[Hop] = frozenset()
    """The failed directions whose recovery probes come back by another path."""


@dataclass
class Direction:
    """The liveness of one direction of a link."""

    expected: bool = False
    """Whether LLDP is known to cross this direction when it works."""
    down_by_probes: bool = False
    """Whether the last probes failed to show it working. This lapses if none tries it for long."""
    reachability: Reachability | None = None
    """What the latest probes showed, or None if they did not try this direction."""
    heard_at: float = -math.inf
    silence_s: float = 0.0
    """How long the service has listened without receiving LLDP. Its own pauses do not count."""
    judged_at: float = -math.inf

    @property
    def lost(self) -> bool:
        """Whether LLDP has stopped, with no probe to show that the direction still works."""
        return self.expected and self.silence_s >= HOLD_S

    @property
    def overdue(self) -> bool:
        """Whether LLDP is late, or has stopped."""
        return self.expected and self.silence_s > _OVERDUE_S

    @property
    def quiet(self) -> bool:
        """Whether no LLDP arrives, even if none ever did."""
        return self.silence_s >= (FIRST_POLL_S if self.heard_at == -math.inf else HOLD_S)

    def hear(self, age_s: float, now: float) -> None:
        """Record an LLDP frame of this age. The first after a silence clears what probes found."""
        if self.lost or self.heard_at == -math.inf:
            self.down_by_probes, self.reachability = False, None
        self.expected, self.heard_at, self.silence_s = True, now, age_s

    def judge(self, reachability: Reachability | None, since: float, now: float) -> None:
        """Record what probes found. Those that crossed were all sent after `since`."""
        self.reachability = reachability
        if reachability is None:
            self.down_by_probes &= now - self.judged_at < _RETRY_S
            return
        self.down_by_probes, self.judged_at = reachability is not Reachability.CARRIED, now
        if not self.down_by_probes and self.overdue and since > self.heard_at:
            # Probes have crossed since LLDP stopped, so LLDP is no longer expected here.
            self.expected = False


@dataclass
class KnownLink:
    """A link, listed in the network file or found by LLDP."""

    link: Link
    listed: bool
    alive_at: float
    """When the link last showed signs of working."""
    directions: tuple[Direction, Direction] = field(
        default_factory=lambda: (Direction(), Direction())
    )
    receives_lldp: bool = False
    """Whether the service receives LLDP at both ends of the link."""
    dampener: FlapDampener = field(default_factory=FlapDampener)

    @cached_property
    def hops(self) -> dict[Hop, Direction]:
        """The link's two directions by their ends, with the direction from `a` to `b` first."""
        return dict(zip((self.link.ends, self.link.ends[::-1]), self.directions))

    @property
    def failed(self) -> bool:
        """Whether either direction is down, by probes or by LLDP."""
        there, back = self.directions
        return there.down_by_probes or back.down_by_probes or there.lost or back.lost

    @property
    def works(self) -> bool:
        """Whether probes and LLDP cross the link both ways, and it is usable."""
        there, back = self.directions
        carried = there.reachability is back.reachability is Reachability.CARRIED
        return (
            carried and self.dampener.usable and max(there.silence_s, back.silence_s) < FIRST_POLL_S
        )

    def has_sids_of(self, link: Link) -> bool:
        """Say whether a link has this one's SIDs. If not, its probes say nothing of this one."""
        own, other = ({x.ends[0]: x.sid, x.ends[1]: x.reverse_sid} for x in (self.link, link))
        return own == other

    def advance(self, listened_s: float, now: float) -> None:
        """Add `listened_s` to both directions' LLDP silence, and update `alive_at`.

        If the service was not listening, the silence is reset, unless LLDP was recently lost.
        """
        for direction in self.directions:
            if self.receives_lldp:
                direction.silence_s += listened_s
            elif (
                not direction.lost or now - max(direction.heard_at, direction.judged_at) > _RETRY_S
            ):
                direction.silence_s = 0.0
        if not self.failed and any(not x.quiet or x.reachability for x in self.directions):
            self.alive_at = now

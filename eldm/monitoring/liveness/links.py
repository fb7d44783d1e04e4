"""What LLDP and probes have shown of one link. No I/O.

Probes outrank LLDP both ways. A direction that carries probes works, whatever became of its
LLDP, and one that stops them has failed, though LLDP may pass. LLDP that *stops* is only the
quicker witness, and holds until a probe says otherwise.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property

from eldm.monitoring.liveness.dampening import HOLD_S, FlapDampener
from eldm.topologies.model import Hop, Link

FIRST_POLL_S = 1.2
"""Long enough for LLDP to cross a link over a satellite."""

_OVERDUE_S = 1.25
"""A frame is half a second old when it is taken in, so this is two more sweeps with none."""
_RETRY_S = 30.0
"""A link that no trial can reach gets another chance in the plan after this long."""


class Reachability(Enum):
    """What the latest probes found of one direction."""

    CARRIED = auto()
    BLOCKED = auto()
    TOO_LARGE = auto()
    """Blocked, though the smallest probes get through."""
    SUSPECT = auto()
    """Either this direction is blocked, or another that the same flows cross."""


@dataclass(frozen=True)
class ProbeFindings:
    """What the latest probes found of the directions that they tried."""

    reachabilities: Mapping[Hop, Reachability] = field(default_factory=dict)
    since: float = -math.inf
    """No probe on which those rest was sent before this."""
    detoured: frozenset[Hop] = frozenset()
    """The failed directions whose trials come back another way."""


@dataclass
class Direction:
    """One direction of a link."""

    expected: bool = False
    """Whether LLDP is known to cross it when it works."""
    down_by_probes: bool = False
    """Whether probes have failed on it, and none has crossed it since."""
    reachability: Reachability | None = None
    """From the latest probes."""
    heard_at: float = -math.inf
    silence_s: float = 0.0
    """For how long we have listened in vain. Our own pauses do not count."""
    judged_at: float = -math.inf

    @property
    def lost(self) -> bool:
        """Whether its LLDP has stopped, with no probe to say that it still works."""
        return self.expected and self.silence_s >= HOLD_S

    @property
    def overdue(self) -> bool:
        """Whether its LLDP is late, or has stopped."""
        return self.expected and self.silence_s > _OVERDUE_S

    @property
    def quiet(self) -> bool:
        """Whether no LLDP arrives, expected or not."""
        return self.silence_s >= (FIRST_POLL_S if self.heard_at == -math.inf else HOLD_S)

    def hear(self, age_s: float, now: float) -> None:
        """Take in a frame sent that long ago. After a silence, it earns the link a new chance."""
        if self.lost or self.heard_at == -math.inf:
            self.down_by_probes, self.reachability = False, None
        self.expected, self.heard_at, self.silence_s = True, now, age_s

    def judge(self, reachability: Reachability | None, since: float, now: float) -> None:
        """Take in what probes found, of which none that crossed was sent before `since`."""
        self.reachability = reachability
        if reachability is None:
            self.down_by_probes &= now - self.judged_at < _RETRY_S
            return
        self.down_by_probes, self.judged_at = reachability is not Reachability.CARRIED, now
        if not self.down_by_probes and self.overdue and since > self.heard_at:
            self.expected = False  # it has outlived the frames that went missing


@dataclass
class KnownLink:
    """A link, listed in the network file or found by LLDP."""

    link: Link
    listed: bool
    alive_at: float
    directions: tuple[Direction, Direction] = field(
        default_factory=lambda: (Direction(), Direction())
    )
    receives_lldp: bool = False
    """Whether we listen at both its ends."""
    dampener: FlapDampener = field(default_factory=FlapDampener)

    @cached_property
    def hops(self) -> dict[Hop, Direction]:
        """Its directions, the link's own first."""
        return dict(zip((self.link.ends, self.link.ends[::-1]), self.directions))

    @property
    def failed(self) -> bool:
        """Whether either direction has."""
        there, back = self.directions
        return there.down_by_probes or back.down_by_probes or there.lost or back.lost

    @property
    def works(self) -> bool:
        """Whether probes cross it both ways, and there is nothing to say about it."""
        there, back = self.directions
        carried = there.reachability is back.reachability is Reachability.CARRIED
        return (
            carried and self.dampener.usable and max(there.silence_s, back.silence_s) < FIRST_POLL_S
        )

    def has_sids_of(self, link: Link) -> bool:
        """If not, what probes found of that link says nothing of this one."""
        own, other = ({x.ends[0]: x.sid, x.ends[1]: x.reverse_sid} for x in (self.link, link))
        return own == other

    def advance(self, listened_s: float, now: float) -> None:
        """Let time pass."""
        for direction in self.directions:
            if self.receives_lldp:
                direction.silence_s += listened_s
            elif (
                not direction.lost or now - max(direction.heard_at, direction.judged_at) > _RETRY_S
            ):
                direction.silence_s = 0.0
        if not self.failed and any(not x.quiet or x.reachability for x in self.directions):
            self.alive_at = now

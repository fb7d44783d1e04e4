"""The state machine that decides whether each direction of a link is up. No I/O.

Its inputs are LLDP, the detector's outages, and the recovery flows over links that have failed.
None of those decides alone. `KnownLink.step` combines them:

    UP --probes or LLDP stop--> DOWN, or MAYBE_DOWN if the direction is not known
    DOWN <--some recovery probes pass, or none do--> LOSSY or MAYBE_LOSSY
    any of those --recovery probes pass--> HELD --it stays up--> UP
    any of those --nothing can test it--> UNVERIFIED

Probes override LLDP. A direction that carries probes is up even without LLDP, and one that loses
them is down even if LLDP passes. When LLDP *stops*, the direction is down until a probe crosses it,
because LLDP usually shows a failure sooner.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

from eldm.monitoring.liveness.dampening import FLAP_WINDOW_S, HOLD_S, FlapDampener
from eldm.topologies.model import Hop, Link

FIRST_POLL_S = 1.2
"""The wait for a link's first LLDP frame, which is long enough for a satellite link."""

_OVERDUE_S = 1.25
"""The silence after which LLDP is overdue. A frame is half a second old when it is recorded, so
this is two more sweeps with none.
"""
_FINDING_S = 7.0
"""A failure that probes found stands this long with no others. A recovery flow's first timeout is
5 s."""
_FINDING_INTERVALS = 60
"""It stands this many probing intervals if that is longer. A large plan is slow to replace."""
_RETRY_S = 30.0
"""A failed link that no recovery flow can reach is tried in the plan again after this long."""
_TOGETHER_S = 1.0
"""The two directions of a mended link are found to work within this time of each other."""


class Reachability(Enum):
    """What the latest probes show about one direction of a link."""

    CARRIED = auto()
    BLOCKED = auto()
    TOO_LARGE = auto()
    """The direction loses probes of the usual size, though the smallest get through."""
    SUSPECT = auto()
    """Either this direction is blocked, or another that the same flows cross."""
    LOSSY = auto()
    """Some recovery probes cross the direction, and too few for it to be used again."""
    LOSSY_EITHER_WAY = auto()
    """Those probes cross both directions of the link, so either may be losing them."""
    UNCONFIRMED = auto()
    """A recovery probe has crossed the direction, which does not yet show that it works."""


class State(Enum):
    """The liveness of one direction of a link."""

    UP = auto()
    DOWN = auto()
    MAYBE_DOWN = auto()
    """This direction is down, or else another that the same probes cross."""
    LOSSY = auto()
    MAYBE_LOSSY = auto()
    HELD = auto()
    """The direction works again, and flap dampening keeps it out of the plan."""
    UNVERIFIED = auto()
    """The direction is new or has failed, and nothing shows now whether it works."""


class Loss(NamedTuple):
    """The share of recovery probes that a link loses, and an upper bound on it."""

    ratio: float
    high: float


class Failure(NamedTuple):
    """A state in which a direction does not work, and the evidence for it as a note."""

    state: State
    note: str


@dataclass(frozen=True)
class ProbeFindings:
    """What the latest probes show about the directions that they tried to cross."""

    reachabilities: Mapping[Hop, Reachability] = field(default_factory=dict)
    since: float = -math.inf
    """All the probes behind these findings were sent after this time."""
    detoured: frozenset[Hop] = frozenset()
    """The failed directions whose recovery probes come back by another path."""
    losses: Mapping[Hop, Loss] = field(default_factory=dict)
    """The loss of each direction that recovery probes found to be lossy."""
    interval_s: float = 0.0
    """The time between two probes of a flow."""

    @property
    def stand_from(self) -> float:
        """The time before which a failure that no probe has confirmed since is in doubt."""
        return self.since - min(max(_FINDING_S, _FINDING_INTERVALS * self.interval_s), _RETRY_S)


@dataclass(slots=True)
class Direction:
    """The state of one direction of a link, and the evidence that it rests on."""

    state: State = State.UP
    failure: Failure | None = None
    """The present failure, or the last one if the state is not a failure."""
    failed_at: float = -math.inf
    """When the direction was last known not to work."""
    expected: bool = False
    """Whether LLDP is known to cross this direction when it works."""
    heard_at: float = -math.inf
    silence_s: float = 0.0
    """How long the service has listened without receiving LLDP. Its own pauses do not count."""
    reachability: Reachability | None = None
    """What the latest probes showed, or None if they did not try this direction."""
    loss: Loss | None = None
    needs_proof: bool = False
    """Whether probes have yet to show it working. This lapses if none tries it for long."""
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

    def require_proof(self, now: float) -> None:
        """Keep the direction out of use until probes or LLDP show that it works."""
        self.state, self.needs_proof, self.judged_at = State.UNVERIFIED, True, now

    def hear(self, age_s: float, now: float) -> None:
        """Record an LLDP frame of this age. The first after a silence is proof, failing probes."""
        if (self.lost or self.heard_at == -math.inf) and self.reachability is None:
            self.needs_proof = False
        self.expected, self.heard_at, self.silence_s = True, now, age_s

    def judge(self, found: Reachability | None, findings: ProbeFindings, now: float) -> None:
        """Record what probes found about this direction, as one of the `findings`."""
        is_vaguer = found is Reachability.SUSPECT and self.reachability is Reachability.BLOCKED
        is_fresh = self.needs_proof and self.judged_at > findings.stand_from
        if (found is None or is_vaguer) and is_fresh:
            return
        self.reachability = found
        if found is None:
            self.needs_proof &= now - self.judged_at < _RETRY_S
            return
        self.needs_proof, self.judged_at = found is not Reachability.CARRIED, now
        if not self.needs_proof and self.overdue and findings.since > self.heard_at:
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
    is_withdrawn: bool = False
    """Whether the IGP has stopped advertising the link. It is then down, whatever probes show."""

    @cached_property
    def hops(self) -> dict[Hop, Direction]:
        """The link's two directions by their ends, with the direction from `a` to `b` first."""
        return dict(zip((self.link.ends, self.link.ends[::-1]), self.directions))

    @property
    def failed(self) -> bool:
        """Whether either direction lacks proof that it works, or the link is withdrawn."""
        there, back = self.directions
        return there.needs_proof or back.needs_proof or there.lost or back.lost or self.is_withdrawn

    @property
    def works(self) -> bool:
        """Whether probes and LLDP cross the link both ways, and it is usable."""
        there, back = self.directions
        carried = there.reachability is back.reachability is Reachability.CARRIED
        return (
            carried and self.dampener.usable and max(there.silence_s, back.silence_s) < FIRST_POLL_S
        )

    @property
    def is_steady(self) -> bool:
        """Whether the link is in use, and only new evidence could change that."""
        if not (self.listed and self.dampener.usable) or self.receives_lldp or self.is_withdrawn:
            return False
        return not any(x.expected or x.needs_proof or x.silence_s for x in self.directions)

    def hears(self, direction: Direction) -> bool:
        """Say whether LLDP is arriving over one of the link's directions."""
        return self.receives_lldp and direction.expected and not direction.overdue

    def step(self, now: float) -> None:
        """Move both directions to the states that the evidence now gives them."""
        there, back = self.directions
        self.dampener.update(not self.failed, now)
        if self.dampener.usable:
            there.state = back.state = State.UP
            return
        failures = self._failure(there, back), self._failure(back, there)
        for own, failure in zip(self.directions, failures):
            if failure:
                own.state, own.failure, own.failed_at = failure.state, failure, now
        recent_s = FLAP_WINDOW_S if self.dampener.is_flapping else _TOGETHER_S
        since = max(there.failed_at, back.failed_at) - recent_s
        for own in (x for x, failure in zip(self.directions, failures) if not failure):
            if own.needs_proof or own.lost:
                own.state = State.UNVERIFIED
            else:
                own.state = State.HELD if own.failed_at > since else State.UP

    def _failure(self, own: Direction, other: Direction) -> Failure | None:
        """Return the failure that the evidence shows in one direction, if it shows any."""
        found = own.reachability
        if self.is_withdrawn:
            return Failure(State.DOWN, "the IGP has withdrawn it")
        if found is Reachability.TOO_LARGE:
            note = "small probes cross it, and those of --probe-bytes do not: check its MTU"
            return Failure(State.DOWN, note)
        if found in (Reachability.LOSSY, Reachability.LOSSY_EITHER_WAY):
            state = State.LOSSY if found is Reachability.LOSSY else State.MAYBE_LOSSY
            return Failure(state, "it loses too many probes for its delay to be measured")
        if found is Reachability.UNCONFIRMED and own.failure and own.state is not State.UP:
            return own.failure
        if own.lost and self.receives_lldp:
            return Failure(State.DOWN, "no LLDP arrives")
        if found is Reachability.BLOCKED and self.hears(own):
            return Failure(State.DOWN, "LLDP arrives, but no probe returns in time")
        if found is Reachability.BLOCKED:
            return Failure(State.DOWN, "no probe crosses it")
        if found is Reachability.SUSPECT and not (other.overdue and self.hears(own)):
            note = "no probe returns over it, in this direction or the other"
            return Failure(State.MAYBE_DOWN, note)
        return None

    def has_segments_of(self, link: Link) -> bool:
        """Say whether a link has this one's SIDs and labels, so that its probes count for it."""
        return self.link.segments == link.segments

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

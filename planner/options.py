"""The planner's options, with their defaults and their validation."""

from dataclasses import dataclass
from enum import Enum
from importlib import import_module
from typing import TYPE_CHECKING, Literal, cast

from eldm.common.errors import InputError, quoted
from eldm.common.values import as_integer, as_number, as_prefix, require_number_fields
from eldm.planner.steering.segments import MAX_SEGMENTS
from eldm.planner.tables import NO_TABLE

if TYPE_CHECKING:
    from eldm.planner.steering.base import SteeringMethod

ALGORITHMS = ("basis", "pfs", "ilp")
STOPPING_RULES = ("rank", "all", "covered")
DEFAULT_HELPERS = "198.18.0.0/16"
DEFAULT_SIDS = "5f00:e1d::/32"
"""The default prefix of SIDs. RFC 9602 sets 5f00::/16 aside for them; the Internet does not route
it.
"""
DEFAULT_MTU = 1500
DEFAULT_GAP_MS = 2.5
PAPER_TOS = tuple(range(4, 256, 4))
"""The ToS values that the paper's method uses: every DSCP but 0, with the ECN bits clear."""
BEST_EFFORT_TOS = (0,)
SMALLEST_PROBE_BYTES = 20 + 8 + 16
"""The smallest probe: an IPv4 header, an ICMP header, and the payload that identifies the probe."""
LARGEST_PROBE_BYTES = 9216
"""The largest probe, which is the usual limit of jumbo frames."""


class Steering(str, Enum):
    """How probes are made to follow their paths."""

    TOS = "tos"
    SRV6 = "srv6"
    MPLS = "mpls"

    @property
    def method(self) -> "SteeringMethod":
        """The implementation, which is `METHOD` in the module planner/steering/<value>.py."""
        return cast("SteeringMethod", import_module(f"eldm.planner.steering.{self.value}").METHOD)


def p4_steerings() -> list[Steering]:
    """Return the steering methods that P4 switches can carry out. Each has a table of its own."""
    return [steering for steering in Steering if steering.method.table is not NO_TABLE]


STEERINGS = tuple(steering.value for steering in Steering)


@dataclass(frozen=True, kw_only=True)
class PlanOptions:
    """The options of `make_plan`. They match the flags of `eldm plan`; see docs/planning.md.

    Attributes:
        monitors: The switches that have a monitor host. Empty means those of the topology, or else
            that the planner places them.
        place: How many monitors to place, or "fewest" for the fewest that `max_length` allows.
        candidates: The switches on which monitors may be placed. Empty means all.
        algorithm: "basis" (fewest and shortest loops), or the paper's "pfs" or "ilp".
        max_length: The most hops that a flow may have.
        targets: The links to measure, each as the names of its two switches. "NAME:PORT" or
            "NAME:INTERFACE" picks among parallel links. Empty means all.
        min_flows: The least number of flows that cross each direction of each link.
        max_share: The largest fraction of any link's capacity that probes may use.
        table_size: The most table entries that ELDM may use on one switch.
        host_to_host: Whether a flow may be answered by a second monitor.
        stop: When "pfs" stops: at full "rank", after "all" cycles, or once links are "covered".
        time_limit_s: The most time that "ilp" may take.
        flow_count: The exact number of flows that "ilp" must choose.
        gap_ms: The time between one probe of a monitor and its next.
        tos: The ToS values that flows may use.
        helpers: The IPv4 prefix of the unused addresses that pings are sent to.
        probe_bytes: The size of each probe's IP packet.
        steering: "tos", "srv6" or "mpls".
        max_segments: The longest SRv6 segment list, or MPLS label stack, that the devices accept.
        mtu: The largest packet that an SRv6 probe may be.
        sids: The IPv6 prefix from which the SIDs of P4 switches are taken.

    Raises:
        InputError: An option is out of range, or two options conflict.
    """

    monitors: tuple[str, ...] = ()
    place: int | Literal["fewest"] | None = None
    candidates: tuple[str, ...] = ()
    algorithm: str = "basis"
    max_length: int | None = None
    targets: tuple[tuple[str, str], ...] = ()
    min_flows: int = 1
    max_share: float | None = None
    table_size: int | None = None
    host_to_host: bool = False
    stop: str = "rank"
    time_limit_s: float = 30.0
    flow_count: int | None = None
    gap_ms: float = DEFAULT_GAP_MS
    tos: tuple[int, ...] = PAPER_TOS
    helpers: str = DEFAULT_HELPERS
    probe_bytes: int = SMALLEST_PROBE_BYTES
    steering: str = Steering.TOS.value
    max_segments: int = MAX_SEGMENTS
    mtu: int = DEFAULT_MTU
    sids: str = DEFAULT_SIDS

    def __post_init__(self) -> None:
        require_number_fields(self)
        for flag, choice, choices in (
            ("--algorithm", self.algorithm, ALGORITHMS),
            ("--stop", self.stop, STOPPING_RULES),
            ("--steering", self.steering, STEERINGS),
        ):
            if choice not in choices:
                raise InputError(f"{flag} is one of {', '.join(choices)}, not {quoted(choice)}")
        for flag, count, least in (
            ("--place", None if self.place == "fewest" else self.place, 1),
            ("--max-length", self.max_length, 2),
            ("--min-flows", self.min_flows, 1),
            ("--table-size", self.table_size, 1),
            ("--flow-count", self.flow_count, 1),
        ):
            if count is not None:
                as_integer(count, flag, least, 1000 if flag == "--min-flows" else 10**9)
        if self.max_share is not None:
            as_number(self.max_share, "--max-share (a fraction of capacity)", 1e-12, 1)
        as_number(self.time_limit_s, "--time-limit-s", 0.01)
        as_number(self.gap_ms, "--gap-ms", 0.01, 60_000)
        as_integer(self.probe_bytes, "--probe-bytes", SMALLEST_PROBE_BYTES, LARGEST_PROBE_BYTES)
        as_prefix(self.helpers, "--helpers")
        self._check_tags()
        self._check_combination()
        self._check_steering()

    @property
    def method(self) -> "SteeringMethod":
        """The implementation of the chosen steering method."""
        return Steering(self.steering).method

    def _check_steering(self) -> None:
        for name in (name for steering in Steering for name in steering.method.own_options):
            is_given = getattr(self, name) != getattr(PlanOptions, name)
            if is_given and name not in self.method.own_options:
                users = " or ".join(x.value for x in Steering if name in x.method.own_options)
                raise InputError(f"--{name.replace('_', '-')} applies to --steering {users}")
        self.method.check_options(self)

    def _check_tags(self) -> None:
        if not self.tos:
            raise InputError("--tos needs at least one value")
        for tos in self.tos:
            if as_integer(tos, "--tos", 0, 255) % 4:
                raise InputError(
                    f"--tos {tos} sets the ECN bits, which switches may rewrite; use multiples of 4"
                )

    def _check_combination(self) -> None:
        if isinstance(self.monitors, str) or isinstance(self.candidates, str):
            raise InputError("monitors and candidates are tuples of names, such as ('s1',)")
        if any(isinstance(pair, str) or len(pair) != 2 for pair in self.targets):
            raise InputError("targets are pairs of names, such as (('s1', 's2'),)")
        if isinstance(self.place, str | float) and self.place != "fewest":
            raise InputError(f"--place is a whole number or 'fewest', not {quoted(self.place)}")
        if self.monitors and (self.place is not None or self.candidates):
            raise InputError("--monitors names the monitors, so leave out --place and --candidates")
        if self.place == "fewest" and self.max_length is None:
            raise InputError("--place fewest needs --max-length")
        if self.stop != "rank" and self.algorithm != "pfs":
            raise InputError("--stop applies to --algorithm pfs")
        if self.flow_count is not None and self.algorithm != "ilp":
            raise InputError("--flow-count applies to --algorithm ilp")

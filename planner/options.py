"""What a user can ask of the planner."""

from dataclasses import dataclass
from enum import Enum
from typing import Literal

from eldm.common.errors import InputError, quoted
from eldm.common.values import (
    as_integer,
    as_ipv6_prefix,
    as_number,
    as_prefix,
    require_number_fields,
)
from eldm.planner.steering.segments import LONGEST_PREFIX, MAX_SEGMENTS

ALGORITHMS = ("basis", "pfs", "ilp")
STOPPING_RULES = ("rank", "all", "covered")
DEFAULT_HELPERS = "198.18.0.0/16"
DEFAULT_SIDS = "5f00:e1d::/32"
"""Within the block that RFC 9602 sets aside for SIDs, which the Internet does not route."""
DEFAULT_MTU = 1500
DEFAULT_GAP_MS = 2.5
PAPER_TOS = tuple(range(4, 256, 4))
"""Every DSCP but 0, with the ECN bits clear."""
BEST_EFFORT_TOS = (0,)
SMALLEST_PROBE_BYTES = 20 + 8 + 16
"""IPv4, ICMP, and the payload by which the agent knows a reply."""
LARGEST_PROBE_BYTES = 9216
"""The usual limit of jumbo frames."""
_MIN_MTU, _MIN_SEGMENTS = 256, 4
"""Enough for a tour of one link: two hops, the monitor's port, and the monitor."""


class Steering(str, Enum):
    """How probes are made to follow their paths."""

    TOS = "tos"
    SRV6 = "srv6"


STEERINGS = tuple(steering.value for steering in Steering)


def as_sid_prefix(value: object, what: str) -> str:
    """An IPv6 prefix with room for SIDs."""
    prefix = as_ipv6_prefix(value, what)
    if not 0 < prefix.prefixlen <= LONGEST_PREFIX:
        raise InputError(f"{what} must be 1 to {LONGEST_PREFIX} bits long, not {prefix.prefixlen}")
    return str(prefix)


@dataclass(frozen=True, kw_only=True)
class PlanOptions:
    """The options of `eldm plan`, under the same names. See docs/planning.md."""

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

    def _check_steering(self) -> None:
        as_integer(self.max_segments, "--max-segments", _MIN_SEGMENTS, MAX_SEGMENTS)
        as_integer(self.mtu, "--mtu", _MIN_MTU, LARGEST_PROBE_BYTES)
        as_sid_prefix(self.sids, "--sids")
        own = {
            Steering.TOS: ("algorithm", "host_to_host", "min_flows", "table_size", "helpers"),
            Steering.SRV6: ("max_segments", "mtu", "sids"),
        }
        for steering, names in own.items():
            for name in names if steering != self.steering else ():
                if getattr(self, name) != getattr(PlanOptions, name):
                    flag = f"--{name.replace('_', '-')}"
                    raise InputError(f"{flag} applies to --steering {steering.value}")
        if self.steering == Steering.SRV6:
            if len(self.tos) > 1 and self.tos != PAPER_TOS:
                raise InputError("with --steering srv6, --tos is the one class of all probes")
            if self.probe_bytes > self.mtu:
                raise InputError(f"--probe-bytes is above the --mtu of {self.mtu:,}")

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

"""The names that files give to a link's ends, ports, figures and description."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import lru_cache

from eldm.common.errors import InputError, quoted
from eldm.common.tabular.units import LENGTH, RATE, TIME, squashed


class Role(Enum):
    """The property of a link that a column or an attribute gives."""

    FROM = "from"
    TO = "to"
    FROM_PORT = "from_port"
    TO_PORT = "to_port"
    DELAY = "delay_ms"
    REVERSE_DELAY = "reverse_delay_ms"
    CAPACITY = "capacity_mbps"
    DISTANCE = "distance_km"


MEASURES = {Role.DELAY: TIME, Role.REVERSE_DELAY: TIME, Role.CAPACITY: RATE, Role.DISTANCE: LENGTH}

# Where a file has two names for one thing, the one that comes first here is read.
_SIDES = {
    "from": ("to",),
    "source": ("target", "destination"),
    "src": ("dst", "dest", "tgt"),
    "origin": (),
    "start": ("end",),
    "local": ("remote", "peer", "neighbor", "neighbour"),
    "left": ("right",),
    "tail": ("head",),
}
_LETTERS = {"a": ("b", "z"), "1": ("2",), "sidea": ("sideb",)}
"""Words that name an end only together with a noun, since a switch itself may be called 'a'."""
_NODES = ("node", "switch", "sw", "device", "router", "site", "endpoint", "end", "side", "host")
_NAMES = ("", "name", "id")
_PORTS = ("port", "portno", "portnum", "portnumber", "portid")
_PORT_NAMES = ("portname", "intfname", "ifname")
_INTERFACES = ("interface", "intf", "iface", "int", "if", "intrfce", "termination", *_PORT_NAMES)
_DELAYS = ("delay", "latency", "propagationdelay", "propdelay", "onewaydelay", "owd")
_CAPACITIES = ("capacity", "bandwidth", "bw", "speed", "rate", "datarate", "bitrate")
_DISTANCES = ("distance", "dist")
_DESCRIPTIONS = ("description", "descr", "desc", "circuitid", "circuit", "ifalias", "label")
_FORWARD = ("", "link", "forward", "fwd", "ab")
_REVERSE = ("reverse", "rev", "return", "backward", "back", "bwd", "ba")


def _joined(firsts: Iterable[str], seconds: Sequence[str]) -> list[str]:
    """Return every concatenation of a first and a second word, in both orders."""
    return [word for a in firsts for b in seconds for word in (a + b, b + a)]


def _ends_and_ports(side: int) -> tuple[list[str], list[str]]:
    """Return the headings that name one end of a link, and those that name its port."""

    def of(pairs: dict[str, tuple[str, ...]]) -> list[str]:
        return [word for seconds in pairs.values() for word in seconds] if side else list(pairs)

    words, letters = of(_SIDES), of(_LETTERS)
    nouns = [noun + name for noun in _NODES for name in _NAMES]
    ends = [*words, *_joined(words, _NAMES[1:]), *_joined([*words, *letters], nouns)]
    ends += ["v"] if side else ["u", "hostname", "device"]
    owners = [*words, *letters, *_joined([*words, *letters], _NODES)]
    ports = [*_joined(owners, _PORTS), "dport" if side else "sport"]
    return ends, [*ports, *_joined(owners, _INTERFACES)]


def _ranked(words: dict[Role, list[str]]) -> dict[str, tuple[Role, int]]:
    found: dict[str, tuple[Role, int]] = {}
    for role, spellings in words.items():
        for rank, word in enumerate(spellings):
            found.setdefault(word, (role, rank))
    return found


(_FROM, _FROM_PORT), (_TO, _TO_PORT) = _ends_and_ports(0), _ends_and_ports(1)
_WORDS = _ranked(
    {Role.FROM: _FROM, Role.TO: _TO, Role.FROM_PORT: _FROM_PORT, Role.TO_PORT: _TO_PORT}
)
_STEMS = _ranked(
    {
        Role.DELAY: _joined(_FORWARD, _DELAYS),
        Role.REVERSE_DELAY: _joined(_REVERSE, _DELAYS),
        Role.CAPACITY: _joined(("", "link"), _CAPACITIES),
        Role.DISTANCE: _joined(("", "link"), _DISTANCES),
    }
)
_DESCRIPTION_RANKS = {
    word: rank for rank, stem in enumerate(_DESCRIPTIONS) for word in _joined(("", "link"), [stem])
}
_UNIT_WORDS = ("unit", "units")
_LONGEST_STEM = max(map(len, _STEMS))


@dataclass(frozen=True)
class Term:
    """The meaning of a heading. A lower `rank` wins, and `factor` converts its unit."""

    role: Role
    rank: int
    factor: float | None = None
    is_unit: bool = False
    """Whether the column holds the units of the role's numbers, and not the numbers."""


@lru_cache(maxsize=4096)
def term(heading: str) -> Term | None:
    """Return the meaning of a column's or an attribute's name, or None if it is unknown."""
    word = squashed(heading)
    if word in _WORDS:
        return Term(*_WORDS[word])
    if word == "linkspeedraw":  # This is the Topology Zoo's name for a capacity in bit/s.
        return Term(Role.CAPACITY, len(_STEMS), RATE.factors["bps"])
    for cut in range(min(len(word), _LONGEST_STEM), 0, -1):
        if word[:cut] in _STEMS:
            (role, rank), rest = _STEMS[word[:cut]], word[cut:]
            if not rest or rest in _UNIT_WORDS:
                return Term(role, rank, is_unit=bool(rest))
            if factor := MEASURES[role].factor_in(heading, rest):
                return Term(role, rank, factor)
    for ending in filter(word.endswith, _REVERSE if len(word) < 2 * _LONGEST_STEM else ()):
        if (before := term(word.removesuffix(ending))) and before.role == Role.DELAY:
            return replace(before, role=Role.REVERSE_DELAY)  # as in delay_ms_reverse
    if word.startswith("length") and (factor := LENGTH.factor_in(heading, word[len("length") :])):
        # A length with no unit may belong to a drawing, and is not read.
        return Term(Role.DISTANCE, len(_STEMS), factor)
    return None


class Layout:
    """Finds the column or attribute for each role. `at` has its position, and `factor` its unit."""

    def __init__(self, headings: Sequence[str]) -> None:
        self.headings = headings
        self.at: dict[Role, int] = {}
        self.factor: dict[Role, float | None] = {}
        self.unit_at: dict[Role, int] = {}
        self.loose_units: list[int] = []
        """The columns that are called just 'unit', and so may belong to any figure."""
        self.interfaces_at: dict[Role, int] = {}
        """For each port, the column that may name its interface beside the one for its number."""
        words = enumerate(map(squashed, headings))
        described = [(_DESCRIPTION_RANKS[x], at) for at, x in words if x in _DESCRIPTION_RANKS]
        self.description_at = min(described)[1] if described else None
        claims = defaultdict(list)
        for at, found in self._terms():
            if found.is_unit:
                self.unit_at[found.role] = at
            else:
                claims[found.role].append((found.factor is None, found.rank, at, found.factor))
        for role, rivals in claims.items():
            best, *others = sorted(rivals)
            if others and others[0][:2] == best[:2]:
                both = f"{quoted(headings[best[2]])} and {quoted(headings[others[0][2]])}"
                raise InputError(f"two columns give '{role.value}': {both}")
            self.at[role], self.factor[role] = best[2:]
            if others and role in (Role.FROM_PORT, Role.TO_PORT):
                self.interfaces_at[role] = others[0][2]
        for role, at in list(self.unit_at.items()):
            if role == Role.DELAY and Role.REVERSE_DELAY in self.at:
                self.unit_at.setdefault(Role.REVERSE_DELAY, at)
            if role not in self.at or squashed(headings[self.at[role]]) == "linkspeedraw":
                del self.unit_at[role]
        if MEASURES.keys().isdisjoint(self.at):
            self.loose_units = []
        self.used = {*self.at.values(), *self.unit_at.values(), *self.loose_units}
        self.used |= {*self.interfaces_at.values(), *(at for _, at in sorted(described)[:1])}

    def _terms(self) -> Iterator[tuple[int, Term]]:
        terms: list[Term | None] = [term(heading) for heading in self.headings]
        # Pandas saves a second "Port" as "Port.1".
        words = [squashed(heading.removesuffix(".1")) for heading in self.headings]
        self.loose_units = [at for at, word in enumerate(words) if word in _UNIT_WORDS]
        # In "Device A, Port, Device B, Port", each port is that of the end before it.
        bare = [at for at, word in enumerate(words) if word in (*_PORTS, *_INTERFACES)]
        ends = [before.role if at and (before := terms[at - 1]) else None for at in bare]
        paired = len(bare) == 2 and set(ends) == {Role.FROM, Role.TO}
        for at, end in zip(bare, ends):
            role = Role.FROM_PORT if end == Role.FROM else Role.TO_PORT
            terms[at] = Term(role, len(_WORDS)) if paired else None
        return ((at, found) for at, found in enumerate(terms) if found)

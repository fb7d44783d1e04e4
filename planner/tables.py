"""P4 tables and their entries as plain values, which the controller turns into P4Runtime."""

import ipaddress
from dataclasses import dataclass, field
from functools import lru_cache

Match = int | tuple[int, int]
"""The value of one match field: an exact value, or a prefix and its length."""


@dataclass(frozen=True)
class Table:
    """A table that ELDM writes, described by its names in the P4 program."""

    name: str
    keys: tuple[str, ...]
    actions: tuple[tuple[str, tuple[str, ...]], ...]
    """Each action's name, with the names of its parameters."""
    mark: bytes
    """The metadata that ELDM puts on its entries, to tell them from other controllers'."""
    beside: tuple["Table", ...] = ()
    """Tables that are read and written together with this one. An entry's action picks one."""
    conflict: str = "hold keys that ELDM needs; delete them"
    """What to tell the user if foreign entries are in the way. It may name `{flows}`."""
    substitutes: tuple[tuple[str, str], ...] = ()
    """Each action that a program from an earlier release lacks, and the one to use in its place.

    The substitute takes the first of the action's arguments.
    """


NO_TABLE = Table("", (), (), b"")
"""The table of a steering method that only routers carry out."""


@dataclass(frozen=True)
class Entry:
    """One table entry. Two entries are equal if their key, action and arguments are."""

    key: tuple[Match, ...]
    action: str
    arguments: tuple[int, ...]
    flow: str | None = field(default=None, compare=False)
    """The id of the flow that needs this entry, if entries are per flow."""
    owned: bool = field(default=True, compare=False)
    """Whether the entry carries ELDM's mark."""
    packets: int | None = field(default=None, compare=False)
    """The entry's packet counter, if that was read."""
    port: int | None = field(default=None, compare=False)
    """The port that needs this entry, if entries are per port."""


@lru_cache(maxsize=4096)
def address_value(address: str) -> int:
    """Convert an IPv4 address to the number that a table entry holds."""
    return int(ipaddress.IPv4Address(address))


def mac_value(mac: str) -> int:
    """Convert an Ethernet address to the number that a table entry holds."""
    return int(mac.replace(":", ""), 16)

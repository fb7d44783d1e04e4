"""Match-action tables: exact keys, and at most one longest-prefix key."""

from dataclasses import dataclass
from typing import Any


@dataclass
class Row:
    """A table entry with its counters. `message` is the P4Runtime entry that wrote it."""

    action: int
    arguments: tuple[int, ...]
    message: Any = None
    packets: int = 0
    octets: int = 0


Key = tuple[tuple[int, ...], int]
"""The key's values, and how many low bits of the prefix field are ignored."""


class Table:
    """A match-action table. One thread may look up while another writes: each step is atomic."""

    def __init__(self, spec: dict[str, Any], default: Row) -> None:
        self.size: int = spec["max_size"]
        self.action_ids: dict[str, int] = dict(zip(spec["actions"], spec["action_ids"]))
        self.key_names = [key.get("name", ".".join(key["target"])) for key in spec["key"]]
        kinds = [key["match_type"] for key in spec["key"]]
        self._prefix = kinds.index("lpm") if "lpm" in kinds else 0
        self.default = self.initial_default = default
        self.rows: dict[Key, Row] = {}
        self._ignored_bits: tuple[int, ...] = ()

    def insert(self, key: Key, row: Row) -> None:
        """Add or replace a row."""
        self.rows[key] = row
        self._ignored_bits = tuple(sorted({*self._ignored_bits, key[1]}))

    def lookup(self, values: tuple[int, ...], length: int) -> Row | None:
        """Return the row with the longest match, and count a packet of this length on it."""
        for bits in self._ignored_bits:
            if bits:
                at = self._prefix
                values = (*values[:at], values[at] >> bits << bits, *values[at + 1 :])
            if row := self.rows.get((values, bits)):
                row.packets += 1
                row.octets += length
                return row
        return None

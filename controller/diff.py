"""Compares a table's entries with the wanted ones. No I/O."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from eldm.planner.tables import Entry


@dataclass(frozen=True)
class Difference:
    """How one switch's table differs from the wanted entries. An `error` may leave that open."""

    correct: tuple[Entry, ...] = ()
    missing: tuple[Entry, ...] = ()
    wrong: tuple[Entry, ...] = ()
    """Wanted entries whose key one of ELDM's entries has, with another action."""
    stale: tuple[Entry, ...] = ()
    """ELDM's entries that are no longer wanted."""
    blocked: tuple[Entry, ...] = ()
    """Wanted entries whose key another controller's entry has, with another action."""
    conflict: str = ""
    """What to tell the user about blocked entries. It is the table's `conflict`."""
    foreign: int = 0
    capacity: int = 0
    needs_pipeline: bool = False
    error: str | None = None
    unsuitable: bool = False
    """Whether the error is that the switch's program lacks the table."""

    @property
    def updates(self) -> int:
        """The number of writes that would put the table right."""
        return len(self.missing) + len(self.wrong) + len(self.stale)

    @property
    def peak(self) -> int:
        """The number of entries in the table after the new ones are added and before the old ones
        go.
        """
        ours = sum(entry.owned for entry in self.correct)
        return self.foreign + ours + self.updates


def compare(wanted: Sequence[Entry], installed: Sequence[Entry], capacity: int) -> Difference:
    """Classify the wanted and the installed entries of a table that holds `capacity` entries."""
    found = {entry.key: entry for entry in installed}
    correct, missing, wrong, blocked = [], [], [], []
    for entry in wanted:
        present = found.pop(entry.key, None)
        if present is None:
            missing.append(entry)
        elif present == entry:
            correct.append(replace(present, flow=entry.flow))
        elif present.owned:
            wrong.append(entry)
        else:
            blocked.append(entry)
    stale = tuple(entry for entry in found.values() if entry.owned)
    foreign = sum(not entry.owned for entry in installed)
    groups = tuple(correct), tuple(missing), tuple(wrong), stale, tuple(blocked)
    difference = Difference(*groups, foreign=foreign, capacity=capacity)
    if (needed := difference.peak - len(stale)) > capacity:
        error = (
            f"the table holds {capacity:,} entries and would need {needed:,}; "
            f"plan with --table-size {max(capacity - foreign, 1)}, or add monitors"
        )
        return replace(difference, error=error)
    return difference

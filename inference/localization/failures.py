"""Boolean tomography: the smallest sets of failed links that explain the silent flows.

This is the minimum hitting set problem. A cut usually takes both directions, so a link counts as
one failure. Which of its directions must be down is worked out afterwards.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import networkx as nx

from eldm.topologies.arcs import opposite

_MAX_STEPS = 20_000
"""The limit on the exponential search. This many steps take some tens of milliseconds."""


@dataclass(frozen=True)
class Failures:
    """The failed arcs and access links, as columns of the routing matrix."""

    certain: frozenset[int] = frozenset()
    """The columns that are in every smallest explanation."""
    possible: frozenset[int] = frozenset()
    """The columns that are in some of the smallest explanations."""


def smallest_failure_sets(suspects: Sequence[set[int]], arcs: int) -> Failures:
    """Find the fewest failures that put at least one on each silent flow.

    `suspects` has, for each silent flow, those of its columns that no answered probe crossed.
    """

    def failure_of(column: int) -> int:
        return min(column, opposite(column)) if column < arcs else column

    needs = {frozenset(map(failure_of, columns)) for columns in suspects if columns}
    forced = {link for need in needs if len(need) == 1 for link in need}
    always, sometimes = set(forced), set(forced)
    for group in _independent([need for need in needs if need.isdisjoint(forced)]):
        in_all, in_any = _smallest_sets(group)
        always |= in_all
        sometimes |= in_any

    causes = [{c for c in columns if failure_of(c) in sometimes} for columns in suspects]
    certain = {c for cause in causes if len(cause) == 1 for c in cause if failure_of(c) in always}
    possible = {c for cause in causes if cause.isdisjoint(certain) for c in cause}
    return Failures(frozenset(certain), frozenset(possible))


def _independent(needs: list[frozenset[int]]) -> Iterator[list[frozenset[int]]]:
    """Split sets of links into groups that share no link, and can be solved separately."""
    sets = nx.utils.UnionFind()
    for need in needs:
        sets.union(*need)
    groups = defaultdict(list)
    for need in needs:
        groups[sets[min(need)]].append(need)
    return iter(groups.values())


def _smallest_sets(needs: list[frozenset[int]]) -> tuple[set[int], set[int]]:
    """Return the links that are in every minimum hitting set, and those that are in any."""
    needs.sort(key=lambda need: (len(need), sorted(need)))
    hits: dict[int, int] = Counter()
    for position, need in enumerate(needs):
        for link in need:
            hits[link] |= 1 << position
    alike = defaultdict(set)
    for link, mask in hits.items():
        alike[mask].add(link)

    # The search is breadth first, so the first complete sets that it finds are the smallest.
    partial: dict[frozenset[int], int] = {frozenset(): (1 << len(needs)) - 1}
    steps = 0
    while all(partial.values()):
        grown = {}
        for chosen, left in partial.items():
            first = (left & -left).bit_length() - 1
            for mask in {hits[link] for link in needs[first]}:
                grown[chosen | {mask}] = left & ~mask
            if (steps := steps + len(needs[first])) > _MAX_STEPS:
                return set(), set(hits)  # too many to search: every suspect stays possible
        partial = grown
    complete = [chosen for chosen, left in partial.items() if not left]
    in_all = [alike[mask] for mask in frozenset.intersection(*complete)]
    return (
        {link for links in in_all if len(links) == 1 for link in links},
        {link for mask in frozenset.union(*complete) for link in alike[mask]},
    )

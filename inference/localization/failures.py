"""The smallest set of failed links that explains the flows which have gone silent.

A cut usually takes both directions, so a two-way link counts as one failure. Which of its
directions must be down is worked out afterwards.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import networkx as nx

from eldm.topologies.arcs import opposite

_MAX_STEPS = 20_000
"""The search is exponential, and this much takes some tens of milliseconds."""


@dataclass(frozen=True)
class Failures:
    """Columns of the flows' matrix: arcs, and after them the monitors' access links."""

    certain: frozenset[int] = frozenset()
    """In every smallest explanation."""
    possible: frozenset[int] = frozenset()
    """In some, and tied with others."""


def smallest_failure_sets(suspects: Sequence[set[int]], arcs: int) -> Failures:
    """`suspects` has, for each silent flow, its columns that no answered probe crossed."""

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
    sets = nx.utils.UnionFind()
    for need in needs:
        sets.union(*need)
    groups = defaultdict(list)
    for need in needs:
        groups[sets[min(need)]].append(need)
    return iter(groups.values())


def _smallest_sets(needs: list[frozenset[int]]) -> tuple[set[int], set[int]]:
    """The links in every smallest hitting set, and those in any."""
    needs.sort(key=lambda need: (len(need), sorted(need)))
    hits: dict[int, int] = Counter()
    for position, need in enumerate(needs):
        for link in need:
            hits[link] |= 1 << position
    alike = defaultdict(set)
    for link, mask in hits.items():
        alike[mask].add(link)

    # Breadth first, so that the first complete sets are all the smallest ones.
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

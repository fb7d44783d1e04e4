"""Hypothesis strategies. A failing example shrinks to the smallest network that still fails."""

from hypothesis import strategies as st

from eldm.topologies.named import from_pairs


@st.composite
def networks(draw, max_switches, max_extra_links):
    """A connected network, which may have parallel links, with its links in any order."""
    count = draw(st.integers(2, max_switches))
    tree = [(draw(st.integers(0, switch - 1)), switch) for switch in range(1, count)]
    pair = st.lists(st.integers(0, count - 1), min_size=2, max_size=2, unique=True)
    extra = [draw(pair) for _ in range(draw(st.integers(0, max_extra_links)))]
    pairs = draw(st.permutations([*tree, *extra]))
    return from_pairs("random", ((f"s{a}", f"s{b}") for a, b in pairs))

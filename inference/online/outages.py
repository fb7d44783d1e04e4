"""Live outage detection. Links are blamed once the other flows have had time to clear them."""

from collections.abc import Callable, Collection

from eldm.inference import parameters as params
from eldm.inference.arrays import Flags, row_of
from eldm.inference.linear.flows import FlowSet
from eldm.inference.localization.loss import Outage, locate_outage
from eldm.inference.online.streams import Streams
from eldm.inference.rates import Counts
from eldm.topologies.arcs import opposite


def find_outage(
    flows: FlowSet,
    streams: Streams,
    trusted: Flags,
    awaits: Callable[[Collection[int], Counts], bool],
) -> Outage:
    """Return the failures behind the silent flows, or an empty result if it is too early to say.

    Only the `trusted` flows count. `awaits` says whether diagnostic flows that have just started
    could still clear some of the blamed columns.
    """
    found = Outage()
    for run in params.SILENT_RUNS:
        if (counts := streams.outage(run)) is None:
            break
        found = locate_outage(flows, counts.among(trusted), params.LIVE)
        if not (blamed := found.failures.certain | found.failures.possible):
            continue
        if awaits(blamed, counts):
            return Outage()
        working, is_cut = trusted & streams.history.ends_with_reply(), flows.crossing([*blamed])
        if (working & is_cut).any():
            return Outage()  # a flow that worked at its last probe may yet clear the link
        # A cut takes both directions, so do not report one just because it was noticed first.
        # Only a flow that avoids the blamed columns can show whether the other direction works.
        sound = working & (counts.affected == 0) & (counts.sent > 1)
        others = {opposite(column) for column in blamed if column < flows.graph.arc_count} - blamed
        crossing = (row_of(flows.by_column, arc) for arc in others)
        is_settled = all(sound[own].any() or not (trusted & ~is_cut)[own].any() for own in crossing)
        if is_settled or run == params.SILENT_RUNS[-1]:
            return found
        found = Outage()
    return found

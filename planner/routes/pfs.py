"""The paper's Path and Flow Selection heuristic (PFS)."""

from eldm.planner.routes.cycles import RouteSearch, cycle_links
from eldm.planner.routes.selection import Selection
from eldm.topologies.arcs import arcs_of


def select_pfs(selection: Selection, *, stop: str, host_to_host: bool) -> None:
    """Add simple cycles to the selection, shortest first, until the rule `stop` is met.

    The paper stops when it has `all` cycles, or once the links are `covered`. Its authors' code
    looks at all cycles and keeps those that raise the `rank`.
    """
    reachable = set().union(*cycle_links(selection).values())
    lacking = {arc for link in reachable for arc in arcs_of(link)}
    if host_to_host:
        lacking = set(range(selection.graph.arc_count))
    lacking = set(filter(selection.short, lacking))

    for route in RouteSearch(selection, host_to_host=host_to_host):
        covers = not lacking.isdisjoint(route.arcs)
        keep = stop == "all" or covers or (stop == "rank" and selection.raises_rank(route))
        if not (keep and selection.add(route)):
            continue
        lacking.difference_update(arc for arc in route.arcs if not selection.short(arc))
        if not lacking and (stop == "covered" or (stop == "rank" and _complete(selection))):
            return


def _complete(selection: Selection) -> bool:
    """Say whether the selection determines every target link, or else has full rank."""
    if selection.targets:
        return all(selection.span.holds(arcs_of(link)) for link in selection.targets)
    return selection.span.rank == selection.ceiling

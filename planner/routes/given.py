"""Reads and checks routes that the user has chosen, in place of those of an algorithm."""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise

from eldm.common.documents import parse_json
from eldm.common.errors import InputError, located, quoted
from eldm.common.files import MIB, PathLike, read_text
from eldm.common.tabular.tables import find_table
from eldm.common.values import as_list, as_name
from eldm.planner.model import MAX_HOPS
from eldm.planner.routes.selection import Route
from eldm.topologies.model import Graph
from eldm.topologies.paths import split_path

GivenRoute = str | Sequence[str]
"""The switches of a loop in order, as a list or as text such as 's1>s2>s1'."""

_MAX_BYTES = 8 * MIB
_COMMENT = re.compile(r"(^|\s)#.*")
_HEADINGS = ("route", "routes", "path", "paths")


def read_routes(path: PathLike) -> dict[str, GivenRoute]:
    """Read one route from each line, or from a column `path`, or else a JSON list of them.

    The keys of the result say where in the file each route is.
    """
    text = read_text(path, _MAX_BYTES).content
    if text.lstrip().startswith("["):
        return numbered(as_list(parse_json(text), "the file"))
    if table := find_table(text, lambda cells: any(map(_is_heading, cells)), _is_heading):
        at = next(at for at, heading in enumerate(table.header) if _is_heading(heading))
        if len(table.header) > 1:
            return {f"line {row.line}": row.cells[at] for row in table.rows({at})}
    lines = enumerate((_COMMENT.sub("", x).strip(" \t,;") for x in text.split("\n")), 1)
    return {f"line {n}": line for n, line in lines if line and n > (table.line if table else 0)}


def _is_heading(cell: str) -> bool:
    return cell.strip().lower() in _HEADINGS


def numbered(routes: Iterable[GivenRoute]) -> dict[str, GivenRoute]:
    """Label each route with its position, for error messages."""
    if isinstance(routes, str) or not isinstance(routes, Iterable):
        raise InputError("the routes must be a list, such as [['s1', 's2', 's1']]")
    return {f"route {number}": route for number, route in enumerate(routes, 1)}


def check_routes(routes: dict[str, GivenRoute], graph: Graph, max_hops: int | None) -> list[Route]:
    """Convert labelled routes to arcs, and refuse any that a probe could not follow."""
    found: dict[Route, str] = {}
    for where, given in routes.items():
        with located(where):
            route = _route(_stops(given, graph), graph, max_hops or MAX_HOPS)
            if found.setdefault(route, where) != where and route.arcs:
                raise InputError(f"it is the same as {found[route]}")
    if not any(route.arcs for route in found):
        raise InputError("there is no route that crosses a link; each is a whole loop, as s1>s2>s1")
    return list(found)


def _stops(given: GivenRoute, graph: Graph) -> list[str]:
    if isinstance(given, str):
        if ">" in given:
            return split_path(given.strip('"'), graph)
        given = [x.strip('" ') for x in re.split(r"[,;\t]", given)]
        if len(given) == 1 and given[0] not in graph.index:
            given = given[0].split()
    if not isinstance(given, Iterable) or isinstance(given, dict):
        raise InputError(f"a route is a list of switches, not {quoted(given)}")
    return [as_name(stop, "a switch") for stop in given]


def _route(stops: list[str], graph: Graph, max_hops: int) -> Route:
    if not stops:
        raise InputError("it has no switch")
    if len(stops) - 1 > max_hops:
        raise InputError(f"it has {len(stops) - 1:,} hops, and a probe can take {max_hops}")
    first, last = (graph.find(graph.split_port(stops[at])[0]) for at in (0, -1))
    arcs = tuple(graph.find_arc(source, target) for source, target in pairwise(stops))
    if first != last:
        raise InputError(
            f"it ends at {graph.names[last]}, and must come back to its monitor at "
            f"{graph.names[first]}"
        )
    if repeated := [arc for at, arc in enumerate(arcs) if arc in arcs[:at]]:
        raise InputError(f"it crosses {graph.label(repeated[0])} twice in that direction")
    return Route(first, arcs)

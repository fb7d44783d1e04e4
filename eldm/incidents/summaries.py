"""The one sentence that describes an incident. It has no live figure, so it seldom changes."""

from eldm.common.errors import counted, some
from eldm.incidents.model import Incident, Kind
from eldm.topologies.model import Graph, Link

_NOUNS = {
    Kind.CONGESTION: "congestion",
    Kind.LOSS: "loss",
    Kind.DOWN: "outage",
    Kind.FLAPPING: "flapping",
}


def summarize(incident: Incident, graph: Graph) -> str:
    """Describe an incident on a switch or on links."""
    behind = counted(len(incident.cut_off) // 2, "link")
    cut_off = f"; it cuts off {behind}" * bool(incident.cut_off)
    if incident.kind is Kind.SWITCH_DOWN:
        own = counted(len(incident.links) // 2, "link")
        return f"The switch {incident.switch} is down or out of reach, with its {own}{cut_off}"
    links = list({frozenset(link.ends): link for link in reversed(incident.links)}.values())[::-1]
    place = some([_title(link, graph) for link in links])
    if incident.kind is Kind.PATH_CHANGE:
        before, after = (f"{ms:.2f} ms" for ms in (incident.before_ms, incident.after_ms))
        return f"Path change on {place}: its round trip went from {before} to {after}"
    implied = (incident.kind, Kind.DOWN) if incident.kind is Kind.FLAPPING else (incident.kind,)
    others = " and ".join(_NOUNS[x] for x in incident.kinds if x in _NOUNS and x not in implied)
    if not incident.ambiguous:
        # A direction may be among the incident's only because of its other kinds of fault.
        both = ", in one or both directions" if others else ", in both directions"
        place += both * (len(incident.links) == 2)
    elif len(links) > 1:
        place = f"one or more of {place}; the probes cannot tell which, so this is ambiguous"
    else:
        place += "; its direction is ambiguous"
    also = f"; at times also {others}" * bool(others)
    return f"{_NOUNS[incident.kind].capitalize()} on {place}{also}{cut_off}"


def _title(link: Link, graph: Graph) -> str:
    """Name a direction with its interfaces and description, as in 'a>b (eth1 to eth3, West)'."""
    arc = graph.arc_from.get(link.ends[0])
    has_port = arc is not None and graph.is_parallel(arc) and not link.a_interface
    interfaces = " to ".join(filter(None, (link.a_interface, link.b_interface)))
    details = ", ".join(filter(None, (interfaces, link.description)))
    return f"{link.a}{f':{link.a_port}' * has_port}>{link.b}{f' ({details})' * bool(details)}"

"""GraphML, as the Internet Topology Zoo and NetworkX write it."""

import io
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from eldm.common.documents import MAX_DEPTH, too_deep
from eldm.common.errors import InputError
from eldm.topologies.model import Topology
from eldm.topologies.readers.attributes import Record, build_graph


def read_graphml(text: str, name: str) -> Topology:
    """Read the first graph of a GraphML file."""
    root = _parse(text)
    graph = root.find("{*}graph")
    if graph is None:
        raise InputError("it has no <graph> element")
    keys = root.findall("{*}key")
    names = {key.get("id"): key.get("attr.name", "") for key in keys}

    def records(kind: str) -> list[Record]:
        defaults = {
            names[key.get("id")]: key.findtext("{*}default")
            for key in keys
            if key.get("for", "all") in (kind, "all")
        }
        found: list[Record] = []
        for number, element in enumerate(graph.iterfind(f"{{*}}{kind}"), 1):
            data = {names.get(x.get("key"), ""): x.text for x in element.iterfind("{*}data")}
            # The Zoo also has a data key called "id"; edges refer to the XML attribute.
            found.append((f"{kind} {number}", {**defaults, **data, **element.attrib}))
        return found

    directed = graph.get("edgedefault") == "directed"
    return build_graph(name, records("node"), records("edge"), directed=directed)


def _parse(text: str) -> Element:
    depth = 0
    element: Element
    try:
        for event, element in iterparse(io.StringIO(text.lstrip()), ("start", "end")):  # noqa: B007
            depth += 1 if event == "start" else -1
            if depth > MAX_DEPTH:
                raise too_deep()
    except DefusedXmlException:
        raise InputError("it declares XML entities, which are not allowed") from None
    except ParseError as error:
        raise InputError(f"not valid XML, or cut short ({error})") from None
    return element

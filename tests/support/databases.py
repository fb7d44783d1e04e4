"""Traffic-engineering databases in the form that FRR prints, for tests to edit."""

import json


def edge(tail, head, near, far, *segments, **attributes):
    """One direction. `near` and `far` are addresses, or the numbers of unnumbered interfaces."""
    kind = "identifier" if isinstance(near, int) else "address-v6" if ":" in near else "address"
    ends = {f"local-{kind}": near, f"remote-{kind}": far}
    found = {"status": "Sync", "origin": "ISIS_L2", "local-vertex-id": tail}
    found |= {"remote-vertex-id": head, "edge-attributes": ends | attributes}
    return found | ({"segment-routing": list(segments)} if segments else {})


def label(value, flags=0x30):
    return {"adj-sid": value, "flags": hex(flags), "weight": 0}


def end_x(sid, behaviour=0x06, flags=0):
    return {"adj-sid": sid, "flags": hex(flags), "weight": 0, "endpoint-behavior": hex(behaviour)}


def database(names, edges, subnets=()):
    """The routers have the vertex ids 1, 2 and so on."""
    vertices = [
        {"vertex-id": n, "origin": "ISIS_L2", "name": name, "router-id": f"10.255.0.{n}"}
        for n, name in enumerate(names, 1)
    ]
    prefixes = [{"subnet-id": prefix, "vertex-id": vertex} for prefix, vertex in subnets]
    return {"ted": {"name": "ISIS", "vertices": vertices, "edges": edges, "subnets": prefixes}}


def labelled(links, labels=None):
    """Links are as 'ab1', between a and b on 10.0.1.0/24. `labels` is as {'ba1': 99}."""
    names, edges = sorted({name for link in links.split() for name in link[:2]}), []
    for a, b, number in links.split():
        for (tail, head), (near, far) in (((a, b), (1, 2)), ((b, a), (2, 1))):
            value = (labels or {}).get(tail + head + number, 15000 + int(number))
            addresses = f"10.0.{number}.{near}", f"10.0.{number}.{far}"
            edges.append(
                edge(names.index(tail) + 1, names.index(head) + 1, *addresses, label(value))
            )
    return database(names, edges)


def save(path, document):
    """Replace a file in one step, since a service may be reading it."""
    path.with_suffix(".new").write_text(json.dumps(document))
    path.with_suffix(".new").replace(path)
    return path

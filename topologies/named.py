"""Networks that need no file: the paper's two, the topohub collection, and generated ones."""

import json
import math
import re
from collections.abc import Iterable
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import topohub

from eldm.common.errors import InputError
from eldm.topologies.builder import MAX_SWITCHES, UNASSIGNED, Builder
from eldm.topologies.model import Link, Monitor, Topology
from eldm.topologies.readers.edgelist import read_edge_list
from eldm.topologies.readers.nodelink import read_node_link

BUILT_IN = {
    "abilene-paper": "Abilene with the delays that the paper's authors configured, and monitor s1",
    "abilene": "Abilene from the Internet Topology Zoo, with delays from distance",
    "rediris": "RedIRIS from the Zoo, with its bridge and its parallel link",
    "fattree-K": "a K-ary fat tree, for even K: fattree-4 has 20 switches",
    "ring-N": "a ring of N switches, such as ring-8",
}
_GENERATED = re.compile(r"(fat-?tree|ring)[-:]?(\d{1,9})")
_MAX_FAT_TREE = 96
_TOPOHUB = Path(topohub.__file__).parent / "data"


def collection() -> list[str]:
    """Return the names of topohub's networks, such as sndlib/germany50."""
    return sorted(path.relative_to(_TOPOHUB).as_posix()[:-5] for path in _TOPOHUB.rglob("*.json"))


def known_names() -> list[str]:
    """Return the names to suggest to a user who mistyped one."""
    listed = collection()
    short = [name.partition("/")[2] for name in listed if name.startswith(("sndlib", "topozoo"))]
    return [*listed, *short, "abilene-paper", "abilene", "rediris", "fattree-4", "ring-8"]


def named_topology(name: str) -> Topology | None:
    """Return the network with this name, in any letter case, or None."""
    name = name.lower()
    if name == "abilene-paper":
        text = files("eldm.topologies").joinpath("abilene-paper.csv").read_text()
        return replace(read_edge_list(text, name), monitors=(Monitor("s1"),))
    if name == "abilene":
        return read_node_link(_from_topohub("topozoo/Abilene"), name)
    if name == "rediris":
        return read_node_link(_rediris(), name)
    if match := _GENERATED.fullmatch(name):
        return _ring(int(match[2])) if match[1] == "ring" else _fat_tree(int(match[2]))
    for key in collection():
        if key.lower() in (name, f"sndlib/{name}", f"topozoo/{name}", f"backbone/{name}"):
            return read_node_link(_from_topohub(key), key)
    return None


def _from_topohub(key: str) -> dict[str, Any]:
    # topohub.get would decode in the locale's encoding, and leave the file open.
    document: dict[str, Any] = json.loads((_TOPOHUB / f"{key}.json").read_bytes())
    nodes = []
    for node in document["nodes"]:
        nodes.append({"id": node["id"], "name": node.get("name")})
        east, north = node.get("pos") or (math.inf, math.inf)
        if abs(east) <= 180 and abs(north) <= 90 and not key.startswith("gabriel"):
            # The other networks' positions are points on a plane.
            nodes[-1] |= {"longitude": east, "latitude": north}
    edges = [
        {"source": x["source"], "target": x["target"], "distance_km": x.get("dist")}
        for x in document["edges"]
    ]
    return {"nodes": nodes, "edges": edges}


def _rediris() -> dict[str, Any]:
    """Load RedIRIS, and restore the Zoo's second Baleares-Cataluna link, which topohub merges."""
    document = _from_topohub("topozoo/Rediris")
    ends = {node["id"] for node in document["nodes"] if node["name"] in ("Baleares", "Cataluna")}
    document["edges"] += [x for x in document["edges"] if {x["source"], x["target"]} == ends]
    return document


def from_pairs(name: str, pairs: Iterable[tuple[str, str]]) -> Topology:
    """Build a network with one link for each pair of switch names."""
    builder = Builder(name)
    for a, b in pairs:
        builder.add_link(Link(a, b, UNASSIGNED, UNASSIGNED), declare=True)
    return builder.build()


def _ring(size: int) -> Topology:
    if not 3 <= size <= MAX_SWITCHES:
        raise InputError(f"a ring has 3 to {MAX_SWITCHES:,} switches")
    return from_pairs(f"ring-{size}", ((f"s{i}", f"s{i % size + 1}") for i in range(1, size + 1)))


def _fat_tree(k: int) -> Topology:
    if k % 2 or not 2 <= k <= _MAX_FAT_TREE:
        raise InputError(f"a fat tree needs an even K from 2 to {_MAX_FAT_TREE}")
    half, pairs = k // 2, []
    for pod in range(1, k + 1):
        for i in range(half):
            middle = f"agg{pod}-{i + 1}"
            pairs += [(f"core{i * half + j + 1}", middle) for j in range(half)]
            pairs += [(middle, f"edge{pod}-{j + 1}") for j in range(half)]
    return from_pairs(f"fattree-{k}", pairs)

"""Seeded networks of any size, with twice as many links as switches."""

import random

import networkx as nx
import numpy as np
from scipy.spatial import Delaunay

from eldm.topologies.model import Topology
from eldm.topologies.named import from_pairs


def random_network(switches: int) -> Topology:
    """A random tree with random links added: short paths, and no locality at all."""
    rng = random.Random(switches)
    pairs = [(rng.randrange(i), i) for i in range(1, switches)]
    while len(pairs) < 2 * switches:
        a, b = rng.sample(range(switches), 2)
        pairs.append((a, b))
    return from_pairs(f"random-{switches}", ((f"s{a}", f"s{b}") for a, b in pairs))


def planar_network(switches: int) -> Topology:
    """Points on a map, joined to near neighbours: long paths, like a backbone."""
    points = np.random.default_rng(switches).random((switches, 2))
    graph = nx.Graph()
    for triangle in Delaunay(points).simplices.tolist():
        for a, b in zip(triangle, triangle[1:] + triangle[:1]):
            graph.add_edge(a, b, weight=np.hypot(*(points[a] - points[b])))
    tree = nx.minimum_spanning_tree(graph)
    others = [x for x in graph.edges(data="weight") if not tree.has_edge(x[0], x[1])]
    others.sort(key=lambda edge: edge[2])
    pairs = [*tree.edges, *(edge[:2] for edge in others[: switches + 1])]
    return from_pairs(f"planar-{switches}", ((f"s{a}", f"s{b}") for a, b in pairs))


def scale_free_network(switches: int) -> Topology:
    """A Barabási-Albert graph: a few hubs have most of the links."""
    graph = nx.barabasi_albert_graph(switches, 2, seed=switches)
    return from_pairs(f"scale-free-{switches}", ((f"s{a}", f"s{b}") for a, b in graph.edges))

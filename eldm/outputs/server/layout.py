"""Computes where the web page draws each switch."""

from functools import lru_cache

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import shortest_path

from eldm.inference.arrays import Floats
from eldm.topologies.model import Switch

_SPRINGS_UP_TO, _SPACED_UP_TO, _PIVOTS = 400, 1000, 50
_SPACING = 0.62
"""The least distance between two switches, relative to the spacing of an even grid."""


@lru_cache(maxsize=2)
def positions(
    switches: tuple[Switch, ...], links: frozenset[tuple[str, str]]
) -> dict[str, tuple[float, float]]:
    """Lay the switches out in the unit square (Kamada-Kawai), turned to match any coordinates."""
    names = [switch.name for switch in switches]
    graph = nx.Graph()
    graph.add_nodes_from(names)
    graph.add_edges_from(sorted(links))
    on_map = np.array([(s.longitude, s.latitude) for s in switches], float).reshape(-1, 2) * (1, -1)
    located = ~np.isnan(on_map).any(axis=1)
    if len(names) < 3:
        return {name: (0.25 + number / 2, 0.5) for number, name in enumerate(names)}
    if len(names) > _SPRINGS_UP_TO:
        points = _fitted(on_map if located.all() else _pivot_scaling(graph))
        points = _spaced(points) if len(names) <= _SPACED_UP_TO else points
        return dict(zip(names, map(tuple, _fitted(points).tolist())))

    hops = nx.floyd_warshall_numpy(graph)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() / 2 + 2
    distances = {a: dict(zip(names, row)) for a, row in zip(names, hops)}
    # Classical scaling gives the springs a start that is not tangled.
    centred = hops**2 - (hops**2).mean(axis=0)
    values, vectors = np.linalg.eigh(-(centred - centred.mean(axis=1, keepdims=True)) / 2)
    start = vectors[:, [-1, -2]] * np.sqrt(np.abs(values[[-1, -2]]))
    start += np.random.default_rng(0).normal(0, 0.05, start.shape)
    points = _points(nx.kamada_kawai_layout(graph, distances, dict(zip(names, start))), names)
    if located.sum() >= 3:
        left, _, right = np.linalg.svd(
            points[located].T @ (on_map[located] - on_map[located].mean(0))
        )
        points = points @ left @ right
    return dict(zip(names, map(tuple, _fitted(_spaced(_fitted(points))).tolist())))


def _pivot_scaling(graph: nx.Graph) -> Floats:
    """Place the switches by their hops to a few far-apart ones (Brandes and Pich's PivotMDS)."""
    matrix, nearest = nx.to_scipy_sparse_array(graph), np.full(len(graph), np.inf)
    hops = np.zeros((_PIVOTS, len(graph)))
    for row in hops:
        row[:] = shortest_path(matrix, unweighted=True, indices=int(nearest.argmax()))
        nearest = np.minimum(nearest, row)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() / 2 + 2
    centred = hops**2 - (hops**2).mean(axis=0)
    axes = np.linalg.svd(centred - centred.mean(axis=1, keepdims=True), full_matrices=False)[2]
    # Switches with the same hops to every pivot would otherwise lie on one point.
    return np.asarray(
        axes[:2].T + np.random.default_rng(0).normal(0, 0.03, (len(graph), 2)) * axes[0].std()
    )


def _points(layout: dict[str, Floats], names: list[str]) -> Floats:
    return np.array([layout[name] for name in names])


def _fitted(points: Floats) -> Floats:
    return np.asarray((points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-9))


def _spaced(points: Floats) -> Floats:
    """Push apart the switches that would overlap."""
    least = _SPACING / np.sqrt(len(points))
    for _ in range(40):
        offsets = points[:, None] - points[None]
        apart = np.maximum(np.hypot(offsets[..., 0], offsets[..., 1]), 1e-9)
        push = np.maximum(least - apart, 0) / apart
        points = np.clip(points + (offsets * push[..., None]).sum(axis=1) / 4, 0, 1)
    return points

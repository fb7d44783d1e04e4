"""The delays that the lab and the simulator give to links. The solver never imports this."""

import math
from collections import Counter

from eldm.common.errors import counted
from eldm.topologies.model import Switch, Topology

DEFAULT_DELAY_MS = 1.0
FIBRE_KM_PER_MS = 200.0
_EARTH_RADIUS_KM = 6371.0


def configured_delays(topology: Topology) -> tuple[list[float], list[str]]:
    """Return each arc's delay, and notes on where the delays came from.

    A delay is the one in the file, or else derived from the distance, or else the default.
    """
    switches = {switch.name: switch for switch in topology.switches}
    delays_ms: list[float] = []
    origins: Counter[str] = Counter()
    for link in topology.links:
        distance_km = link.distance_km
        if distance_km is None:
            distance_km = _great_circle_km(switches[link.a], switches[link.b])
        if link.delay_ms is not None:
            delay_ms = link.delay_ms
        elif distance_km is not None:
            delay_ms = round(distance_km / FIBRE_KM_PER_MS, 3)
            origins[f"a delay from distance, at {FIBRE_KM_PER_MS:g} km/ms as in fibre"] += 1
        else:
            delay_ms = DEFAULT_DELAY_MS
            origins[f"the default delay of {DEFAULT_DELAY_MS:g} ms (no delay or coordinates)"] += 1
        back_ms = link.reverse_delay_ms
        delays_ms += [delay_ms, delay_ms if back_ms is None else back_ms]
    return delays_ms, [f"{counted(n, 'link')} got {origin}" for origin, n in origins.items()]


def _great_circle_km(a: Switch, b: Switch) -> float | None:
    if a.latitude is None or a.longitude is None or b.latitude is None or b.longitude is None:
        return None
    north_a, north_b = math.radians(a.latitude), math.radians(b.latitude)
    east = math.radians(b.longitude - a.longitude)
    haversine = (
        math.sin((north_b - north_a) / 2) ** 2
        + math.cos(north_a) * math.cos(north_b) * math.sin(east / 2) ** 2
    )
    return 2 * _EARTH_RADIUS_KM * math.asin(min(1.0, math.sqrt(haversine)))

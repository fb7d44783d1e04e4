"""The live detector on a timeline, and what its reports flag."""

import numpy as np

from eldm import load_topology
from eldm.emulation.simulator.timeline import DetectorRun, Timeline
from eldm.inference.detector import Detector
from eldm.topologies.delays import configured_delays
from tests.support.helpers import flagged, plan_for

ABILENE = load_topology("abilene-paper")
TRUNK, LEAF = ABILENE.graph.find_arc("s3", "s11"), ABILENE.graph.find_arc("s9", "s8")


def watching(
    topology=ABILENE, seed=0, monitors=("s1",), warm_s=5, known=(), alarms=None, **options
):
    timeline = Timeline(topology.graph, configured_delays(topology)[0], seed)
    timeline.spikes = 0.005
    watch = DetectorRun(
        plan_for(topology, monitors=monitors, **options), timeline, Detector(alarms, known=known)
    )
    watch.run(warm_s)
    return watch, timeline


def ever(reports):
    """Every alarm in these reports."""
    every = (item for _, report in reports for item in flagged(report).items())
    return {arc: status for arc, status in every if status != "unidentified"}


def first(reports, expected):
    return next((seconds for seconds, report in reports if flagged(report) == expected), np.inf)

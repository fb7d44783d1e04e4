"""ELDM: the delay of every link in a P4 network, with no synchronised clocks.

The names in `__all__` are the public API. Every submodule is internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "1.1.0"

__all__ = [
    "EldmError",
    "History",
    "InputError",
    "Lab",
    "LinkReport",
    "Plan",
    "PlanOptions",
    "Record",
    "Report",
    "Samples",
    "Simulation",
    "Solver",
    "SwarmOptions",
    "Topology",
    "load_plan",
    "load_samples",
    "load_topology",
    "make_plan",
    "paper_delays",
    "plan_from_routes",
    "save_plan",
    "solve",
]

if TYPE_CHECKING:
    from eldm.common.errors import EldmError, InputError
    from eldm.history.queries import History
    from eldm.inference.paper import paper_delays
    from eldm.inference.pso import SwarmOptions
    from eldm.inference.report import LinkReport, Report
    from eldm.inference.samples.model import Samples
    from eldm.inference.samples.reader import load_samples
    from eldm.inference.solver import Solver, solve
    from eldm.labs.lab import Lab
    from eldm.labs.record import Record
    from eldm.labs.simulation import Simulation
    from eldm.planner.model import Plan
    from eldm.planner.options import PlanOptions
    from eldm.planner.planfile import load_plan, save_plan
    from eldm.planner.planning import make_plan, plan_from_routes
    from eldm.topologies.loading import load_topology
    from eldm.topologies.model import Topology
else:
    # Imported on first use, so that `eldm --help` and the agent do not wait for SciPy.
    _HOMES = {
        "common.errors": ("EldmError", "InputError"),
        "history.queries": ("History",),
        "inference.report": ("LinkReport", "Report"),
        "inference.samples.reader": ("load_samples",),
        "inference.samples.model": ("Samples",),
        "inference.solver": ("Solver", "solve"),
        "inference.pso": ("SwarmOptions",),
        "inference.paper": ("paper_delays",),
        "labs.lab": ("Lab",),
        "labs.record": ("Record",),
        "labs.simulation": ("Simulation",),
        "planner.model": ("Plan",),
        "planner.options": ("PlanOptions",),
        "planner.planfile": ("load_plan", "save_plan"),
        "planner.planning": ("make_plan", "plan_from_routes"),
        "topologies.loading": ("load_topology",),
        "topologies.model": ("Topology",),
    }

    def __getattr__(name):
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"eldm.{module}"), name)
        raise AttributeError(f"module 'eldm' has no attribute {name!r}")

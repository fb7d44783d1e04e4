"""The shape of the code."""

import ast
import dataclasses
import inspect
import os
import re
import subprocess
import sys
from collections import Counter
from importlib.util import find_spec
from pathlib import Path

import networkx as nx
import pytest

import eldm
from eldm.inference.figures import FIGURES
from tests.support.helpers import ROOT

LAYERS = (
    "common",
    "p4src",
    "topologies",
    "planner",
    "inference",
    "agents",
    "controller",
    "emulation",
)


SOURCES = [
    Path(folder, name)
    for top in (*LAYERS, "eldm")
    for folder, _, names in os.walk(ROOT / top)  # which does not follow the links in eldm/
    for name in names
    if name.endswith(".py") and "_pb2" not in name
]
INFERENCE_LAYERS = ("samples", "linear", "localization", "ioam", "verdict", "online")


def run_time_nodes(node):
    """Every node of a syntax tree, but for those that only a type checker sees."""
    yield node
    for_types = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
    for child in node.orelse if for_types else ast.iter_child_nodes(node):
        yield from run_time_nodes(child)


def files_with(pattern):
    return {str(x.relative_to(ROOT)) for x in SOURCES if re.search(pattern, x.read_text())}


@pytest.fixture(scope="module")
def imports():
    graph = nx.DiGraph()
    for path in SOURCES:
        parts = path.relative_to(ROOT).with_suffix("").parts
        parts = parts[:-1] if parts[-1] == "__init__" else parts
        module = ".".join(parts if parts[0] == "eldm" else ("eldm", *parts))
        for node in run_time_nodes(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                graph.add_edges_from((module, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                ours = (
                    node.module.startswith("eldm")
                    and find_spec(node.module).submodule_search_locations
                )
                graph.add_edges_from(
                    (module, f"{node.module}.{a.name}" if ours else node.module) for a in node.names
                )
    return graph


def test_imports_point_one_way(imports):
    assert not list(nx.simple_cycles(imports))

    def layer(module):
        name = module.split(".")[1]
        return LAYERS.index(name) if name in LAYERS else len(LAYERS)

    assert not [(a, b) for a, b in imports.edges if b.startswith("eldm.") and layer(b) > layer(a)]


@pytest.mark.parametrize(
    ("modules", "barred"),
    [
        (
            ("topologies", "planner", "inference", "emulation.simulator"),
            ("socket", "grpc", "mininet", "fcntl"),
        ),
        (("inference",), ("eldm.topologies.delays",)),
        (
            (
                "agents",
                "controller",
                "monitoring",
                "outputs",
                "operations",
                "cli.commands.monitor",
                "cli.commands.network",
            ),
            ("eldm.emulation",),
        ),
    ],
)
def test_what_must_not_be_imported(imports, modules, barred):
    assert all(any(x.startswith(f"eldm.{name}") for x in imports) for name in modules)
    for module in imports:
        if module.startswith(tuple(f"eldm.{name}" for name in modules)):
            assert not [
                other for other in nx.descendants(imports, module) if other.startswith(barred)
            ]


def test_the_public_api():
    assert all(getattr(eldm, name).__doc__ for name in eldm.__all__)
    assert all(f"`{name}" in (ROOT / "docs/python.md").read_text() for name in eldm.__all__)


def test_public_functions_document_their_parameters():
    functions = [x for name in eldm.__all__ if inspect.isfunction(x := getattr(eldm, name))]
    for function in (*functions, eldm.Solver.solve, eldm.Solver):
        names = set(inspect.signature(function).parameters) - {"self"}
        assert all(re.search(rf"^ +{name}:", function.__doc__, re.M) for name in names), function


def test_the_packages_of_the_inference_import_only_earlier_ones(imports):
    def layer(module):
        parts = module.split(".")
        is_layered = parts[:2] == ["eldm", "inference"] and set(parts[2:3]) & {*INFERENCE_LAYERS}
        return INFERENCE_LAYERS.index(parts[2]) if is_layered else None

    edges = [(a, b) for a, b in imports.edges if None not in (layer(a), layer(b))]
    assert edges and not [(a, b) for a, b in edges if layer(b) > layer(a)]


def test_no_folder_is_crowded():
    counts = Counter(path.parent for path in SOURCES if path.name != "__init__.py")
    assert max(counts.values()) <= 16, counts.most_common(1)


def test_every_module_is_described_and_in_the_wheel():
    assert not [path for path in SOURCES if not ast.get_docstring(ast.parse(path.read_text()))]
    folders = {path.parent.relative_to(ROOT).parts for path in SOURCES}
    packages = {".".join(x if x[0] == "eldm" else ("eldm", *x)) for x in folders}
    listed = re.search(r"^packages = (\[.*?\])", (ROOT / "pyproject.toml").read_text(), re.M | re.S)
    assert packages == set(ast.literal_eval(listed[1]))


def test_only_the_steering_methods_and_their_choosers_name_a_method():
    choosers = {
        "planner/options.py",  # the default
        "planner/model.py",  # the default
        "planner/planfile.py",  # the default
        "planner/planning.py",  # the default on routers
        "eldm/cli/connecting.py",  # the default
        "eldm/evaluation/methods.py",  # the methods to compare
    }
    found = files_with(r"Steering\.[A-Z]|steering [!=]= [\"']")
    assert {x for x in found if not x.startswith("planner/steering/")} == choosers


def test_only_the_backends_and_their_choosers_ask_for_the_kind_of_switch():
    allowed = {
        "topologies/model.py",
        "topologies/routers.py",
        "topologies/updating.py",
        "planner/planning.py",  # chooses the steering method
        "eldm/cli/arguments.py",  # chooses the steering method
        "eldm/cli/commands/discover.py",  # chooses LLDP or saved addresses
        "eldm/monitoring/backends/__init__.py",  # chooses the backend
        "emulation/lab/launcher.py",  # chooses the lab's kind of switch
    }
    assert {x for x in files_with("is_of_routers") if "planner/steering/" not in x} == allowed


def test_the_table_of_figures_has_every_number_of_a_report():
    numbers = {x.name for x in dataclasses.fields(eldm.LinkReport) if x.type == float | None}
    assert {figure.name for figure in FIGURES} == numbers


@pytest.mark.parametrize("module", ["benchmarks", "benchmarks.soak"])
def test_the_benchmarks_start(module):
    command = [sys.executable, "-m", module, "--help"]
    assert "usage:" in subprocess.check_output(command, cwd=ROOT, text=True)


def test_make_installs_from_the_ranges_if_a_pin_cannot_be_had(tmp_path):
    for name in ("Makefile", "pyproject.toml", "constraints.txt", "scripts"):
        (tmp_path / name).symlink_to(ROOT / name)
    pip = tmp_path / ".venv/bin/pip"
    pip.parent.mkdir(parents=True)
    pip.write_text('#!/bin/sh\necho "$@" >> calls\ncase "$*" in *--constraint*) exit 1; esac\n')
    pip.chmod(0o755)
    said = subprocess.check_output(["make", "PYTHON=true"], cwd=tmp_path, text=True)
    pinned, from_ranges = (tmp_path / "calls").read_text().splitlines()
    assert pinned == f"{from_ranges} --constraint constraints.txt"
    assert "pinned versions could not be installed" in said


def test_the_pins_are_exact_and_name_no_index():
    lines = [x for x in (ROOT / "constraints.txt").read_text().splitlines() if x[0] != "#"]
    assert lines and all(re.fullmatch(r"[\w-]+==[\w.]+( ; [^/]+)?", line) for line in lines)

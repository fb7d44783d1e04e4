"""The shape of the code, and of the wheel."""

import ast
import json
import shutil
import site
import sys
import zipfile
from importlib.util import find_spec

import networkx as nx
import pytest

import eldm
from tests.support.helpers import ROOT, run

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


@pytest.fixture(scope="module")
def imports():
    graph = nx.DiGraph()
    for path in (path for folder in (*LAYERS, "eldm") for path in (ROOT / folder).rglob("*.py")):
        parts = path.relative_to(ROOT).with_suffix("").parts
        module = ".".join(parts if parts[0] == "eldm" else ("eldm", *parts))
        for node in ast.walk(ast.parse(path.read_text())):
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
            ("topologies", "planner", "inference", "emulation.simulation"),
            ("socket", "grpc", "mininet", "fcntl"),
        ),
        (("inference",), ("eldm.topologies.delays",)),
        (
            ("agents", "controller", "monitoring", "outputs", "cli.monitor", "cli.network"),
            ("eldm.emulation",),
        ),
    ],
)
def test_what_must_not_be_imported(imports, modules, barred):
    for module in imports:
        if module.startswith(tuple(f"eldm.{name}" for name in modules)):
            assert not [
                other for other in nx.descendants(imports, module) if other.startswith(barred)
            ]


def test_the_public_api():
    assert all(getattr(eldm, name).__doc__ for name in eldm.__all__)
    assert all(f"`{name}" in (ROOT / "docs/python.md").read_text() for name in eldm.__all__)


@pytest.mark.lab
def test_the_wheel_runs_outside_the_checkout(can_run_lab, tmp_path, monkeypatch):
    monkeypatch.delenv("ELDM_KEEP_AWAKE", raising=False)
    litter = shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, tmp_path / "source", ignore=litter)
    built = run(
        [sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", tmp_path, tmp_path / "source"]
    )
    assert built.returncode == 0, built.stderr
    shutil.rmtree(tmp_path / "source")
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert {name.split("/")[0] for name in names} == {"eldm", f"eldm-{eldm.__version__}.dist-info"}
    for needed in (
        "p4src/steering.p4",
        "p4src/srv6.p4",
        "p4src/eldm.json",
        "outputs/page/map.js",
        "topologies/abilene-paper.csv",
    ):
        assert f"eldm/{needed}" in names

    # The new environment borrows our dependencies, but not the hook that finds the checkout.
    run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "env"], check=True)
    pip = [sys.executable, "-m", "pip", "--python", tmp_path / "env/bin/python"]
    run([*pip, "install", "--no-deps", wheel], check=True)
    (packages,) = tmp_path.glob("env/lib/*/site-packages")
    shim = "import _distutils_hack; _distutils_hack.add_shim()"
    (packages / "borrowed.pth").write_text(f"{site.getsitepackages()[0]}\n{shim}\n")
    emulate = [tmp_path / "env/bin/eldm", "emulate", "ring-3", "--json"]
    for kind in ((), ("--steering", "srv6"), ("--switch", "linux")):
        result = run([*emulate, *kind], cwd=tmp_path)
        assert result.returncode == 0, result.stderr
        delays_ms = [link["delay_ms"] for link in json.loads(result.stdout)["links"]]
        assert delays_ms == pytest.approx([1.1] * 6, abs=0.7)

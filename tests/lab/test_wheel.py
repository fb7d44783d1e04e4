"""The built wheel, installed and run outside the checkout."""

import json
import shutil
import site
import sys
import zipfile

import pytest

import eldm
from tests.support.helpers import ROOT, run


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
        "p4src/eldm_tos.p4",
        "p4src/core/tos.p4",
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

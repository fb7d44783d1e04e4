import json
import logging
import os
import shutil
import subprocess
import tempfile
from dataclasses import dataclass

import pytest
from hypothesis import settings

from eldm import load_topology
from eldm.cli.main import main
from eldm.common.errors import EldmError
from eldm.emulation.lab import machine
from tests.support.helpers import ROOT, unavailable

os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of 1,000 processes compiles ELDM anew
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # tests run side by side
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("ELDM_KEEP_AWAKE", "0")  # the other tests do that


pytest_plugins = [
    "tests.support.outputs.browser",
    "tests.support.evaluation",
    "tests.support.outputs.site",
    "tests.support.outputs.terminal",
]
settings.register_profile("eldm", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("eldm")

SLOW_PROCESSES = 3
KINDS = ("unit", "simulation", "lab", "kernel", "compat")
"""The folders of tests/. Each is also a marker, so `-m "not lab"` leaves out all of tests/lab."""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Labs go first, since they mostly wait, and tests that share a slow start share a process."""
    items.sort(key=lambda item: "can_run_lab" not in item.fixturenames)
    slow = sorted({item.path for item in items if item.get_closest_marker("slow")})
    for item in items:
        kind = item.path.relative_to(ROOT / "tests").parts[0]
        needs_namespaces = "can_run_lab" in item.fixturenames
        if kind not in KINDS or (needs_namespaces and kind not in ("lab", "kernel", "compat")):
            raise pytest.UsageError(f"{item.nodeid} is in the wrong folder; see CONTRIBUTING.md")
        item.add_marker(kind)
        if needs_namespaces:
            item.add_marker("lab")
        if item.get_closest_marker("slow"):
            group = f"slow-{slow.index(item.path) % SLOW_PROCESSES}"
            item.add_marker(pytest.mark.xdist_group(group))
        elif {"browser", "imports"} & set(item.fixturenames):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
        elif "switch" in item.fixturenames and hasattr(item, "callspec"):
            group = f"{item.path.stem}-{item.callspec.params.get('switch')}"
            item.add_marker(pytest.mark.xdist_group(group))


def pytest_runtest_setup(item):
    """The slow modules share a few processes, which take the CPU time that the labs leave.

    A lab probes for as long as it runs, so one that is kept waiting costs more.
    """
    if item.get_closest_marker("slow") and "PYTEST_XDIST_WORKER" in os.environ:
        os.nice(max(10 - os.nice(0), 0))


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)

    def refused(self, *words, status=2):
        """The command failed with one line, which holds these words, and printed no result."""
        last = self.err.strip().splitlines()[-1]
        assert (self.status, self.out) == (status, ""), self.err
        assert last.startswith("eldm: ") and "Traceback" not in self.err
        for word in words:
            assert str(word) in last
        return last


@pytest.fixture
def load(tmp_path):
    def read(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_topology(tmp_path / name)

    return read


@pytest.fixture
def cli(capsys):
    """Runs `eldm` in this process."""

    def run(*arguments):
        capsys.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        finally:
            logging.getLogger("eldm").handlers.clear()  # its stream is this test's
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture(scope="session", autouse=True)
def private_labs():
    """Keeps the tests' labs apart from the user's. The path is short, for Unix sockets."""
    folder = tempfile.mkdtemp(prefix="eldm-test-")
    os.environ["ELDM_LABS"] = folder
    os.environ["IPYTHONDIR"] = f"{folder}/ipython"
    yield folder
    shutil.rmtree(folder)


@pytest.fixture(scope="session")
def can_run_lab():
    try:
        machine.check_machine("embedded")
    except EldmError as error:
        unavailable(str(error))


@pytest.fixture(scope="module", params=["embedded", "bmv2"])
def switch(request, can_run_lab):
    if request.param == "bmv2" and not machine.find(machine.BMV2):
        pytest.skip(f"{machine.BMV2} is not on PATH")
    return request.param


@pytest.fixture(scope="session")
def certificates(tmp_path_factory):
    """ca.pem signs ours.pem, and nothing that we trust signs stranger.pem."""
    folder = tmp_path_factory.mktemp("tls")

    def issue(name, *more):
        command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2"
        files = ["-subj", f"/CN={name}", "-keyout", f"{name}.key", "-out", f"{name}.pem"]
        subprocess.run(
            [*command.split(), *files, *more], cwd=folder, check=True, capture_output=True
        )

    names = ["-addext", "subjectAltName=DNS:localhost,IP:127.0.0.1"]
    issue("ca")
    issue("ours", "-CA", "ca.pem", "-CAkey", "ca.key", *names)
    issue("stranger", *names)
    return folder

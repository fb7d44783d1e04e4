"""The real lab, end to end.

Limits are wide enough for a busy machine, and well below the links' delays. How small the error
is, and how quick the lab, are for `make bench`.
"""

import json
import os
import signal
import statistics
from pathlib import Path

import pytest

from eldm.emulation.lab import machine
from eldm.emulation.lab.links.impairment import Impairment, netem_command
from eldm.emulation.lab.remote import running_labs
from tests.support.helpers import ELDM, background, eventually, run

DIAMOND = "from,to,delay_ms\ns1,s2,20\ns2,s4,30\ns1,s3,50\ns3,s4,70\n"
TOLERANCE_MS, MEAN_TOLERANCE_MS = 1.5, 0.5


def test_a_project_of_p4utils_runs_on_its_own_ports(switch, tmp_path):
    links = [["s2", "s1", {"delay": "40ms"}], ["h1", "s1"], ["s2", "s3", {"delay": "70ms"}]]
    topology = {"assignment_strategy": "l3", "links": links, "hosts": {"h1": {}}}
    topology["switches"] = {"s1": {"cpu_port": True}, "s2": {}, "s3": {}}
    (tmp_path / "p4app.json").write_text(json.dumps({"p4_src": "a.p4", "topology": topology}))
    result = run([*ELDM, "emulate", tmp_path / "p4app.json", "--switch", switch, "--json"])
    found = {(x["from"], x["from_port"]): x["delay_ms"] for x in json.loads(result.stdout)["links"]}
    expected = {("s2", 1): 40, ("s1", 3): 40, ("s2", 2): 70, ("s3", 1): 70}
    assert found == pytest.approx(expected, abs=TOLERANCE_MS)


def write(folder, text):
    (folder / "net.csv").write_text(text)
    return folder / "net.csv"


def emulate(*arguments):
    result = run([*ELDM, "emulate", *arguments, "--json"])
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def assert_accurate(links):
    # A stall of the machine is real delay. It raises a link's mean, and its standard error too.
    errors_ms = [
        max(abs(x["delay_ms"] - x["configured_ms"]) - min(x["stderr_ms"] or 0, TOLERANCE_MS), 0)
        for x in links
    ]
    assert max(errors_ms) < TOLERANCE_MS and statistics.mean(errors_ms) < MEAN_TOLERANCE_MS, links


def test_abilene_from_one_monitor_and_again_from_its_files(cli, switch, tmp_path):
    report = emulate("abilene-paper", "--switch", switch, "--rounds", 2, "--save", tmp_path)
    assert report["switch"] == switch and len(report["links"]) == 28
    assert_accurate(report["links"])
    again = cli("solve", tmp_path / "plan.json", tmp_path / "samples.csv", "--json").json
    for link in report["links"]:
        del link["configured_ms"]
    assert again["links"] == report["links"]


def test_rediris_with_its_bridge_and_parallel_link(switch):
    links = emulate("rediris", "--switch", switch)["links"]
    assert len({(link["from"], link["from_port"]) for link in links}) == 64
    assert_accurate(links)


def test_each_direction_has_its_own_delay(switch, tmp_path):
    lopsided = "from,to,delay_ms\na,b,60\nb,a,20\nb,c,60\nc,b,20\nc,a,60\na,c,20\n"
    assert_accurate(emulate(write(tmp_path, lopsided), "--switch", switch)["links"])


@pytest.mark.parametrize("algorithm", ["pfs", "ilp"])
def test_the_papers_planners_run(switch, tmp_path, algorithm):
    options = ("--algorithm", algorithm, "--monitors", "s1,s4", "--min-flows", 2, "--solver", "pso")
    assert_accurate(emulate(write(tmp_path, DIAMOND), "--switch", switch, *options)["links"])


@pytest.mark.parametrize(("rate", "threshold_ms"), [(1.5, 20), ("tcp", 5)])
def test_iperf_filling_a_queue_is_pinned_on_that_direction(switch, tmp_path, rate, threshold_ms):
    topology = write(tmp_path, "from,to,delay_ms,capacity_mbps\na,b,2,\nb,c,2,1\nc,a,2,\n")
    options = ("--monitors", "a", "--traffic", "b", "c", rate, "--threshold-ms", threshold_ms)
    links = emulate(topology, "--switch", switch, *options, "--rounds", 8)["links"]
    (congested,) = (link for link in links if link["status"] == "congested")
    assert (congested["from"], congested["to"], congested["ambiguous"]) == ("b", "c", False)
    assert congested["excess_ms"] > 1.5 * threshold_ms


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.parametrize("when", ["starting", "up"])
def test_nothing_is_left_behind(can_run_lab, private_labs, ending, when):
    interfaces = sorted(Path("/sys/class/net").iterdir())
    # A shell's background job inherits an ignored SIGINT, which a terminal's would not.
    with background("env", "--default-signal=INT", *ELDM, "emulate", "ring-4", "--keep") as lab:
        if when == "up":
            lab.wait_for("Ctrl-C ends it")
        family = eventually(
            lambda: len(found := machine.descendants(lab.process.pid)) > 3 and found
        )
        lab.process.send_signal(ending)
        eventually(lambda: not any(map(is_running, [*family, lab.process.pid])))
        assert "Traceback" not in lab.output
    assert sorted(Path("/sys/class/net").iterdir()) == interfaces
    assert not running_labs() and not list(Path(private_labs).glob("lab-*"))


def test_a_switch_that_fails_to_start_is_quoted(can_run_lab, tmp_path):
    (tmp_path / machine.BMV2).write_text("#!/bin/sh\necho no such library >&2\nexit 1\n")
    (tmp_path / machine.BMV2).chmod(0o755)
    path = f"{tmp_path}:{os.environ['PATH']}"
    result = run([*ELDM, "emulate", "ring-3"], env={**os.environ, "PATH": path})
    assert (
        result.returncode == 1 and "did not start; its log ends: no such library" in result.stderr
    )
    assert not running_labs()


def test_tc_accepts_our_netem_command(can_run_lab):
    command = netem_command("lo", Impairment(4.5, 0.05))
    result = run([*machine.isolation(), machine.find("tc"), *command[1:]])
    assert result.returncode == 0 or "qdisc kind is unknown" in result.stderr

"""The real lab, end to end.

Limits are wide enough for a busy machine, and well below the links' delays. How small the error
is, and how quick the lab, are for `make bench`.
"""

import json
import os
import re
import signal
import statistics
from pathlib import Path

import pexpect
import pytest

from eldm.emulation.lab import machine
from eldm.emulation.lab.impairment import Impairment, netem_command
from eldm.emulation.lab.remote import find_lab, running_labs
from tests.support.helpers import ELDM, background, eventually, run

pytestmark = pytest.mark.lab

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
    errors_ms = [abs(link["delay_ms"] - link["configured_ms"]) for link in links]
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


class TestAKeptLab:
    @pytest.fixture(scope="class")
    @staticmethod
    def kept(switch, tmp_path_factory):
        folder = tmp_path_factory.mktemp("kept")
        options = ("--monitors", "s1,s4", "--host-to-host", "--keep", "--save", folder)
        with background(
            *ELDM, "emulate", write(folder, DIAMOND), "--switch", switch, *options
        ) as lab:
            lab.wait_for("Ctrl-C ends it")
            yield json.loads((folder / "plan.json").read_text())["flows"]

    @staticmethod
    def ping(flow, *options):
        command = ["ping", "-c", 5, "-i", 0.2, "-Q", flow["tos"], *options, flow["destination"]]
        result = run([*ELDM, "exec", flow["path"][0], *command])
        assert " 0% packet loss" in result.stdout and "BAD" not in result.stdout, result
        return float(re.search(r"= ([\d.]+)/", result.stdout)[1])

    def test_stock_ping_goes_round_a_loop_by_way_of_a_helper(self, kept):
        loop = next(flow for flow in kept if len(set(flow["path"])) == 4)
        assert 170 <= self.ping(loop, "-s", 57, "-p", "00") < 199

    def test_two_hosts_ping_over_paths_that_differ_by_tos(self, kept):
        upper, lower = (flow for flow in kept if flow["kind"] == "host-to-host")
        assert upper["destination"] == lower["destination"]
        assert 100 <= self.ping(upper) < 170
        assert 240 <= self.ping(lower) < 300

    def test_tcp_crosses_the_lab(self, kept):
        with background(*ELDM, "exec", "s4", "timeout", 20, "iperf", "-s", "-P", 1) as server:
            server.wait_for("listening")
            assert (
                "KBytes"
                in run([*ELDM, "exec", "s1", "iperf", "-c", "10.0.0.2", "-n", "20K"]).stdout
            )

    def test_the_shell_reads_a_table_and_deposes_nobody(self, kept):
        shell = pexpect.spawn(ELDM[0], [*ELDM[1:], "shell", "s1"], timeout=90, encoding="utf-8")
        shell.expect("not the primary client")
        shell.expect(">>>")
        shell.send("table_ent\t")
        shell.expect("ry")
        shell.send('\x15print("found", len(list(table_entry["probes"].read())))\r')
        shell.expect(r"found (\d+)")
        visits = sum(flow["path"].count("s1") for flow in kept)
        assert int(shell.match[1]) == visits and "Traceback" not in shell.before
        shell.send("exit\r")
        shell.expect(pexpect.EOF)

    def test_a_second_lab_runs_beside_it(self, cli, kept):
        first = find_lab().folder.name
        with background(*ELDM, "emulate", "ring-3", "--switch", "embedded", "--keep") as second:
            second.wait_for("Ctrl-C ends it")
            assert "6 ok" in second.output
            cli("inject", "s1", "s2", "--clear").refused("--lab", first)
            assert cli("inject", "s1", "s2", "--clear", "--lab", first).status == 0
        cli("inject", "s1", "s4", "--down").refused("no link joins")


def descendants(pid):
    parents = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        try:
            parents[int(stat.parent.name)] = int(stat.read_text().rpartition(")")[2].split()[1])
        except OSError:
            continue
    family = [pid]
    for member in family:
        family += [child for child, parent in parents.items() if parent == member]
    return family[1:]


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
        family = eventually(lambda: len(found := descendants(lab.process.pid)) > 3 and found)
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


def test_where_namespaces_are_denied_it_says_what_to_do(tmp_path):
    (tmp_path / "unshare").write_text("#!/bin/sh\necho Operation not permitted >&2\nexit 1\n")
    (tmp_path / "unshare").chmod(0o755)
    for command in (["emulate", "ring-3"], ["doctor"]):
        result = run([*ELDM, *command], env={**os.environ, "PATH": str(tmp_path)})
        assert result.returncode == 1
        assert re.search("not permitted.*(sudo|--privileged)", result.stderr + result.stdout)


def test_tc_accepts_our_netem_command(can_run_lab):
    command = netem_command("lo", Impairment(4.5, 0.05))
    result = run([*machine.isolation(), machine.find("tc"), *command[1:]])
    assert result.returncode == 0 or "qdisc kind is unknown" in result.stderr

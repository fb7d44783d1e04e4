"""`eldm.Lab`, and the commands that look into a running lab."""

import json
import os
import re
import signal
import struct
import sys

import pytest

import eldm
from eldm.emulation.lab.remote import running_labs
from tests.support.helpers import ELDM, ROOT, background, eventually, flagged, run

ROUTES = ["s1>s2>s1", "s1>s3>s1", "s1>s2>s3>s1", "s1>s3>s2>s1"]


@pytest.fixture(scope="module")
def net(switch):
    plan = eldm.plan_from_routes(eldm.load_topology("ring-3"), ROUTES)
    with eldm.Lab("ring-3", plan=plan, switch=switch, hosts=["s2"], threshold_ms=3) as started:
        yield started


@pytest.fixture
def quiet(net):
    eventually(lambda: not flagged(net.run(0.1)))
    yield net
    for link in net.plan.directions:
        net.clear(*link)


def eldm_in(net, command, *arguments):
    result = run([*ELDM, command, "--lab", net.name, *arguments])
    assert result.returncode == 0, result.stderr
    return result


def test_the_record_has_the_truth_from_the_moment_of_each_injection(quiet):
    net = quiet
    assert 0 < net.record.baseline_learned_s <= net.now
    net.inject("s2", "s3", delay_ms=20)
    eventually(lambda: flagged(net.run(0.1)) == {2: "congested"})
    at_s = net.record.injections()[-1]["time_s"]
    rows = [x for x in net.record.reports() if (x["from"], x["to"]) == ("s2", "s3")]
    assert all(x["configured_ms"] == 1 for x in rows if x["time_s"] < at_s)
    assert all(x["configured_ms"] == 21 for x in rows if (x["delay_ms"] or 0) > 20)
    assert rows[-1]["excess_ms"] == pytest.approx(20, abs=2)
    loops = [x for x in net.record.samples() if x["path"] == "s1>s2>s3>s1" and x["rtt_ms"]]
    assert min(x["rtt_ms"] for x in loops if x["time_s"] < at_s) < 6
    assert min(x["rtt_ms"] for x in loops if x["time_s"] > at_s + 0.1) > 23
    assert eventually(lambda: net.history.incidents()["incidents"])[0]["start"] <= net.now


def test_commands_on_hosts(net):
    assert net.execute("s2", ["echo", "a b; $HOME"]).stdout == "a b; $HOME\n"
    assert net.execute("s2", "false").returncode == 1
    with pytest.raises(eldm.EldmError, match="did not end"):
        net.execute("s2", "sh -c 'sleep 987; true'", timeout_s=0.5)
    eventually(lambda: "987" not in net.execute("s2", "sh -c 'cat /proc/*/cmdline'").stdout)
    with pytest.raises(eldm.InputError, match="s3 has no host"):
        net.execute("s3", "true")
    with pytest.raises(eldm.InputError, match="needs a Simulation"):
        net.inject("s1", "s2", wait_ms=lambda _: 1)


def frames_of(data):
    assert struct.unpack_from("=IHH", data) == (0xA1B23C4D, 2, 4)
    at, frames = 24, []
    while at < len(data):
        size = struct.unpack_from("=IIII", data, at)[2]
        frames.append(data[at + 16 : at + 16 + size])
        at += 16 + size
    assert at == len(data)
    return frames


def test_a_capture_has_the_flows_that_cross_its_link(quiet, tmp_path):
    eldm_in(quiet, "capture", "s2", "s3", "-o", tmp_path / "link.pcap", "--count", 60)
    frames = frames_of((tmp_path / "link.pcap").read_bytes())
    tags = {frame[15] for frame in frames if frame[12:14] == b"\x08\x00"}
    assert len(frames) == 60 and tags == {x.tos for x in quiet.plan.flows if len(x.ports) == 3}

    command = "env", "--default-signal=INT", *ELDM, "capture", "--lab", quiet.name, "s1", "-o"
    with background(*command, tmp_path / "host.pcap") as capture:
        capture.wait_for("Ctrl-C ends it")
        quiet.run(0.5)
        capture.process.send_signal(signal.SIGINT)
        assert capture.process.wait(30) == 0
    assert {0, 8} <= {frame[34] for frame in frames_of((tmp_path / "host.pcap").read_bytes())}


def test_a_trace_shows_where_probes_stop_and_a_given_plan_stays(quiet):
    found = json.loads(eldm_in(quiet, "trace", "s1>s2>s3>s1", "--json").stdout)
    assert [hop["switch"] for hop in found["hops"]] == ["s1", "s2", "s3", "s1"]
    assert all(hop["state"] == "correct" and hop["new_packets"] >= 5 for hop in found["hops"])
    quiet.inject("s2", "s3", down=True, both=True)
    eventually(lambda: flagged(quiet.run(0.1)) == {2: "down", 3: "down"})
    said = eldm_in(quiet, "trace", found["flow"]).stdout
    assert "0 of 5 probes came back" in said and "last switch to count them was s2" in said
    assert len(json.loads(eldm_in(quiet, "trace", "--json").stdout)["flows"]) == 5


def test_the_manuals_example(can_run_lab, tmp_path):
    example = ROOT / "examples/fault_schedule.py"
    assert example.read_text() in (ROOT / "docs/experiments.md").read_text()
    result = run([sys.executable, example], cwd=tmp_path)
    errors_ms = [float(x) for x in re.findall(r"error is ([\d.]+)", result.stdout)]
    assert len(errors_ms) == 2 and max(errors_ms) < 1.5, result
    assert (tmp_path / "fault-schedule.pdf").read_bytes().startswith(b"%PDF")


def test_a_live_run_saves_samples_that_solve(can_run_lab, cli, tmp_path):
    assert cli("plan", "ring-3", "--steering", "srv6", "-o", tmp_path / "plan.json").status == 0
    options = "--plan", tmp_path / "plan.json", "--serve", ":0", "--rounds", 3, "--save", tmp_path
    live = json.loads(run([*ELDM, "emulate", "ring-3", *options, "--json"]).stdout)
    report = cli("solve", tmp_path / "plan-2.json", tmp_path / "samples-2.csv", "--json").json
    assert all(abs(x["delay_ms"] - 1) < 1 and x["switch_ms"] is not None for x in report["links"])
    assert live["baseline_learned_at"] is None or live["baseline_learned_at"] > 1e9


SCRIPT = """
import multiprocessing, os, time, eldm
with eldm.Lab("ring-3") as net:
    multiprocessing.get_context("fork").Process(target=time.sleep, args=(99,), daemon=True).start()
    pid = net.spawn("s1", "sleep 99").pid
    os.write(1, f"pid {{pid}} {{net.name}} ".encode())  # at once, since the fork may print too
    net.run({seconds})
    1 / 0
"""


@pytest.mark.parametrize("seconds", [0, 99], ids=["exception", "Ctrl-C"])
def test_the_lab_goes_away(can_run_lab, seconds):
    script = SCRIPT.format(seconds=seconds)
    with background("env", "--default-signal=INT", sys.executable, "-c", script) as child:
        pid, name = child.wait_for(r"pid (\d+) (\S+)").groups()
        if seconds:
            child.process.send_signal(signal.SIGINT)
        child.process.wait(60)
        assert ("KeyboardInterrupt" if seconds else "ZeroDivisionError") in child.output
    assert name not in [folder.name for folder in running_labs()]
    with pytest.raises(ProcessLookupError):
        os.kill(int(pid), 0)

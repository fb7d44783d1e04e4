"""A user's own P4 program and tutorials project, in the lab."""

import json
import re

import pytest

import eldm
from tests.support.helpers import ELDM, ROOT, eventually, flagged, run
from tests.support.projects import PIPELINE, write_project

TOLERANCE_MS = 1.5


def emulate(*arguments):
    return run([*ELDM, "emulate", *arguments, "--json"])


@pytest.mark.parametrize("steering", ["tos", "srv6"])
def test_own_header_types_and_a_rewritten_source_mac(switch, steering):
    result = emulate("ring-3", "--switch", switch, "--pipeline", PIPELINE, "--steering", steering)
    links = json.loads(result.stdout)["links"]
    assert {link["status"] for link in links} == {"ok"}
    assert all(abs(x["delay_ms"] - x["configured_ms"]) < TOLERANCE_MS for x in links)
    assert all((link["switch_ms"] is not None) == (steering == "srv6") for link in links)


def test_a_program_that_an_earlier_release_was_compiled_into(switch):
    pipeline, options = ROOT / "tests/compat/1.1/programs/bridge.json", {"switch": switch}
    with eldm.Lab("ring-3", eldm.PlanOptions(max_length=2), pipeline=pipeline, **options) as net:
        assert [link.status for link in net.run(1).links].count("ok") == 4
        traced = json.loads(run([*ELDM, "trace", "f2", "--lab", net.name, "--json"]).stdout)
    assert "reflect to port" in traced["hops"][-1]["entry"]


def test_traffic_that_the_program_would_not_carry_is_refused(can_run_lab):
    result = emulate("ring-3", "--pipeline", PIPELINE, "--traffic", "s1", "s2", 1)
    assert (result.returncode, result.stdout) == (1, "")
    assert "carry no UDP from s1 to s2" in result.stderr and "`routes` table" in result.stderr


def test_a_project_forwards_by_its_own_files_while_its_bottleneck_is_found(
    switch, tmp_path, caplog
):
    topology = write_project(
        tmp_path, [f"touch {tmp_path}/run", f"route add x; touch {tmp_path}/run"]
    )
    with eldm.Lab(topology, switch=switch, pipeline=PIPELINE, threshold_ms=5) as net:
        assert "h11's command 'touch" in caplog.text and not (tmp_path / "run").exists()
        assert "10.0.11.1/24" in net.execute("h11", "ip address show eth0").stdout
        routes = run([*ELDM, "exec", "--lab", net.name, "h11", "ip", "route"]).stdout
        assert "default via 10.0.11.9" in routes
        assert net.execute("h11", "ping -c 1 -w 10 10.0.3.1").returncode == 0

        flow = next(x for x in net.plan.flows if len(x.ports) == 3)
        for size in ("-s 0", "-s 57", "-s 100 -p 00", "-s 100 -p ff"):  # the ICMP checksum
            ping = f"ping -c 2 -i 0.05 -w 10 {size} -Q {flow.tos} {flow.destination}"
            said = net.execute(flow.path[0], ping).stdout
            assert re.search(" [23] received", said) and "CHECKSUM" not in said

        eventually(lambda: not flagged(net.run(0.1)))
        net.start_traffic("h11", "h2", 2)
        eventually(lambda: list(flagged(net.run(0.1))) == [0])  # s1>s2


def test_without_its_program_a_projects_hosts_get_the_labs_routes(can_run_lab, tmp_path):
    with eldm.Lab(write_project(tmp_path)) as net:
        assert net.execute("h11", "ping -c 1 -w 10 10.0.2.1").returncode == 0
        with pytest.raises(eldm.InputError, match="did you mean 'h11'"):
            net.execute("h111", "true")


def test_an_entry_that_the_switch_refuses_is_named(can_run_lab, tmp_path):
    topology, file = write_project(tmp_path), tmp_path / "topo/s2.json"
    entries = json.loads(file.read_text())["table_entries"]
    file.write_text(json.dumps({"table_entries": [*entries, entries[1]]}))
    result = emulate(topology, "--pipeline", PIPELINE)
    assert result.returncode == 1 and "s2.json: item 10 of 'table_entries'" in result.stderr


def test_flags_for_bmv2(switch, tmp_path):
    command = [*ELDM, "emulate", "ring-3", "--switch", switch, "--bmv2-flags"]
    result = run([*command, "--log-file s{id} -- --priority-queues 2"], cwd=tmp_path)
    if switch == "embedded":
        assert result.returncode == 2 and "applies to BMv2" in result.stderr
    else:
        assert result.returncode == 0, result.stderr
        assert sorted(x.name for x in tmp_path.iterdir()) == ["s1.txt", "s2.txt", "s3.txt"]

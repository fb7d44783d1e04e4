import csv
import io

import pytest

from eldm import load_samples, save_plan
from tests.helpers import plan_for

TRIANGLE = "from,to\na,b\nb,c\nc,a\n"


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_plan(plan_for("ring-3", monitors=("s1",)), "plan.json")

    def write(name, text):
        (tmp_path / name).write_text(text)
        return name

    return write


def test_lost_probes_and_spreadsheet_habits(files):
    text = "Round 1\nFlow;RTT (ms)\nF1;0,25\nf1;\nf2;-\nf2;LOST\nf2;2,5E+00\n"
    samples = load_samples(files("s.csv", text), plan_for("ring-3"))
    assert samples.rtt_ms == {"f1": [0.25, None], "f2": [None, None, 2.5]}


@pytest.mark.parametrize(("calibration", "offset"), [("", 0), ("a,0.5\n", 0.5)])
def test_loops_measured_by_other_means(cli, files, calibration, offset):
    loops = {"a>b>a": 2, "a > c > a": 6, "a>b>c>a": 6, "a>c>b>a": 6}
    rows = "".join(f"{path},{rtt + offset}\n" for path, rtt in loops.items())
    samples = files("s.csv", f"path,rtt_ms\n{calibration}{rows}")
    report = cli("solve", files("t.csv", TRIANGLE), samples, "--json").json
    assert [link["delay_ms"] for link in report["links"]] == [1, 1, 2, 2, 3, 3]
    assert "excess_ms" not in report["links"][0]


def test_a_port_picks_among_parallel_links(cli, files):
    topology = files("t.csv", "from,to\na,b\na,b\n")
    samples = files("s.csv", "path,rtt_ms\na:3>b:3>a,8\n")
    links = cli("solve", topology, samples, "--json").json["links"]
    assert [link["round_trip_ms"] for link in links] == [None, None, 8, 8]
    cli("solve", topology, files("s.csv", "path,rtt_ms\na>b>a,8\n")).refused(
        "line 2", "'a:2' or 'a:3'"
    )


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("flow,rtt_ms\nf1,1\nf77,1\n", "line 3: the plan has no flow 'f77'"),
        ("flow,rtt_ms\n\nf1,-2\n", "line 3: rtt_ms must not be negative"),
        ("flow,rtt_ms\nf1,inf\n", "line 2: rtt_ms must be finite"),
        ("flow,rtt_ms\nf1,fast\n", "line 2: rtt_ms must be a number"),
        ("flow,rtt_ms\n,1\n", "line 2: the row names neither"),
        ("flow,rtt_ms\nf1,1\nf2", "line 3: the file is cut short"),
        ("flow,rtt_ms\n", "no samples"),
        ("flow,time\nf1,1\n", "no header"),
        ("path,rtt_ms\ns1>s9>s1,1\n", "line 2: there is no switch 's9'"),
        ("path,rtt_ms\ns1>s1,1\n", "line 2: no link joins"),
        ("path,rtt_ms\ns1>s2,1\n", "not a loop"),
        ("path,rtt_ms\ns1>s2>,1\n", "line 2"),
    ],
)
def test_bad_samples_are_refused_with_their_line(cli, files, rows, cause):
    cli("solve", "plan.json", files("s.csv", rows)).refused("s.csv", cause)


def test_flow_ids_need_their_plan(cli, files):
    cli("solve", "ring-3", files("s.csv", "flow,rtt_ms\nf1,1\n")).refused("without their plan")


def test_a_name_stays_text_in_a_spreadsheet(cli, files):
    topology = files("t.csv", 'from,to\n=1+1,"x>y, z"\n')
    samples = files("s.csv", 'path,rtt_ms\n"=1+1>x>y, z>=1+1",3\n')
    rows = list(csv.DictReader(io.StringIO(cli("solve", topology, samples, "--csv").out)))
    assert (rows[0]["from"], rows[0]["to"], rows[0]["delay_ms"]) == ("'=1+1", "x>y, z", "1.5")
    assert rows[0]["stderr_ms"] == ""


def test_a_calibration_on_one_side_only_is_refused(cli, files):
    samples = files("s.csv", "path,rtt_ms\ns1>s2>s1,10\n")
    baseline = files("b.csv", "path,rtt_ms\ns1,3\ns1>s2>s1,10\n")
    cli("solve", "ring-3", samples, "--baseline", baseline).refused("calibration row for s1")

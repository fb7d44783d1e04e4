"""Reading and writing files of samples."""

import csv
import io

import pytest

from eldm import load_samples, save_plan
from tests.support.helpers import plan_for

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


@pytest.mark.parametrize(
    "text",
    [
        "flow,rtt_us\nf2,2500\nf2,NaN\nf2,900",
        "Flow,Latency (s)\nf2,0.0025\nf2,Request timed out.\nf2,9e-4",
        "flow,rtt\nf2,2.5ms\nf2,*\nf2,900 µs",
        "flow,rtt,unit\nf2,2.5,ms\nf2,#N/A,\nf2,900,us",
        "flow,rtt_ms,rtt_ms.1,rtt_ms.2\nf2,2.5,lost,0.9",
        "flow;RTT 1 (ms);RTT 2 (ms);RTT 3 (ms);rtt_avg_ms\nf2;2,5;;0,9;1,7",
        "flow,rtt_ms,rtt_us\nf2,2.5,2500\nf2,,\nf2,0.9,900",
        "flow,rtt_ms\nf2,2.5 - 0.9",
        'flow,rtt_ms\nf2,"[2.5, None, 0.9]"',
        "flow rtt_ms\nf2 2.5\nf2 timeout\nf2 0.9",
        "flow,rtt_ms\nf2,2.5\nf2,0.000\nf2,0.9",
        "flow,rtt_ms,status\nf2,2.5,OK\nf2,1000,Timed out\nf2,0.9,",
        "flow,rtt_ms,success\nf2,2.5,True\nf2,-1,False\nf2,0.9,True",
        "flow,rtt_us,lost\nf2,2500,0\nf2,1000000,1\nf2,900,0",
        "flow,time_ms,is_lost\nf2,2.5,0.0\nf2,1000,1.0\nf2,0.9,0.0",
        "flow,rtt_ms,timeout,sent,lost\nf2,2.5,1,9,1\nf2,-1,1,9,9\nf2,0.9,1,9,1",
        "flow,rtt_ms,rtt_ms_95,error\nf2,2.5,7,\nf2,9.0,9,Host unreachable\nf2,0.9,7,",
        "flow,rtt_us,seq\nf2,2500,1\nf2,,2\nf2,900,3",
        "flow,path,rtt_ms\nf2,s1 -> s2 -> s1,2.5\nf2,s1:2>s2>s1,\nf2,s1-s2-s1,0.9",
    ],
)
def test_three_probes_in_many_words(files, text):
    samples = load_samples(files("s.csv", text + "\n"), plan_for("ring-3", monitors=("s1",)))
    assert samples.rtt_ms == {"f2": [2.5, None, 0.9]}


@pytest.mark.parametrize("space", "\u00a0\u1680\u2002\u2007\u2009\u200a\u202f\u205f\u3000")
@pytest.mark.parametrize(
    "text",
    [
        "flow;rtt_us\nf2;2_500\nf2;1_000_900",
        "flow rtt_us\nf2 2_500\nf2 1_000_900",
        "flow;rtt\nf2;2_500_µs\nf2;1_000,9 ms",
        'flow,rtt_us\nf2,"2_500, 1_000_900"',
        "flow,rtt_us\nf2,2_500 1_000_900",
    ],
)
def test_a_thousands_mark_may_be_any_unicode_space(files, text, space):
    header, rows = text.split("\n", 1)
    path = files("s.csv", f"{header}\n{rows.replace('_', space)}\n")
    assert load_samples(path, plan_for("ring-3")).rtt_ms == {"f2": [2.5, 1000.9]}


def test_a_time_of_zero_is_no_figure_and_the_report_says_what_was_assumed(cli, files):
    rows = "flow,rtt_ms,site\nf1,0.5,x\nf2,0,x\nf3,6.5,x\n"
    report = cli("solve", "plan.json", files("s.csv", rows), "--json").json
    assert {x["round_trip_ms"] for x in report["links"]} == {None, 6}
    assert report["notes"][:2] == [
        "s.csv: unused columns: 'site'",
        "s.csv: took 1 zero for lost probes",
    ]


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
        ("flow,rtt_ms\nf1,1e999\n", "line 2: rtt_ms must be finite"),
        ("flow,rtt_ms\nf1,fast\n", "line 2: rtt_ms must be a number"),
        ("flow,rtt_ms\n,1\n", "line 2: the row names neither"),
        ("flow,rtt_ms\nf1,1\nf2", "line 3: the file is cut short"),
        ("flow,rtt_ms\n", "no samples"),
        ("flow,time\nf1,1\n", "no header"),
        ("flow,rtt\nf1,1\n", "line 2: rtt '1' could be in any unit"),
        ("flow,rtt_ms,unit\nf1,1,us\n", "line 2: the unit 'us' does not fit"),
        ("flow,rtt_ms\nf1,2,5\n", "line 2: 3 cells"),
        ("flow,rtt_ms,note\nf1,2,5\n", "line 2: rtt_ms could be 2 or 2.5"),
        ("flow,rtt_ms,\nf1,2,5\n", "line 2: rtt_ms could be 2 or 2.5"),
        ("flow,rtt_ms,site\nf1,0.5,\nf2,2,5,\n", "line 3: rtt_ms could be 2 or 2.5"),
        ("flow,rtt1_ms,rtt2_ms,rtt3_ms\nf1,2,5\n\n", "line 2: rtt1_ms could be 2 or 2.5"),
        ("flow,rtt_ms,jitter_ms\nf1,8,15\nf1,9,37\n", "line 2: rtt_ms could be 8 or 8.15"),
        ("flow;rtt_us\nf1;8,100\nf1;950\n", "could be 8100 or 8.100"),
        ("flow,rtt_us\nf1,1 250\n", "one time or two"),
        ("flow,rtt_ns\nf1,1 250 300\n", "one time or two"),
        ("flow,rtt_us\nf1,950; 1 250\n", "one time or two"),
        ("flow;rtt_us\nf1;500,5\nf2;2.500\n", "could be 2500 or 2.500"),
        ("flow,path,rtt_ms\nf2,s1>s3>s1,1\n", "the plan's f2 goes 's1>s2>s1'"),
        ("flow,path,rtt_ms\nf4,s1 s3 s2 s1,1\n", "another plan"),
        ("flow,path,rtt_ms\nf2,s1:3>s2>s1,1\n", "another plan"),
        ("64 bytes from 198.18.0.1: icmp_seq=1 time=2.5 ms\n", "seems to be ping's output"),
        ('{"f1": [1]}', "seems to be JSON"),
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

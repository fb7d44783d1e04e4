"""The commands that need no network."""

import json
import os

import pytest

from eldm import InputError
from eldm.common.files import write_atomically


def test_a_plan_has_the_fixed_fields(cli, tmp_path):
    plan = cli("plan", "abilene-paper", "--json", "-o", tmp_path / "p.json").json
    assert plan == json.loads((tmp_path / "p.json").read_text())
    assert plan["format"] == "eldm.plan/1" and plan["flows"][0]["path"] == ["s1"]
    figures = {"switches": 11, "links": 14, "flows": 19, "rank": 18, "max_length": 11, "rules": 135}
    assert figures.items() <= plan["summary"].items()


def test_a_plan_explains_itself(cli):
    text = cli("plan", "abilene-paper", "--algorithm", "ilp").out
    for fact in (
        "of the 18 that loops can reach",
        "kbit/s",
        "0.00% (optimal)",
        "use --algorithm basis",
    ):
        assert fact in text


def test_lists_take_names_with_commas_and_hyphens(cli, tmp_path):
    (tmp_path / "t.csv").write_text('from,to\n"Washington, DC",x-1\nx-1,y\n')
    options = ("--monitors", "Washington, DC,y", "--targets", "x-1-y", "--json")
    plan = cli("plan", tmp_path / "t.csv", *options).json
    assert [monitor["switch"] for monitor in plan["network"]["monitors"]] == ["Washington, DC", "y"]
    assert [link["to"] for link in plan["unidentified"]] == ["x-1"]


def test_simulate_is_seeded_and_solve_reproduces_it(cli, tmp_path):
    command = ("simulate", "abilene-paper", "--congest", "s3", "s11", 10, "--json")
    report = cli(*command, "--save", tmp_path).json
    assert report == cli(*command).json != cli(*command, "--seed", 1).json
    assert [(x["from"], x["to"]) for x in report["links"] if x["status"] != "ok"] == [("s3", "s11")]
    files = (
        tmp_path / "plan.json",
        tmp_path / "samples.csv",
        "--baseline",
        tmp_path / "baseline.csv",
    )
    for link in report["links"]:
        del link["configured_ms"]
    assert cli("solve", *files, "--json").json["links"] == report["links"]
    assert (
        cli("solve", *files, "--solver", "pso", "--swarm", "particles=9,seed=2", "--json").json[
            "solver"
        ]
        == "pso"
    )


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("", "required"),
        ("plan", "TOPOLOGY"),
        ("plan ring-2", "3 to"),
        ("plan ring-4 --place 0", "at least 1"),
        ("plan ring-4 --place 5", "only 4"),
        ("plan ring-4 --place fewest", "--max-length"),
        ("plan ring-4 --place 1 --monitors s1", "leave out"),
        ("plan ring-4 --monitors s1,,s2", "empty"),
        ("plan ring-4 --max-length 1", "at least 2"),
        ("plan ring-4 --targets s1-s3", "no link joins"),
        ("plan ring-4 --max-share nan", "finite"),
        ("plan ring-4 --helpers 10.0.0.0/8", "inside --helpers"),
        ("plan ring-4 --stop all", "pfs"),
        ("plan ring-4 -o /no/such/folder/p.json", "cannot write"),
        ("simulate ring-4 --loss s1 s2 5", "at most 1"),
        ("simulate ring-4 --solver pso --swarm partikles=3", "did you mean 'particles'"),
        ("emulate ring-300", "up to 250"),
        ("emulate ring-4 --serve nowhere", "HOST:PORT"),
        ("emulate ring-4 --serve :0 --bare", "do not go together"),
        ("inject s1 s2", "what to inject"),
        ("status abilene", "no P4Runtime address"),
        ("monitor abilene", "needs `agents`"),
        ("topologies germny50", "did you mean"),
    ],
)
def test_bad_usage_gets_one_line(cli, command, cause):
    cli(*command.split()).refused(cause)


def test_failures_while_running_exit_with_1(cli, tmp_path):
    cli("inject", "s1", "s2", "--down").refused("no lab", status=1)
    (tmp_path / "n.yaml").write_text(f"switches: [{{name: s1, address: 'unix:{tmp_path}/none'}}]")
    cli("discover", tmp_path / "n.yaml").refused("switch s1: cannot reach", status=1)


def test_a_failed_write_loses_nothing(tmp_path, monkeypatch):
    def full_disk(_descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "plan.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(InputError, match="No space left"):
        write_atomically(tmp_path / "plan.json", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["=1+1", "+1+1", "-1+1", "@SUM(1)"])
def test_no_name_starts_a_formula_in_a_spreadsheet(cli, tmp_path, name):
    (tmp_path / "net.csv").write_text(f"from,to\na,{name}\n")
    rows = cli("simulate", tmp_path / "net.csv", "--csv").out.splitlines()
    assert [row.split(",")[:2] for row in rows[1:]] == [["a", f"'{name}"], [f"'{name}", "a"]]

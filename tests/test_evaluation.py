"""`eldm evaluate`, on as few of its cases as show the paper's results."""

import csv

import pytest

from eldm.evaluation import experiments


@pytest.fixture
def evaluate(cli, tmp_path, monkeypatch):
    def run(cases, lengths, *options):
        every = experiments.cases
        monkeypatch.setattr(experiments, "cases", lambda *given: every(*given)[:cases])
        monkeypatch.setattr(experiments, "_LENGTHS", lengths)
        assert cli("evaluate", "--quick", "-o", tmp_path, *options).status == 0
        assert len(list(tmp_path.glob("*.png"))) == len(list(tmp_path.glob("*.csv"))) == 12
        return lambda name: list(csv.DictReader((tmp_path / name).read_text().splitlines()))

    return run


def test_simulated(evaluate):
    rows = evaluate(2, (5, 6, 7, 10, 11), "--no-lab")
    assert [row["to_cover"] for row in rows("shortest-length.csv")[:4]] == ["11", "11", "7", "6"]
    papers, ours = rows("error-by-monitors.csv")[:2]
    assert float(papers["identified_percent"]) < float(ours["identified_percent"]) == 100
    assert float(ours["mean_error_ms"]) < 0.1 < 2.5 < float(papers["mean_error_ms"])
    papers, loops, tours = rows("side-by-side.csv")[:3]
    costs = [(row["rules"], row["sweep_bytes"]) for row in (loops, tours)]
    assert costs == [("135", "836"), ("69", "1600")] and "Simulated" in tours["source"]
    assert float(papers["detected_percent"]) < 50
    for row in (loops, tours):
        assert float(row["detect_s"]) < 1 and float(row["detected_percent"]) == 100


@pytest.mark.lab
def test_in_the_lab(evaluate, can_run_lab):
    papers, loops, tours = evaluate(1, (11,))("side-by-side.csv")
    assert "in the lab on" in loops["source"] and float(papers["mean_error_ms"]) > 2
    assert float(loops["mean_error_ms"]) < 1 and float(tours["mean_error_ms"]) < 1

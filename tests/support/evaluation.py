"""Runs `eldm evaluate` on a few of its cases."""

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
        assert len(list(tmp_path.glob("*.csv"))) == 13 and len(list(tmp_path.glob("*.pdf"))) > 24
        return lambda name: list(csv.DictReader((tmp_path / name).read_text().splitlines()))

    return run

"""`--save`: the files from which `eldm solve` reproduces a report."""

from pathlib import Path

from eldm.cli.printing import log
from eldm.common.files import make_folder, write_atomically
from eldm.inference.samples.model import Samples, samples_csv
from eldm.planner.model import Plan
from eldm.planner.planfile import save_plan


def save_run(folder: Path, plan: Plan, samples: Samples, baseline: Samples | None) -> None:
    """Write plan.json, samples.csv and, if there is one, baseline.csv."""
    make_folder(folder)
    save_plan(plan, folder / "plan.json")
    write_atomically(folder / "samples.csv", samples_csv(samples))
    command = f"eldm solve {folder / 'plan.json'} {folder / 'samples.csv'}"
    if baseline:
        write_atomically(folder / "baseline.csv", samples_csv(baseline))
        command += f" --baseline {folder / 'baseline.csv'}"
    log.info("Saved. To solve it again: %s", command)

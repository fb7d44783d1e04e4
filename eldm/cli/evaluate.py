"""`eldm evaluate`."""

from argparse import Namespace

from eldm.cli.printing import log
from eldm.common.errors import EldmError
from eldm.common.files import make_folder
from eldm.emulation import machine
from eldm.evaluation import experiments
from eldm.evaluation.charts import Chart, save_chart
from eldm.outputs.text import table

_ERRORS = ("mean_error_ms", "worst_error_ms", "reported_percent")
_REACH = ("covered_percent", "identified_percent")
_SWEEP_CHARTS = (
    Chart("coverage", "Links covered, and links identified", "max_length", _REACH),
    Chart("planning-time", "Planning time", "max_length", ("planning_s",)),
    Chart("solving-time", "Solving time", "max_length", ("solving_s",)),
    Chart("error-by-length", "Error of the links that get a number", "max_length", _ERRORS),
    Chart("flows", "Flows", "max_length", ("flows",)),
)
_SHORTEST = Chart("shortest-length", "Flow length needed", "monitors", ("to_cover", "to_identify"))
_TRIAL_CHARTS = (
    Chart("error-by-monitors", "Link error", "monitors", (*_ERRORS[:2], *_REACH)),
    Chart("offline-time", "Offline time", "monitors", ("offline_s",)),
    Chart("online-time", "Online time", "monitors", ("online_s",)),
    Chart("rules", "Overhead", "monitors", ("rules_a_switch", "flows")),
)
_LINKS = Chart("link-delays", "Each directed link's delay", "configured_ms", ("measured_ms",))
_SIMULATED = "Simulated, with 0.1 ms of noise a probe and no switches"


def evaluate(arguments: Namespace) -> None:
    """Run every experiment, and write the charts with their data."""
    switch = None if arguments.no_lab else machine.check_machine(arguments.switch)
    if switch and not machine.find("iperf"):
        raise EldmError(f"this needs iperf, or --no-lab; run: {machine.install_hint(['iperf'])}")
    folder, seed = make_folder(arguments.output), arguments.seed
    cases = experiments.cases((1, 3) if arguments.quick else (1, 2, 3, 4, 5), seed)

    swept = [row for case in cases for row in experiments.sweep(case, seed)]
    for chart in _SWEEP_CHARTS:
        save_chart(chart, swept, _SIMULATED, folder)
    save_chart(_SHORTEST, experiments.shortest_lengths(swept), _SIMULATED, folder)

    trials = [experiments.trial(case, switch, 1 if arguments.quick else 5, seed) for case in cases]
    rows = [row for own, _ in trials for row in own]
    source = (
        f"Measured in the lab on {switch} switches, with iperf running" if switch else _SIMULATED
    )
    source += f"; flows of up to {experiments.PAPER_MAX_LENGTH} hops"
    for chart in _TRIAL_CHARTS:
        save_chart(chart, rows, source, folder)
    save_chart(_LINKS, [arc for _, arcs in trials for arc in arcs], source, folder)

    names = ("network", "monitors", "method")
    headers = (*names, "covered %", "identified %", "mean error ms", "worst error ms")
    cells = [
        [
            *(row[n] for n in names),
            *(f"{row[n]:.0f}" for n in _REACH),
            *(f"{row[n]:.2f}" for n in _ERRORS[:2]),
        ]
        for row in rows
    ]
    print(f"{source}.\n\n{table(headers, cells, ('network', 'method'))}")
    log.info("The charts and their data are in %s", folder)

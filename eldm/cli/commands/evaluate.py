"""`eldm evaluate`: repeats the ELDM paper's experiments, and draws their charts."""

from argparse import Namespace

from eldm.cli.printing import log
from eldm.common.errors import EldmError
from eldm.common.files import make_folder
from eldm.emulation.lab import machine
from eldm.evaluation import experiments
from eldm.evaluation.charts import Chart, save_chart
from eldm.evaluation.detection import EXTRA_MS, FAULTS
from eldm.outputs.tables import Table
from eldm.outputs.terminal import show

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
_SIDE_BY_SIDE = Chart(
    "side-by-side",
    "The three methods; detection is simulated",
    "monitors",
    ("mean_error_ms", "rules", "sweep_bytes", "detect_s", "detected_percent"),
)
_COLUMNS = (
    ("covered_percent", "covered\n%", ".0f"),
    ("identified_percent", "identified\n%", ".0f"),
    ("mean_error_ms", "mean\nerror ms", ".2f"),
    ("worst_error_ms", "worst\nerror ms", ".2f"),
    ("rules", "rules", ",d"),
    ("sweep_bytes", "bytes\na sweep", ",d"),
    ("detect_s", "detect\ns", ".2f"),
    ("detected_percent", "detected\n%", ".0f"),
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
    log.info("Simulating faults")
    rows = [
        row | detected
        for case, (own, _) in zip(cases, trials)
        for row, detected in zip(own, experiments.detections(case, seed))
    ]
    source = (
        f"Measured in the lab on {switch} switches, with iperf running" if switch else _SIMULATED
    )
    source += f"; ToS flows of up to {experiments.PAPER_MAX_LENGTH} hops"
    for chart in (*_TRIAL_CHARTS, _SIDE_BY_SIDE):
        save_chart(chart, rows, source, folder)
    save_chart(_LINKS, [arc for _, arcs in trials for arc in arcs], source, folder)

    names = ("network", "monitors", "method")
    headers = (*names, *(heading for _, heading, _ in _COLUMNS))
    forms = dict.fromkeys(names, "") | {name: form for name, _, form in _COLUMNS}
    cells = [["-" if x[n] is None else format(x[n], forms[n]) for n in forms] for x in rows]
    show(f"{source}.", "", Table(headers, cells, ("network", "method")))
    print(
        f"\nDetection is simulated: the median time until +{EXTRA_MS:g} ms shows on the right "
        f"direction alone, and for how many of {FAULTS} directions it does."
    )
    log.info("The charts and their data are in %s", folder)

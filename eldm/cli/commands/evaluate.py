"""`eldm evaluate`: repeats the ELDM paper's experiments, and draws their charts."""

from argparse import Namespace
from dataclasses import replace

from eldm.cli.arguments import switch_list
from eldm.cli.printing import load_with_notes, log
from eldm.common.errors import EldmError, InputError
from eldm.common.files import make_folder
from eldm.emulation.lab import machine
from eldm.evaluation import experiments
from eldm.evaluation.charts import Chart, save_chart
from eldm.evaluation.detection import EXTRA_MS, FAULTS
from eldm.evaluation.methods import Row
from eldm.outputs.tables import Table
from eldm.outputs.terminal import show
from eldm.topologies.routers import without_routers

_MAX_MONITORS = 8
_ERRORS = ("mean_error_ms", "worst_error_ms", "reported_percent")
_REACH = ("covered_percent", "identified_percent")
_SWEEP_CHARTS = (
    Chart("coverage", "max_length", _REACH),
    Chart("planning-time", "max_length", ("planning_s",)),
    Chart("solving-time", "max_length", ("solving_s",)),
    Chart("error-by-length", "max_length", _ERRORS),
    Chart("flows", "max_length", ("flows",)),
)
_SHORTEST = Chart("shortest-length", "monitors", ("to_cover", "to_identify"))
_TRIAL_CHARTS = (
    Chart("error-by-monitors", "monitors", (*_ERRORS[:2], *_REACH)),
    Chart("offline-time", "monitors", ("offline_s",)),
    Chart("online-time", "monitors", ("online_s",)),
    Chart("rules", "monitors", ("rules_a_switch", "flows")),
)
_SIDE_BY_SIDE = Chart(
    "side-by-side",
    "monitors",
    ("mean_error_ms", "rules", "sweep_bytes"),
)
_DETECTION = Chart("detection", "monitors", ("detect_s", "detected_percent"))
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
_LINKS = Chart("link-delays", "configured_ms", ("measured_ms", "error_ms"))
_SIMULATED = "Simulated, with 0.1 ms of noise a probe and no switches"


def evaluate(arguments: Namespace) -> None:
    """Run every experiment, and write the charts with their data."""
    switch = None if arguments.no_lab else machine.check_machine(arguments.switch)
    if switch and not machine.find("iperf"):
        raise EldmError(f"this needs iperf, or --no-lab; run: {machine.install_hint(['iperf'])}")
    seed, is_quick = arguments.seed, arguments.quick
    cases, folder = _cases(arguments), make_folder(arguments.output)

    def save(chart: Chart, rows: list[Row], source: str) -> None:
        save_chart(chart, rows, source, folder, arguments.format or ["pdf"])

    swept = [row for case in cases for row in experiments.sweep(case, 2 if is_quick else 3, seed)]
    for chart in _SWEEP_CHARTS:
        save(chart, swept, _SIMULATED)
    save(_SHORTEST, experiments.shortest_lengths(swept), _SIMULATED)

    trials = [experiments.trial(case, switch, 2 if is_quick else 5, seed) for case in cases]
    log.info("Simulating faults")
    rows = [
        row | detected
        for case, (own, _) in zip(cases, trials)
        for row, detected in zip(own, experiments.detections(case, seed))
    ]
    source = (
        f"Measured in the lab on {switch} switches, with iperf running" if switch else _SIMULATED
    )
    source += f"; ToS flows of up to {arguments.max_length} hops"
    for chart in (*_TRIAL_CHARTS, _SIDE_BY_SIDE):
        save(chart, rows, source)
    save(_DETECTION, rows, _SIMULATED)
    save(_LINKS, [arc for _, arcs in trials for arc in arcs], source)

    names = ("network", "monitors", "method")
    headers = (*names, *(heading for _, heading, _ in _COLUMNS))
    forms = dict.fromkeys(names, "") | {name: form for name, _, form in _COLUMNS}
    cells = [["-" if x[n] is None else format(x[n], forms[n]) for n in forms] for x in rows]
    show(f"{source}.", "", Table(headers, cells, ("network", "method")))
    print(
        f"\nDetection is simulated: the median time until +{EXTRA_MS:g} ms shows on the right "
        f"direction alone, and for how many of up to {FAULTS} directions it does."
    )
    log.info("The charts and their data are in %s", folder)


def _cases(arguments: Namespace) -> list[experiments.Case]:
    sources = arguments.topologies or experiments.PAPER_NETWORKS
    topologies = [replace(without_routers(load_with_notes(x)), project=None) for x in sources]
    if len({topology.name for topology in topologies}) < len(topologies):
        raise InputError("two of the topologies have the same name; evaluate them one at a time")
    for topology in topologies:
        monitors = tuple(
            dict.fromkeys(switch_list(arguments.monitors, topology.graph, "--monitors"))
        )
    if len(monitors) > _MAX_MONITORS:
        raise InputError(f"--monitors: the charts have room for {_MAX_MONITORS}")
    counts = (1, 3) if arguments.quick else range(1, len(monitors) + 1 if monitors else 6)
    return experiments.cases(topologies, monitors, counts, arguments.max_length, arguments.seed)

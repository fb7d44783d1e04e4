"""Draws the experiments' charts, each figure in a file of its own, and saves their data."""

import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from eldm.common.errors import counted
from eldm.common.files import write_atomically
from eldm.common.tabular.spreadsheets import format_csv
from eldm.evaluation.methods import METHODS, TOURS, Row
from eldm.p4src import PROBE_TABLE_SIZE

_LABELS = {
    "max_length": "maximum flow length (hops)",
    "monitors": "monitors",
    "covered_percent": "links covered (%)",
    "identified_percent": "links identified (%)",
    "to_cover": "hops to cover all links",
    "to_identify": "hops to identify all links",
    "planning_s": "planning (s)",
    "solving_s": "solving (s)",
    "offline_s": "offline time (s)",
    "online_s": "online time (s)",
    "mean_error_ms": "mean error (ms)",
    "worst_error_ms": "worst error (ms)",
    "reported_percent": "links given a number (%)",
    "flows": "flows, without calibration",
    "rules_a_switch": "rules per switch",
    "rules": "rules",
    "sweep_bytes": "probe bytes per sweep",
    "detect_s": "time to locate +10 ms (s)",
    "detected_percent": "faults located (%)",
    "configured_ms": "configured delay (ms)",
    "measured_ms": "measured delay (ms)",
    "error_ms": "absolute error (ms)",
}
_ON_A_LOG_SCALE = ("mean_error_ms", "worst_error_ms", "error_ms", "planning_s", "solving_s")
"""The methods differ in these by factors of ten and more."""
_LOOKS = {
    method.name: {"color": colour, "marker": marker}
    for method, colour, marker in zip((*METHODS, TOURS), ("#D55E00", "#0072B2", "#009E73"), "so^")
}
"""The colours are from Okabe and Ito's palette for colour-blind readers, and markers suit print."""
_METHOD_LINES = dict(zip((method.name for method in METHODS), ("--", "-")))
_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.markersize": 3.5,
    "lines.linewidth": 1,
    "errorbar.capsize": 1.5,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "text.parse_math": False,  # a network's name may hold dollar signs
    "savefig.dpi": 300,
}
_INCHES = (3.5, 3.0)
"""One column of a two-column page."""
_LONGEST_NAME = 20


@dataclass(frozen=True)
class Chart:
    """A table of data, from which each of `figures` is drawn for each network."""

    name: str
    against: str
    figures: tuple[str, ...]


def save_chart(
    chart: Chart, rows: list[Row], source: str, folder: Path, formats: Sequence[str]
) -> None:
    """Write the chart's data as NAME.csv, and each of its figures in each of these formats.

    The data states its `source`, whose first word says in a figure how the data was obtained.
    """
    ranges = (x for name in chart.figures for x in (name, f"{name}_low", f"{name}_high"))
    shares = ["table_percent"] * ("rules_a_switch" in chart.figures)
    keys = ("network", "monitors", "method", "link", chart.against, *ranges, *shares)
    columns = [key for key in dict.fromkeys(keys) if any(key in row for row in rows)]
    cells = ([*(_known(row.get(key)) for key in columns), source] for row in rows)
    write_atomically(folder / f"{chart.name}.csv", format_csv([*columns, "source"], cells))
    with matplotlib.rc_context(_STYLE):
        for name, figure in draw_figures(chart, rows, re.findall(r"\w+", source)[0].lower()):
            for kind in formats:
                figure.savefig(image := io.BytesIO(), format=kind)
                write_atomically(folder / f"{name}.{kind}", image.getvalue())


def draw_figures(chart: Chart, rows: list[Row], obtained: str) -> Iterator[tuple[str, Figure]]:
    """Yield each figure of a chart, with a name for its file."""
    draw = {"max_length": _lines, "monitors": _groups, "configured_ms": _points}[chart.against]
    for network in _distinct(rows, "network"):
        own = _where(rows, network=network)
        for count in _distinct(own, "monitors") if draw is _points else [None]:
            for name in chart.figures:
                figure = Figure(figsize=_INCHES, layout="constrained")
                axes = figure.subplots()
                monitors = [counted(count, "monitor")] if count else []
                short = (
                    network if len(network) <= _LONGEST_NAME else f"{network[:_LONGEST_NAME]}..."
                )
                axes.set(xlabel=_LABELS[chart.against], ylabel=_LABELS[name])
                axes.set_title(", ".join([short, *monitors, obtained]))
                shown = _where(own, monitors=count) if count else own
                figure.legend(handles=draw(axes, shown, name), loc="outside lower center")
                _scale(axes, shown, name)
                parts = chart.name, *[name] * (len(chart.figures) > 1), network[:100], *monitors
                yield re.sub(r"[\W_]+", "-", "-".join(parts)).strip("-"), figure


def _scale(axes: Any, rows: list[Row], name: str) -> None:
    values = _values(rows, name)
    if name in _ON_A_LOG_SCALE and (values > 0).any():
        axes.set_yscale("log", nonpositive="mask")
        low, high = np.log10(axes.get_ylim())
        axes.set_ylim(10 ** math.floor(max(low, high - 6)), 10 ** math.ceil(high))
        axes.yaxis.set_major_locator(LogLocator(numticks=9))
        axes.yaxis.set_major_formatter(
            FuncFormatter(lambda y, _: np.format_float_positional(y, 8, trim="-"))
        )
        axes.yaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_ylim(bottom=0)
    if name == "rules_a_switch":
        percent = 100 / PROBE_TABLE_SIZE
        shares = axes.secondary_yaxis("right", (lambda y: y * percent, lambda y: y / percent))
        shares.set_ylabel(f"share of {PROBE_TABLE_SIZE:,} entries (%)")


def _known(value: Any) -> Any:
    if isinstance(value, float):
        return None if math.isnan(value) else float(f"{value:.6g}")
    return value


def _distinct(rows: Iterable[Row], key: str) -> list[Any]:
    return list(dict.fromkeys(row[key] for row in rows))


def _where(rows: Iterable[Row], **wanted: object) -> list[Row]:
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def _values(rows: Iterable[Row], key: str) -> Any:
    return np.array([row.get(key) for row in rows], float)


def _ranges(rows: list[Row], name: str) -> Any:
    """Return the lengths of a figure's error bars, below and above, or None if it has none."""
    middle, low, high = (_values(rows, x) for x in (name, f"{name}_low", f"{name}_high"))
    return None if np.isnan(low).all() else np.maximum([middle - low, high - middle], 0)


def _method_markers(rows: list[Row]) -> list[Any]:
    return [Line2D([], [], ls="", label=x, **_LOOKS[x]) for x in _distinct(rows, "method")]  # type: ignore[arg-type]


def _lines(axes: Any, rows: list[Row], name: str) -> list[Any]:
    """Draw a line for each method and number of monitors, and return the methods' legend."""
    colours = []
    counts = _distinct(rows, "monitors")
    for count, colour in zip(
        counts, matplotlib.colormaps["RdPu"](np.linspace(0.4, 1, len(counts)))
    ):
        colours.append(Line2D([], [], color=colour, lw=3, label=str(count)))
        for method, line in _METHOD_LINES.items():
            series = _where(rows, monitors=count, method=method)
            lengths, values = _values(series, "max_length"), _values(series, name)
            axes.errorbar(lengths, values, _ranges(series, name), ls=line, c=colour, elinewidth=0.5)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.figure.legend(
        handles=[Line2D([], [], ls="", label="monitors:"), *colours],
        loc="outside upper center",
        ncols=len(colours) + 1,
        handlelength=1,
        handletextpad=0.5,
        columnspacing=1,
    )
    return [Line2D([], [], color="k", ls=line, label=x) for x, line in _METHOD_LINES.items()]


def _groups(axes: Any, rows: list[Row], name: str) -> list[Any]:
    """Draw the methods side by side for each number of monitors, and return their legend."""
    methods, counts = _distinct(rows, "method"), _distinct(rows, "monitors")
    for position, method in enumerate(methods):
        series, offset = _where(rows, method=method), 0.22 * (position - (len(methods) - 1) / 2)
        places = np.array([counts.index(row["monitors"]) for row in series]) + offset
        values = _values(series, name)
        axes.errorbar(places, values, _ranges(series, name), ls="", **_LOOKS[method])
        for place in places[np.isnan(values)]:
            look = {"color": _LOOKS[method]["color"], "fontsize": 6, "rotation": 90, "ha": "center"}
            axes.text(place, 0.03, "none", transform=axes.get_xaxis_transform(), **look)
    axes.set_xticks(range(len(counts)), counts)
    axes.set_xlim(-0.5, len(counts) - 0.5)
    axes.grid(axis="y", color="0.9", lw=0.5)
    if name not in _ON_A_LOG_SCALE:  # so that the margin above the highest point is of the whole
        axes.update_datalim([(0, 0)])
        axes.autoscale(axis="y")
    return _method_markers(rows)


def _points(axes: Any, rows: list[Row], name: str) -> list[Any]:
    """Draw a point for each method and direction, and return the methods' legend."""
    if name == "measured_ms":
        axes.axline((0, 0), slope=1, color="0.8", zorder=0)
    for method in _distinct(rows, "method"):
        series = _where(rows, method=method)
        delays_ms, values = _values(series, "configured_ms"), _values(series, name)
        look = {"ls": "", "mfc": "none", "mew": 0.7, "elinewidth": 0.5, **_LOOKS[method]}
        axes.errorbar(delays_ms, values, _ranges(series, name), **look)
    return _method_markers(rows)

"""Draws the experiments' charts, and saves each with its data."""

import io
import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from eldm.common.files import write_atomically
from eldm.common.tabular.spreadsheets import format_csv
from eldm.evaluation.methods import METHODS, TOURS, Row

_LABELS = {
    "max_length": "maximum flow length (hops)",
    "monitors": "monitors",
    "covered_percent": "links covered (%)",
    "identified_percent": "links identified (%)",
    "to_cover": "least length that covers all",
    "to_identify": "least length that identifies all",
    "planning_s": "planning (s)",
    "solving_s": "solving (s)",
    "offline_s": "planning and installing (s)",
    "online_s": "probing and solving (s)",
    "mean_error_ms": "mean error (ms)",
    "worst_error_ms": "worst error (ms)",
    "reported_percent": "links given a number (%)",
    "flows": "flows, without calibration",
    "rules_a_switch": "rules a switch",
    "rules": "rules",
    "sweep_bytes": "probe bytes a sweep",
    "detect_s": "+10 ms placed after (s)",
    "detected_percent": "faults placed (%)",
    "configured_ms": "configured delay (ms)",
    "measured_ms": "measured delay (ms)",
}
_METHOD_COLOURS = dict(zip((x.name for x in (*METHODS, TOURS)), ("#d9822b", "#1f7a8c", "#7a4f9e")))
_METHOD_LINES = dict(zip((method.name for method in METHODS), ("--", "-")))


@dataclass(frozen=True)
class Chart:
    """A chart with a column of panels for each network, and a row for each of its `figures`."""

    name: str
    title: str
    against: str
    figures: tuple[str, ...]


def save_chart(chart: Chart, rows: list[Row], source: str, folder: Path) -> None:
    """Write the chart as NAME.png and its data as NAME.csv. Both state the data's `source`."""
    keys = ("network", "monitors", "method", "link", chart.against, *chart.figures)
    columns = [key for key in dict.fromkeys(keys) if key in rows[0]]
    cells = ([*(_known(row[key]) for key in columns), source] for row in rows)
    write_atomically(folder / f"{chart.name}.csv", format_csv([*columns, "source"], cells))

    networks = _distinct(rows, "network")
    panels = [(name, rows) for name in chart.figures]
    draw = {"max_length": _lines, "monitors": _bars, "configured_ms": _points}[chart.against]
    if draw is _points:
        counts = _distinct(rows, "monitors")
        panels = [(chart.figures[0], _where(rows, monitors=count)) for count in counts]
    figure = Figure(figsize=(10, 1.3 + 2.7 * len(panels)), layout="constrained")
    figure.suptitle(f"{chart.title}\n{source}", fontsize=11)
    grid = figure.subplots(len(panels), len(networks), squeeze=False)
    for (name, subset), line in zip(panels, grid):
        for network, axes in zip(networks, line):
            axes.set(title=network, xlabel=_LABELS[chart.against], ylabel=_LABELS[name])
            axes.spines[["top", "right"]].set_visible(False)
            legend = draw(axes, _where(subset, network=network), name)
            axes.set_ylim(bottom=0)
    figure.legend(handles=legend, loc="outside lower center", ncols=len(legend), frameon=False)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    write_atomically(folder / f"{chart.name}.png", image.getvalue())


def _known(value: Any) -> Any:
    if isinstance(value, float):
        return None if math.isnan(value) else float(f"{value:.6g}")
    return value


def _distinct(rows: Iterable[Row], key: str) -> list[Any]:
    return list(dict.fromkeys(row[key] for row in rows))


def _where(rows: Iterable[Row], **wanted: object) -> list[Row]:
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def _values(rows: Iterable[Row], key: str) -> Any:
    return np.array([row[key] for row in rows], float)


def _method_patches(rows: list[Row]) -> list[Any]:
    return [Patch(color=_METHOD_COLOURS[x], label=x) for x in _distinct(rows, "method")]


def _lines(axes: Any, rows: list[Row], name: str) -> list[Any]:
    legend = [
        Line2D([], [], color="k", ls=line, label=label) for label, line in _METHOD_LINES.items()
    ]
    for count in _distinct(rows, "monitors"):
        colour = f"C{count - 1}"
        legend.append(
            Line2D([], [], color=colour, lw=5, label=f"{count} monitor{'s' * (count > 1)}")
        )
        for method, line in _METHOD_LINES.items():
            series = _where(rows, monitors=count, method=method)
            axes.plot(
                _values(series, "max_length"), _values(series, name), line, color=colour, lw=1.3
            )
    return legend


def _bars(axes: Any, rows: list[Row], name: str) -> list[Any]:
    methods = _distinct(rows, "method")
    width = 0.84 / len(methods)
    for position, method in enumerate(methods):
        series, offset = _where(rows, method=method), (position + 0.5) * width - 0.42
        heights = _values(series, name)
        positions = _values(series, "monitors") + offset
        bars = axes.bar(positions, np.nan_to_num(heights), width, color=_METHOD_COLOURS[method])
        texts = [
            "none" if math.isnan(x) else f"{x:.0f}" if x >= 10 else f"{x:.2g}" for x in heights
        ]
        axes.bar_label(bars, texts, fontsize=7)
    axes.set_xticks(_distinct(rows, "monitors"))
    axes.margins(y=0.12)
    return _method_patches(rows)


def _points(axes: Any, rows: list[Row], name: str) -> list[Any]:
    count = rows[0]["monitors"]
    axes.set_title(f"{axes.get_title()}, {count} monitor{'s' * (count > 1)}")
    axes.axline((0, 0), slope=1, color="0.8", lw=1, zorder=0)
    for (method, colour), marker in zip(_METHOD_COLOURS.items(), "x.+"):
        series = _where(rows, method=method)
        axes.scatter(
            _values(series, "configured_ms"), _values(series, name), c=colour, marker=marker
        )
    return _method_patches(rows)

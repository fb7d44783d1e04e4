"""Puts delay, excess and loss together into a status and figures for each arc."""

from typing import Any

import numpy as np

from eldm.common.errors import counted, some
from eldm.inference.arrays import SIGMAS, Flags, Floats
from eldm.inference.delivery import Delivery
from eldm.inference.excess import Excess
from eldm.inference.fit import CONTRADICTION_MS, Fit
from eldm.inference.report import LinkReport
from eldm.topologies.model import Graph

LOSSY_FROM = 0.01
TOO_NOISY = "too noisy to compare with the baseline"


class Verdicts:
    """Starts from the delays. Later findings override earlier ones."""

    def __init__(self, graph: Graph, fit: Fit, jitter_ms: Floats) -> None:
        self._graph, self._fit = graph, fit
        values, variance = fit.round_trips
        stderr = np.sqrt(variance)
        impossible = values < -(SIGMAS * stderr + CONTRADICTION_MS)
        self._round_trip = np.where(impossible, np.nan, np.maximum(values, 0))
        self._stderr = stderr if fit.has_errors else stderr * np.nan
        self._jitter = jitter_ms
        self._skew = np.full(len(values), np.nan)
        self._has_baseline = np.zeros(len(values), bool)
        self._loss = np.full(graph.arcs, np.nan)
        self._excess = np.full((3, graph.arcs), np.nan)
        self._findings: dict[int, dict[str, Any]] = {}
        self.notes: list[str] = []
        for arc in np.flatnonzero(np.repeat(impossible, 2)).tolist():
            self._findings[arc] = {"note": "its flows imply a negative delay, so one is wrong"}

    def _flag(self, arc: int, status: str, note: str | None = None, *, tied: bool = False) -> None:
        self._findings[arc] = {"status": status, "ambiguous": tied, "note": note}

    def _remark(self, arcs: Flags, note: str) -> None:
        for arc in np.flatnonzero(arcs).tolist():
            self._findings.setdefault(arc, {"note": note})

    def _name(self, column: int) -> str:
        graph = self._graph
        if column < graph.arcs:
            return graph.label(column)
        return f"the access link of the monitor at {graph.names[column - graph.arcs]}"

    def add_late_shares(self, shares: dict[int, float]) -> None:
        """Waits that are too rare to move the delay."""
        for arc, share in shares.items():
            self._findings[arc] = {"note": f"about {share:.0%} of probes wait much longer"}

    def add_delivery(self, delivery: Delivery) -> None:
        """Loss rates, lossy links and failed ones."""
        arcs, losses, failures = self._graph.arcs, delivery.losses, delivery.failures
        self._loss = np.where(np.repeat(np.isnan(self._round_trip), 2), np.nan, losses.rate[:arcs])
        for column in np.flatnonzero(losses.blamed & (losses.rate >= LOSSY_FROM)).tolist():
            if column < arcs:
                self._flag(column, "lossy")
                self._loss[column] = losses.rate[column]
            else:
                self.notes.append(f"{self._name(column)} loses {losses.rate[column]:.1%} of probes")
        for rate, columns in losses.ties:
            names = some([self._name(column) for column in columns])
            note = f"{rate:.1%} loss, on one or more of {names}"
            for arc in columns:
                if arc < arcs and rate >= LOSSY_FROM:
                    self._flag(arc, "lossy", note, tied=True)

        tied = some([self._name(column) for column in sorted(failures.possible)])
        for column in sorted(failures.certain | failures.possible):
            if column >= arcs:
                doubt = "is" if column in failures.certain else "may be"
                self.notes.append(f"{self._name(column)} {doubt} down")
            elif column in failures.certain:
                self._flag(column, "down")
                self._loss[column] = 1.0
            else:
                self._flag(column, "down", f"not all need be down, of {tied}", tied=True)

    def add_excess(self, excess: Excess, before: Fit) -> None:
        """Congestion. One-way delays become the baseline's split plus each arc's own excess."""
        middle = np.where(excess.undecided, np.nan, excess.middle_ms)
        self._excess = np.array([middle, excess.low_ms, excess.high_ms])
        self._has_baseline = ~np.isnan(excess.change_ms) & ~excess.faster
        unclear = excess.undecided & ~excess.congested
        shift = np.where(unclear[::2], 0, (middle[::2] - middle[1::2]) / 2)
        self._skew = before.least_skew[: len(self._skew)] + shift
        self._remark(unclear, TOO_NOISY)
        self._remark(
            np.repeat(np.isnan(excess.change_ms) & ~np.isnan(self._round_trip), 2), "no baseline"
        )
        for arc in np.flatnonzero(excess.congested).tolist():
            total = excess.change_ms[arc >> 1]
            if not excess.undecided[arc]:
                self._flag(arc, "congested")
            elif excess.low_ms[arc] > 0:
                self._flag(arc, "congested", f"its share of the link's +{total:.1f} ms is unknown")
            elif "status" not in self._findings.get(arc, {}):
                note = f"direction unknown: the link's round trip is up {total:.1f} ms"
                self._flag(arc, "congested", note, tied=True)
        if faster := [self._name(2 * link) for link in np.flatnonzero(excess.faster).tolist()]:
            self.notes.append(
                f"{counted(len(faster), 'link')} faster than the baseline ({some(faster)})"
            )

    def links(self) -> tuple[LinkReport, ...]:
        """Every arc's report."""
        graph, half = self._graph, self._round_trip / 2
        skew = self._skew
        if (~self._has_baseline & ~np.isnan(half)).any():
            skew = np.where(self._has_baseline, skew, self._fit.least_skew)
        skew = np.clip(skew, -half, half)
        figures = np.vstack(
            [
                np.repeat([self._round_trip, self._stderr], 2, axis=1),
                np.column_stack([half + skew, half - skew]).ravel(),
                np.repeat(self._jitter, 2),
                self._loss,
                self._excess,
            ]
        )
        figures[np.ix_([1, 3, 5, 6, 7], np.isnan(figures[0]))] = np.nan
        rows = np.where(np.isnan(figures), None, figures).T.tolist()  # type: ignore[call-overload]

        reports = []
        for arc, row in enumerate(rows):
            finding = self._findings.get(arc, {})
            reports.append(
                LinkReport(
                    graph.names[graph.tail[arc]],
                    graph.names[graph.head[arc]],
                    graph.port[arc],
                    graph.port[arc ^ 1],
                    finding.get("status", "unidentified" if row[0] is None else "ok"),
                    finding.get("ambiguous", False),
                    finding.get("note"),
                    *row,
                )
            )
        return tuple(reports)

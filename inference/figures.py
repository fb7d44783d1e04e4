"""The one table of a link's figures, from which every output is built.

Each row names a field of `LinkReport`, and says how the metrics, the terminal and the page show
it. docs/architecture.md has the steps for adding one.
"""

from typing import NamedTuple


class Figure(NamedTuple):
    """One number in a link's report, and how each output shows it."""

    name: str
    """The field of `LinkReport`, and the key in JSON and CSV."""
    metric: str
    """The Prometheus gauge, after `eldm_link_`. A figure in ms is exported in seconds."""
    description: str
    column: str = ""
    """The heading in the terminal's table. Empty if it has no column there."""
    page: str = ""
    """The heading in the page's table. Empty if it has no column there."""
    form: str = ".2f"
    """The format of a cell: the number of decimals, and `%` for a ratio."""
    optional: bool = False
    """Whether the terminal leaves the column out when no link has this figure."""
    drop: int = 0
    """A narrow terminal drops column 1 first, then 2, and so on. 0 is never dropped."""
    bounds: tuple[str, ...] = ()
    """Any lower bound, and the upper one, which a cell shows when the figure is not known.
    A lone upper bound is also shown in place of a 0.
    """
    needs_baseline: bool = False
    """Whether JSON and CSV leave the figure out of a report that has no baseline."""


# fmt: off
FIGURES = (
    Figure("round_trip_ms", "round_trip_seconds", "Measured delay of both directions together.",
           "measured\nround trip", "Round trip"),
    Figure("stderr_ms", "round_trip_stderr_seconds", "Standard error of the round trip.",
           "+/-", form=".3f", drop=3),
    Figure("min_round_trip_ms", "min_round_trip_seconds",
           "Least delay of both directions together, which leaves out queues that come and go."),
    Figure("switch_ms", "switch_seconds",
           "Least time in the sending switch; not part of the delays.",
           "switch", optional=True, drop=2),
    Figure("excess_ms", "excess_seconds", "Mean delay above the baseline in this direction.",
           "measured\nexcess", "Excess", optional=True, needs_baseline=True,
           bounds=("excess_low_ms", "excess_high_ms")),
    Figure("excess_low_ms", "excess_low_seconds", "Lower bound on the excess.",
           needs_baseline=True),
    Figure("excess_high_ms", "excess_high_seconds", "Upper bound on the excess.",
           needs_baseline=True),
    Figure("excess_p95_ms", "excess_p95_seconds", "95th percentile of the excess.",
           "p95", "p95", ".1f", optional=True, drop=4, needs_baseline=True),
    Figure("round_trip_excess_ms", "round_trip_excess_seconds",
           "Mean delay above the baseline in both directions together.", needs_baseline=True),
    Figure("jitter_ms", "jitter_seconds", "Standard deviation of the round trip.",
           "jitter", optional=True, drop=1),
    Figure("loss", "loss_ratio", "Share of probes lost in this direction.",
           "loss", "Loss", ".1%", bounds=("loss_high",)),
    Figure("loss_high", "loss_high_ratio", "Upper bound on the share of probes lost."),
    Figure("delay_ms", "delay_seconds", "One-way delay, by the least asymmetric split that fits.",
           "assumed\none way", "One way", drop=6),
    Figure("age_s", "age_seconds", "Time since the probes behind the link's delays were sent."),
    Figure("window_s", "window_seconds", "Length of time that the link's delays are the mean of."),
)
# fmt: on

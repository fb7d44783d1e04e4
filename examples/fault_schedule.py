"""Starts a lab, plays a schedule of faults, and plots measured against true delay."""

import sys

from matplotlib.figure import Figure

import eldm

LINKS = [("s2", "s3"), ("s4", "s1")]
SCHEDULE = [  # the time in seconds, the link, and the delay to add in ms
    (2, LINKS[0], 10),
    (6, LINKS[0], 25),
    (10, LINKS[1], 15),
    (14, LINKS[0], 0),
    (18, LINKS[1], 0),
]

with eldm.Lab("ring-4") as net:  # or eldm.Simulation, with no other change
    start_s = net.now
    for at_s, link, delay_ms in SCHEDULE:
        net.run(max(start_s + at_s - net.now, 0))
        net.inject(*link, delay_ms=delay_ms)
    net.run(4)

figure = Figure(figsize=(6, 3), layout="constrained")
axes, reports = figure.subplots(), net.record.reports()
for source, target in LINKS:
    rows = [x for x in reports if (x["from"], x["to"]) == (source, target)]
    rows = [x for x in rows if x["time_s"] >= start_s]
    times_s = [row["time_s"] - start_s for row in rows]
    measured_ms, true_ms = ([row[key] for row in rows] for key in ("delay_ms", "configured_ms"))
    (dots,) = axes.plot(times_s, measured_ms, ".", label=f"{source}>{target}, measured")
    axes.step(times_s, true_ms, where="post", c=dots.get_color(), label=f"{source}>{target}, true")
    errors_ms = sorted(abs(a - b) for a, b in zip(measured_ms, true_ms) if a is not None)
    print(f"{source}>{target}: the median error is {errors_ms[len(errors_ms) // 2]:.2f} ms")
axes.set(xlabel="time (s)", ylabel="one-way delay (ms)")
axes.legend()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "fault-schedule.pdf")

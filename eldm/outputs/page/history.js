// The selected direction's last five minutes: its mean delay, inside a band from its baseline to its
// 95th percentile, with its loss below. A second with no figure leaves a gap.

import { byId, clock, svg } from "./dom.js";

const [LEFT, TOP, LOSS_HEIGHT, GAP, BOTTOM] = [62, 8, 24, 18, 20];

const LONGEST_STEP_S = 60;

const floorOf = (point) => point.delay_ms - point.excess_ms;
const topOf = (point) => floorOf(point) + point.excess_p95_ms;
const hasDelay = (point) => point.delay_ms !== null;
const hasBand = (point) => hasDelay(point) && point.excess_ms !== null && point.excess_p95_ms !== null;

function runsOf(points, isKnown) {
  const runs = [[]];
  for (const point of points) {
    if (point.time - runs.at(-1).at(-1)?.time > LONGEST_STEP_S) runs.push([]);
    if (isKnown(point)) runs.at(-1).push(point);
    else runs.push([]);
  }
  return runs.filter((run) => run.length);
}

export function drawHistory(points) {
  const chart = byId("history");
  const { width, height } = chart.getBoundingClientRect();
  if (!points.some((point) => hasDelay(point) || point.loss)) {
    chart.replaceChildren(svg("text", { x: 0, y: 30 }, "No recent figure for this direction."));
    return;
  }
  const [start, end] = [points[0].time, points.at(-1).time];
  const highs = [...points.filter(hasDelay).map((p) => p.delay_ms), ...points.filter(hasBand).map(topOf)];
  const topMs = 1.1 * Math.max(0.1, ...highs);
  const topLoss = Math.max(0.01, ...points.map((point) => point.loss));
  const base = height - BOTTOM;
  const zero = base - LOSS_HEIGHT - GAP;
  const x = (point) => LEFT + ((point.time - start) / (end - start || 1)) * (width - LEFT - 4);
  const y = (ms) => zero - (ms / topMs) * (zero - TOP);
  const rule = (at, label) => [
    svg("line", { x1: LEFT, x2: width, y1: at, y2: at }),
    svg("text", { x: LEFT - 6, y: at + 4, "text-anchor": "end" }, label),
  ];
  const along = (run, msOf) => run.map((point) => `${x(point)} ${y(msOf(point))}`).join(" L");

  const band = runsOf(points, hasBand).map((run) => `M${along(run, topOf)} L${along([...run].reverse(), floorOf)} Z`);
  const mean = runsOf(points, hasDelay).map((run) => `M${along(run, (point) => point.delay_ms)} h0`);
  const loss = points.filter((p) => p.loss).map((p) => `M${x(p)} ${base} v${(-p.loss / topLoss) * LOSS_HEIGHT}`);
  chart.replaceChildren(
    ...[0, topMs / 2, topMs].flatMap((ms) => rule(y(ms), `${ms.toFixed(topMs < 2 ? 2 : 1)} ms`)),
    ...rule(base - LOSS_HEIGHT, `${(100 * topLoss).toFixed(0)}%`),
    ...rule(base, "loss"),
    svg("path", { class: "band", d: band.join(" ") }),
    svg("path", { class: "mean", d: mean.join(" ") }),
    svg("path", { class: "loss", d: loss.join(" ") }),
    svg("text", { x: LEFT, y: height - 4 }, clock(start)),
    svg("text", { x: width, y: height - 4, "text-anchor": "end" }, clock(end)),
  );
}

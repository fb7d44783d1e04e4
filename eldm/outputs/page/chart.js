// Draws one direction's history: a panel for each measured figure, with its incidents above, and a readout below.

import { timeTicks, valueTicks } from "./axes.js";
import { byId, setText, svg } from "./dom.js";
import { colourOf, dateOf, duration, lossOf, milliseconds, statusOf } from "./format.js";

const [LEFT, RIGHT, TOP, HEADING, BOTTOM] = [44, 8, 8, 20, 18];

// While a link is down its loss is 100%, which would flatten any other loss. Those times are shaded instead.
const PANELS = [
  { name: "round_trip_ms", title: "Round trip, ms", least: 0.2, scale: 1 },
  { name: "excess_ms", title: "Excess in this direction, ms", least: 1, scale: 1, peak: "excess_p95_ms" },
  { name: "loss", title: "Loss, %", least: 1, scale: 100, skips: (point) => point.seconds.down },
];
const chart = byId("history");
const cursor = svg("line", { class: "cursor" });
let shown = { history: null, incidents: null, width: 0 };
let pointerX = null;

const xOf = (time) => {
  const { since, until } = shown.history;
  return LEFT + Math.min(Math.max((time - since) / (until - since), 0), 1) * (shown.width - LEFT - RIGHT);
};
const span = (start, end) => ({ x: xOf(start), width: Math.max(xOf(end) - xOf(start), 2) });

// Splits the points that have a figure into runs with no gap in time.
function runsOf(points, stepS) {
  const runs = [];
  points.forEach((point, at) => {
    if (!at || point.time - points[at - 1].time > 1.5 * stepS) runs.push([]);
    runs.at(-1).push(point);
  });
  return runs;
}

function panel({ name, title, least, scale, peak = name, skips = () => false }, top, bottom) {
  const { history, step_s } = shown.history;
  const points = history.filter((point) => point[name] !== null && !skips(point));
  const meanOf = (point) => scale * point[name];
  const peakOf = (point) => scale * Math.max(point.peak[name], point.peak[peak] ?? 0);
  const ticks = valueTicks(Math.max(least, ...points.map(peakOf)));
  const y = (value) => bottom - (Math.max(value, 0) / ticks.at(-1)) * (bottom - top);
  const along = (run, valueOf) => run.flatMap((p) => [p.time, p.time + step_s].map((time) => `${xOf(time)} ${y(valueOf(p))}`));
  const runs = runsOf(points, step_s);
  return svg(
    "g",
    { class: `panel ${name}` },
    svg("text", { class: "heading", x: LEFT, y: top - 5 }, title),
    ...ticks.flatMap((value) => [
      svg("line", { x1: LEFT, x2: shown.width - RIGHT, y1: y(value), y2: y(value) }),
      svg("text", { class: "value", x: LEFT - 6, y: y(value) + 4 }, String(value)),
    ]),
    svg("path", { class: "band", d: runs.map((run) => `M${[...along(run, peakOf), ...along(run, meanOf).reverse()].join(" L")} Z`).join("") }),
    svg("path", { class: "mean", d: runs.map((run) => `M${along(run, meanOf).join(" L")}`).join("") }),
  );
}

export function drawChart(history, incidents, otherwise) {
  const { width, height } = chart.getBoundingClientRect();
  if (history && history === shown.history && incidents === shown.incidents && width === shown.width) return;
  shown = { history, incidents, width };
  if (!history?.history.length) {
    const period = history && `Nothing is recorded from ${dateOf(history.since)} on.`;
    chart.replaceChildren(svg("text", { x: 0, y: 30 }, period ?? otherwise));
    return drawReadout();
  }
  const [base, { since, until, step_s }] = [height - BOTTOM, history];
  const each = (base - TOP) / PANELS.length;
  const outages = history.history.filter((point) => point.seconds.down);
  chart.replaceChildren(
    ...outages.map(({ time }) => svg("rect", { class: "outage", ...span(time, time + step_s), y: TOP, height: base - TOP })),
    ...(incidents?.incidents ?? []).map(({ kind, start, end, summary }) =>
      svg("rect", { class: `incident ${colourOf({ kind })}`, ...span(start, end ?? until), y: 0, height: 6 }, svg("title", {}, summary)),
    ),
    ...timeTicks(since, until, (width - LEFT) / 70).flatMap(({ time, label }) => [
      svg("line", { x1: xOf(time), x2: xOf(time), y1: base, y2: base + 4 }),
      svg("text", { class: "time", x: xOf(time), y: height - 2 }, xOf(time) + 3.3 * label.length > width ? "" : label),
    ]),
    ...PANELS.map((own, at) => panel(own, TOP + at * each + HEADING, TOP + (at + 1) * each)),
    cursor,
  );
  cursor.setAttribute("y2", base);
  drawReadout();
}

function describe(point, { step_s }) {
  const peak = step_s > 1 && point.peak.excess_ms !== null ? ` (peak ${point.peak.excess_ms.toFixed(2)})` : "";
  const when = dateOf(point.time) + (step_s > 1 ? `, mean of ${duration(step_s)}` : "");
  const during = (shown.incidents?.incidents ?? []).filter((x) => x.start < point.time + step_s && (x.end ?? Infinity) >= point.time);
  const figures = `round trip ${milliseconds(point.round_trip_ms)}, excess ${milliseconds(point.excess_ms)}${peak}, loss ${lossOf(point)}`;
  return [`${when}: ${statusOf(point)}, ${figures}`, ...during.map((incident) => incident.summary)].join(". ");
}

function drawReadout() {
  const points = shown.history?.history ?? [];
  const isPointing = pointerX !== null && points.length > 0;
  cursor.setAttribute("visibility", isPointing ? "visible" : "hidden");
  let text = points.length ? "Lines are means. Bands reach the peak, or for excess the 95th percentile. Bars on top are incidents, and red shading is an outage." : "";
  if (isPointing) {
    const middle = (point) => xOf(point.time + shown.history.step_s / 2);
    const nearest = points.reduce((a, b) => (Math.abs(middle(b) - pointerX) < Math.abs(middle(a) - pointerX) ? b : a));
    const isNear = Math.abs(middle(nearest) - pointerX) < 12;
    for (const name of ["x1", "x2"]) cursor.setAttribute(name, isNear ? middle(nearest) : pointerX);
    text = isNear ? describe(nearest, shown.history) : "Nothing was recorded at this time.";
  }
  setText(byId("readout"), text);
}

function pointAt(x) {
  pointerX = x === null ? null : Math.min(Math.max(x, LEFT), shown.width - RIGHT);
  drawReadout();
}

for (const type of ["pointermove", "pointerdown"]) {
  chart.addEventListener(type, (event) => pointAt(event.clientX - chart.getBoundingClientRect().left));
}
chart.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && pointAt(null));
chart.addEventListener("keydown", ({ key }) => {
  const step = { ArrowLeft: -3, ArrowRight: 3 }[key];
  if (step) pointAt((pointerX ?? shown.width) + step);
});

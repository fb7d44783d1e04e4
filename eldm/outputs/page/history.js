// The selected link's recent one-way delay. A round with no figure leaves a gap.

import { byId, svg } from "./dom.js";

const [LEFT, TOP, BOTTOM] = [62, 10, 22];

export function drawHistory(points) {
  const chart = byId("history");
  const { width, height } = chart.getBoundingClientRect();
  const known = points.filter((point) => point.delay_ms !== null);
  if (!known.length) {
    chart.replaceChildren(svg("text", { x: 0, y: 30 }, "No recent figure for this direction."));
    return;
  }
  const [start, end] = [points[0].time, points.at(-1).time];
  const top = 1.15 * Math.max(0.1, ...known.map((point) => point.delay_ms));
  const x = (time) => LEFT + ((time - start) / (end - start || 1)) * (width - LEFT - 4);
  const y = (ms) => height - BOTTOM - (ms / top) * (height - TOP - BOTTOM);

  const grid = [0, top / 2, top].flatMap((ms) => [
    svg("line", { x1: LEFT, x2: width, y1: y(ms), y2: y(ms) }),
    svg("text", { x: LEFT - 6, y: y(ms) + 4, "text-anchor": "end" }, `${ms.toFixed(top < 2 ? 2 : 1)} ms`),
  ]);
  const steps = points.map((point, at) => {
    if (point.delay_ms === null) return "";
    const joined = at > 0 && points[at - 1].delay_ms !== null;
    return `${joined ? "L" : "M"}${x(point.time)} ${y(point.delay_ms)} h0`;
  });
  const clock = (time) => new Date(1000 * time).toLocaleTimeString();
  chart.replaceChildren(
    ...grid,
    svg("path", { d: steps.join(" ") }),
    svg("text", { x: LEFT, y: height - 5 }, clock(start)),
    svg("text", { x: width, y: height - 5, "text-anchor": "end" }, clock(end)),
  );
}

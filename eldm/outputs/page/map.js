// The network, with one arrow for each direction of each link.

import { byId, classesOf, keyOf, svg } from "./dom.js";

const MARGIN = 46;
const HOME = { x: 0, y: 0, zoom: 1 };
const map = byId("map");
let view = { ...HOME };
let state = { switches: [], links: [], selected: null };
let arcs = new Map();
let drawn = "";

function arrow(a, b, lane, radius) {
  const length = Math.hypot(b.x - a.x, b.y - a.y) || 1;
  const [dx, dy] = [(b.x - a.x) / length, (b.y - a.y) / length];
  // Each direction keeps to its own side, and parallel links bow further out.
  const at = (along, side) => `${a.x + dx * along - dy * side} ${a.y + dy * along + dx * side}`;
  const [middle, side, bow] = [length / 2, radius / 2.4, lane * 13];
  const d = `M${at(radius, side)} Q${at(middle, side + 2 * bow)} ${at(length - radius, side)}`;
  const tip = [at(middle + radius, side + bow), at(middle - 3, side + bow), at(middle - 3, side + bow + radius)];
  return [
    svg("path", { class: "reach", d }),
    svg("path", { class: "line", d }),
    svg("polygon", { class: "tip", points: tip.join(" ") }),
  ];
}

// A label goes above its switch, else below, else waits until the reader zooms in.
function labels(points, radius) {
  const taken = points.map((p) => ({ x: p.x, y: p.y, width: 2 * radius }));
  return points.flatMap((point) => {
    const text = point.name.length > 22 ? `${point.name.slice(0, 21)}\u2026` : point.name;
    for (const y of [point.y - radius - 8, point.y + radius + 8]) {
      const box = { x: point.x, y, width: 6.8 * text.length };
      const overlaps = (o) => Math.abs(o.x - box.x) < (o.width + box.width) / 2 && Math.abs(o.y - y) < 12;
      if (!taken.some(overlaps)) {
        taken.push(box);
        return svg("text", { x: point.x, y: y + 4 }, text);
      }
    }
    return [];
  });
}

function layOut() {
  const { width, height } = map.getBoundingClientRect();
  const points = state.switches.map((s) => ({
    ...s,
    x: view.x + view.zoom * (MARGIN + s.x * (width - 2 * MARGIN)),
    y: view.y + view.zoom * (MARGIN / 1.5 + s.y * (height - (2 * MARGIN) / 1.5)),
  }));
  const byName = new Map(points.map((point) => [point.name, point]));
  const radius = points.length / view.zoom > 40 ? 5.5 : 8;
  const lanes = new Map();
  arcs = new Map();
  for (const link of state.links.filter((x) => byName.has(x.from) && byName.has(x.to))) {
    const pair = JSON.stringify([link.from, link.to]);
    lanes.set(pair, (lanes.get(pair) ?? -1) + 1);
    const shapes = arrow(byName.get(link.from), byName.get(link.to), lanes.get(pair), radius);
    arcs.set(keyOf(link), svg("g", { "data-key": keyOf(link) }, svg("title"), ...shapes));
  }
  const circles = points.map((p) =>
    svg("circle", { cx: p.x, cy: p.y, r: radius, class: p.monitor ? "monitor" : "" }, svg("title", {}, p.name)),
  );
  map.replaceChildren(...arcs.values(), ...circles, ...labels(points, radius));
}

export function drawMap(next = state) {
  state = next;
  const shape = JSON.stringify([state.switches, state.links.map(keyOf), view, map.clientWidth, map.clientHeight]);
  if (shape !== drawn) layOut();
  drawn = shape;
  for (const link of state.links) {
    const arc = arcs.get(keyOf(link));
    if (!arc) continue;
    arc.setAttribute("class", `arc ${classesOf(link, state.selected)}`);
    const trip = link.round_trip_ms === null ? "" : `, round trip ${link.round_trip_ms.toFixed(2)} ms`;
    arc.firstChild.textContent = `${link.source} \u2192 ${link.target}: ${link.status}${trip}`;
  }
}

map.addEventListener("wheel", (event) => {
  event.preventDefault();
  const box = map.getBoundingClientRect();
  const [x, y] = [event.clientX - box.left, event.clientY - box.top];
  const zoom = Math.min(20, Math.max(1, view.zoom * Math.exp(-event.deltaY / 400)));
  const step = zoom / view.zoom;
  view = zoom === 1 ? { ...HOME } : { x: x - (x - view.x) * step, y: y - (y - view.y) * step, zoom };
  drawMap();
}, { passive: false });

map.addEventListener("pointermove", (event) => {
  if (event.buttons !== 1 || view.zoom === 1) return;
  view = { ...view, x: view.x + event.movementX, y: view.y + event.movementY };
  drawMap();
});

map.addEventListener("dblclick", () => {
  view = { ...HOME };
  drawMap();
});

new ResizeObserver(() => drawMap()).observe(map);

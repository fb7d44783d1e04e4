// The network, with one arrow for each direction of each link. Faults are drawn last, over everything else.

import { view } from "./address.js";
import { camera, followAddress, projection, reveal } from "./camera.js";
import { byId, setText, svg } from "./dom.js";
import { classesOf, isFault, keyOf, milliseconds, statusOf } from "./format.js";
import { placeLabels, shortNames } from "./labels.js";

const MOST_ARROWS = 2500; // With more than this in view, healthy links are plain lines until the reader zooms in.
const [MOST_LABELS, MOST_KEY_LABELS] = [150, 24];
const READABLE_SWITCHES = 120; // To reveal a switch, the map zooms in until about this many are in view.
const map = byId("map");
let [state, drawn, focus, names, arrows] = [null, "", null, { switches: null }, new Map()];

function arrow(link, a, b, lane, radius) {
  const length = Math.hypot(b.x - a.x, b.y - a.y) || 1;
  const [dx, dy] = [(b.x - a.x) / length, (b.y - a.y) / length];
  // Each direction keeps to its own side, and parallel links bow further out.
  const at = (along, side) => `${(a.x + dx * along - dy * side).toFixed(1)} ${(a.y + dy * along + dx * side).toFixed(1)}`;
  const isLoud = isFault(link) || link === state.selected;
  const [middle, side, bow, size] = [length / 2, isLoud ? 2.6 : radius / 3, lane * 13, isLoud ? 9 : radius];
  const end = Math.min(radius, length / 4);
  const d = `M${at(end, side)} Q${at(middle, side + 2 * bow)} ${at(length - end, side)}`;
  const tip = [at(middle + size * 0.7, side + bow), at(middle - size / 2, side + bow), at(middle - size / 2, side + bow + size)];
  const [cx, cy] = at(middle, 0).split(" ");
  return [
    svg("title"),
    isLoud && length < 60 && svg("ellipse", { class: "halo", cx, cy, rx: length / 2 + 13, ry: length / 2 + 13 }),
    svg("path", { class: "reach", d }),
    svg("path", { class: "line", d }),
    (isLoud || length > 30) && svg("polygon", { class: "tip", points: tip.join(" ") }),
  ].filter(Boolean);
}

// Returns small boxes along a link, for the labels to avoid.
function alongLink(a, b) {
  const steps = Math.min(Math.ceil(Math.hypot(b.x - a.x, b.y - a.y) / 8), 200) || 1;
  const box = (share) => ({ x: a.x + share * (b.x - a.x), y: a.y + share * (b.y - a.y), width: 12, height: 12, cost: 10 });
  return Array.from({ length: steps + 1 }, (_, step) => box(step / steps));
}

function layOut(marked) {
  const frame = { width: map.clientWidth, height: map.clientHeight };
  const points = new Map(state.switches.map(projection()).map((point) => [point.name, point]));
  const endsOf = (link) => [points.get(link.from), points.get(link.to)];
  const isInView = (a, b = a) =>
    a && b && Math.max(a.x, b.x) >= 0 && Math.max(a.y, b.y) >= 0 && Math.min(a.x, b.x) <= frame.width && Math.min(a.y, b.y) <= frame.height;
  const visible = [...points.values()].filter((point) => isInView(point));
  const links = state.links.filter((link) => points.has(link.to) && isInView(...endsOf(link)));
  const radius = Math.min(Math.max(Math.sqrt((frame.width * frame.height) / (visible.length || 1)) / 14, 1.5), 8);
  const found = state.found.length < state.links.length ? new Set(state.found) : null;
  const isLoud = (link) => isFault(link) || link === state.selected;
  const isWanted = (link) => state.path.has(keyOf(link)) || (found?.size <= MOST_ARROWS && found.has(link));

  const [lanes, plain, quiet, loud] = [new Map(), [], [], []];
  arrows = new Map();
  for (const link of links) {
    const [[a, b], pair] = [endsOf(link), `${link.from}\n${link.to}`];
    lanes.set(pair, (lanes.get(pair) ?? -1) + 1);
    if (links.length > MOST_ARROWS && !isLoud(link) && !isWanted(link)) {
      if (link.from < link.to) plain.push(`M${a.x.toFixed(1)} ${a.y.toFixed(1)}L${b.x.toFixed(1)} ${b.y.toFixed(1)}`);
      continue;
    }
    const emphasis = isWanted(link) ? "wanted" : (found || state.path.size) && !isLoud(link) ? "dimmed" : "";
    const attributes = { "data-key": keyOf(link), class: `arc ${classesOf(link, view.link)} ${emphasis}` };
    arrows.set(keyOf(link), svg("g", attributes, ...arrow(link, a, b, lanes.get(pair), radius)));
    (isLoud(link) ? loud : quiet).push(arrows.get(keyOf(link)));
  }

  const faulty = links.filter(isLoud).sort((a, b) => (b === state.selected) - (a === state.selected));
  const ends = (own) => own.flatMap((link) => [link.from, link.to]);
  const onPath = links.filter((link) => state.path.has(keyOf(link)));
  const key = new Set([...ends(faulty.slice(0, 1)), ...marked, ...ends(faulty), ...ends(onPath)].slice(0, 2 * MOST_KEY_LABELS));
  const circles = visible.filter((point) => visible.length <= MOST_ARROWS || point.monitor || key.has(point.name)).map((point) => {
    const classes = [point.monitor && "monitor", marked.has(point.name) && "marked"].filter(Boolean);
    const r = classes.length ? Math.max(radius, 5) : radius;
    return svg("circle", { cx: point.x, cy: point.y, r, class: classes.join(" "), "data-switch": point.name }, svg("title", {}, point.name));
  });
  const labelled = [...[...key].map((name) => points.get(name)), ...visible.filter((x) => !key.has(x.name) && visible.length <= MOST_LABELS)]
    .filter((point) => isInView(point))
    .map((point) => ({ ...point, text: names.short.get(point.name), isKey: key.has(point.name) }));
  const obstacles = [
    ...labelled.map(({ x, y }) => ({ x, y, width: 2 * radius, height: 2 * radius, cost: 1 })),
    ...faulty.slice(0, MOST_LABELS).flatMap((link) => alongLink(...endsOf(link))),
  ];
  map.classList.toggle("crowded", visible.length > 40);
  map.replaceChildren(svg("path", { class: "plain", d: plain.join("") }), ...quiet, ...circles, ...placeLabels(labelled, obstacles, radius, frame), ...loud);
}

// Returns the switches that the reader has picked or searched for, if they are few enough to point out.
function markedSwitches() {
  const ends = state.search.isEmpty ? [] : state.found.flatMap((link) => [link.from, link.to]);
  const named = [...new Set(ends)].filter(state.search.namesSwitch);
  return new Set([view.switch, ...(named.length <= MOST_KEY_LABELS ? named : [])].filter(Boolean));
}

// Moves the map to whatever has just been selected, unless the address says where it should be.
function followSelection(marked, isPlaced) {
  const link = state.selected;
  const onPath = state.path.size ? state.links.filter((own) => state.path.has(keyOf(own))).map((own) => own.from) : [];
  const [before, groups] = [focus, [link ? [link.from, link.to] : [], [...marked], onPath]];
  focus = groups.map(String);
  const changed = groups.find((group, at) => group.length && focus[at] !== before?.[at]);
  if (!changed || isPlaced) return;
  reveal(state.switches.filter(({ name }) => changed.includes(name)), Math.sqrt(state.switches.length / READABLE_SWITCHES));
}

export function drawMap(next) {
  state = next;
  if (!state.switches.length) return;
  if (names.switches !== state.switches) {
    names = { switches: state.switches, short: shortNames(state.switches.map(({ name }) => name)) };
    drawn = "";
  }
  const marked = markedSwitches();
  followSelection(marked, followAddress(() => drawMap(state)) && Boolean(focus || view.map));
  const statuses = state.links.map((link) => (link.status === "ok" ? "" : statusOf(link)));
  const chosen = [view.link, view.switch, view.filter, state.found.length, ...state.path];
  const shape = JSON.stringify([camera, map.clientWidth, map.clientHeight, chosen, statuses]);
  if (shape !== drawn) layOut(marked);
  drawn = shape;
  for (const link of state.links) {
    const trip = link.round_trip_ms === null ? "" : `, round trip ${milliseconds(link.round_trip_ms)}`;
    const title = arrows.get(keyOf(link))?.firstChild;
    if (title) setText(title, `${link.source} \u2192 ${link.target}: ${statusOf(link)}${trip}`);
  }
}

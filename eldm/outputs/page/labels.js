// Chooses the text and the place of each switch's label on the map.

import { svg } from "./dom.js";

const [HEAD, TAIL, CHARACTER_PX, LINE_PX] = [8, 13, 6.9, 13];

// A long name loses its middle. Names that would then be the same stay whole.
export function shortNames(names) {
  const shorten = (letters) => (letters.length > HEAD + TAIL + 1 ? [...letters.slice(0, HEAD), "\u2026", ...letters.slice(-TAIL)] : letters);
  const short = names.map((name) => shorten([...name]).join(""));
  const uses = new Map();
  for (const text of short) uses.set(text, (uses.get(text) ?? 0) + 1);
  return new Map(names.map((name, at) => [name, uses.get(short[at]) > 1 ? name : short[at]]));
}

// Labels the points in their order, clear of each other and of the `obstacles`. One with no room is left out,
// unless it `isKey`: it then takes the place where it covers least.
export function placeLabels(points, obstacles, radius, { width, height }) {
  const taken = [...obstacles];
  const overlaps = (a) => (b) => Math.abs(a.x - b.x) < (a.width + b.width) / 2 && Math.abs(a.y - b.y) < (LINE_PX + b.height) / 2;
  return points.flatMap(({ x, y, text, isKey }) => {
    const own = CHARACTER_PX * text.length;
    const [up, aside] = [radius + 8, radius + 4 + own / 2];
    const offsets = [[0, -up], [0, up], [aside, 0], [-aside, 0]];
    if (isKey) offsets.push([aside, -up], [-aside, -up], [aside, up], [-aside, up], [0, -2.2 * up], [0, 2.2 * up]);
    const boxes = offsets
      .map(([dx, dy]) => ({ x: Math.max(Math.min(x + dx, width - own / 2), own / 2), y: y + dy, width: own, height: LINE_PX, cost: 20 }))
      .filter((box) => box.y > LINE_PX / 2 && box.y < height - LINE_PX / 2);
    const cost = (box) => taken.filter(overlaps(box)).reduce((sum, other) => sum + other.cost, 0);
    const box = boxes.find((one) => !taken.some(overlaps(one))) ?? (isKey ? boxes.toSorted((a, b) => cost(a) - cost(b))[0] : null);
    if (!box) return [];
    taken.push(box);
    return svg("text", { x: box.x, y: box.y + 4, class: isKey ? "key" : "" }, text);
  });
}

// Which part of the map is shown, and the gestures that change that. The whole network is the unit square.

import { changeView, view } from "./address.js";
import { byId } from "./dom.js";

const [MARGIN_X, MARGIN_Y, MAX_ZOOM] = [46, 30, 80];
const map = byId("map");
let [inAddress, saving, onMove] = [null, null, () => {}];

// `x` and `y` are the point of the network that is in the middle of the map.
export const camera = { zoom: 1, x: 0.5, y: 0.5 };

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const pixelsPerUnit = () => [camera.zoom * (map.clientWidth - 2 * MARGIN_X), camera.zoom * (map.clientHeight - 2 * MARGIN_Y)];

export function projection() {
  const [[across, down], width, height] = [pixelsPerUnit(), map.clientWidth, map.clientHeight];
  return (point) => ({ ...point, x: width / 2 + (point.x - camera.x) * across, y: height / 2 + (point.y - camera.y) * down });
}

function set(zoom, x, y) {
  camera.zoom = clamp(zoom, 1, MAX_ZOOM);
  const edge = camera.zoom === 1 ? 0.5 : 0;
  [camera.x, camera.y] = [x, y].map((value) => clamp(value, edge, 1 - edge));
}

// Takes up the address's part of the map, and says whether that had changed, as it does on Back.
export function followAddress(redraw) {
  onMove = redraw;
  if (view.map === inAddress) return false;
  const values = (inAddress = view.map).split(",").map(Number);
  set(...(values.length === 3 && values.every(Number.isFinite) ? values : [1, 0.5, 0.5]));
  return true;
}

// The address is written once the map is at rest, since browsers limit how often it may change.
function moveTo(zoom, x, y, { isStep = true } = {}) {
  set(zoom, x, y);
  requestAnimationFrame(onMove);
  clearTimeout(saving);
  saving = setTimeout(() => {
    inAddress = camera.zoom === 1 ? "" : [camera.zoom, camera.x, camera.y].map((value) => Number(value.toFixed(4))).join();
    changeView({ map: inAddress }, { isStep });
  }, isStep ? 250 : 0);
}

// Brings these switches into view, unless they are in view already and large enough to read.
export function reveal(switches, leastZoom) {
  const [xs, ys] = ["x", "y"].map((name) => switches.map((point) => point[name]));
  const extent = Math.max(...[xs, ys].map((values) => Math.max(...values) - Math.min(...values)));
  const zoom = Math.min(Math.max(camera.zoom, leastZoom), 0.8 / extent);
  const isInView = ({ x, y }) => x > 20 && y > 20 && x < map.clientWidth - 20 && y < map.clientHeight - 20;
  if (!switches.length || (zoom <= camera.zoom && switches.map(projection()).every(isInView))) return;
  moveTo(zoom, ...[xs, ys].map((values) => (Math.max(...values) + Math.min(...values)) / 2), { isStep: false });
}

// Zooms by a factor, and moves what was at the pixel `from` to the pixel `to`.
function transform(factor, from, to = from) {
  const box = map.getBoundingClientRect();
  const offset = (at) => [at.clientX - box.left - box.width / 2, at.clientY - box.top - box.height / 2];
  const [before, after, scale] = [offset(from), offset(to), pixelsPerUnit()];
  const zoom = clamp(camera.zoom * factor, 1, MAX_ZOOM);
  const moved = (value, axis) => value + (before[axis] - (after[axis] * camera.zoom) / zoom) / scale[axis];
  moveTo(zoom, moved(camera.x, 0), moved(camera.y, 1));
}

map.addEventListener("wheel", (event) => {
  const pageScrolls = document.documentElement.scrollHeight > innerHeight;
  if (pageScrolls && !event.ctrlKey) return;
  event.preventDefault();
  transform(Math.exp(-event.deltaY / 400), event);
}, { passive: false });

let [dragged, hasDragged] = [null, false];
map.addEventListener("pointerdown", (event) => {
  [dragged, hasDragged] = [event.pointerType === "touch" ? null : event, false];
});
addEventListener("pointermove", (event) => {
  if (event.buttons !== 1) dragged = null;
  if (!dragged || (!hasDragged && Math.hypot(event.clientX - dragged.clientX, event.clientY - dragged.clientY) < 4)) return;
  transform(1, dragged, event);
  [dragged, hasDragged] = [event, true];
});
map.addEventListener("click", (event) => hasDragged && event.stopPropagation());

// One finger scrolls the page, and two pinch and move the map.
let pinched = null;
function pinch(event) {
  const before = pinched;
  pinched = null;
  if (event.touches.length !== 2) return;
  if (event.cancelable) event.preventDefault();
  const [a, b] = event.touches;
  const apart = Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY) || 1;
  pinched = { apart, clientX: (a.clientX + b.clientX) / 2, clientY: (a.clientY + b.clientY) / 2 };
  if (before) transform(apart / before.apart, before, pinched);
}

// A touch's events go to the element that it began on, even after a redraw has removed that from the map.
map.addEventListener("touchstart", (event) => {
  for (const type of ["touchmove", "touchend", "touchcancel"]) event.target.addEventListener(type, pinch, { passive: false });
  pinch(event);
}, { passive: false });

byId("zoom-in").addEventListener("click", () => moveTo(camera.zoom * 1.8, camera.x, camera.y));
byId("zoom-out").addEventListener("click", () => moveTo(camera.zoom / 1.8, camera.x, camera.y));
byId("zoom-home").addEventListener("click", () => moveTo(1, 0.5, 0.5));

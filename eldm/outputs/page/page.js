// Polls the service, and hands its report and the view to each part of the page.

import { changeView, onViewChange, view } from "./address.js";
import { get } from "./api.js";
import { drawDetail } from "./detail.js";
import { byId } from "./dom.js";
import { keyOf, withNames } from "./format.js";
import { drawHeader } from "./header.js";
import { drawIncidents } from "./incidents.js";
import { drawMap } from "./map.js";
import { drawPath, pathKeys } from "./path.js";
import { parseSearch } from "./search.js";
import { drawTable } from "./table.js";

const POLL_MS = 400;
const state = { report: null, links: [], switches: [], isAway: false };
let layoutFor = null;

function draw() {
  const search = parseSearch(view.filter);
  const isAtSwitch = (link) => !view.switch || link.from === view.switch || link.to === view.switch;
  const found = state.links.filter((link) => isAtSwitch(link) && (search.isEmpty || search.findsLink(link)));
  const selected = state.links.find((link) => keyOf(link) === view.link);
  const isPath = view.tab === "path";
  byId("incident-panel").hidden = isPath;
  byId("path-panel").hidden = !isPath;
  byId("show-incidents").ariaPressed = !isPath;
  byId("show-path").ariaPressed = isPath;
  drawHeader(state);
  drawDetail(selected, state.isAway, draw);
  drawTable(found, state.links.length);
  drawIncidents(draw);
  drawPath(state.switches, draw);
  drawMap({ ...state, found, search, selected, path: pathKeys() });
}

async function refresh() {
  const started = performance.now();
  try {
    const report = await get("links", 4000 + state.links.length + 20000 * !state.report);
    // A service that has just restarted knows no links yet, and the last figures say more than that.
    state.isAway = !report.links.length && state.links.length > 0;
    if (!state.isAway) Object.assign(state, { report, links: withNames(report.links) });
  } catch {
    state.isAway = true;
  }
  setTimeout(refresh, Math.min(Math.max(POLL_MS, performance.now() - started), 3000));
  refreshLayout();
  draw();
}

async function refreshLayout() {
  const shape = `${state.report?.stale} ${state.links.map((link) => keyOf(link) + link.to)}`;
  if (shape === layoutFor || state.isAway) return;
  layoutFor = shape;
  try {
    state.switches = (await get("switches", 60000)).switches;
    draw();
  } catch {
    layoutFor = null;
  }
}

// Anything with `data-key` selects that direction, and anything with `data-switch` that switch.
function select(event) {
  const { key, switch: name, range, until } = event.target.closest("[data-key], [data-switch]")?.dataset ?? {};
  if (event.type === "click" && !getSelection().isCollapsed && event.target.contains(getSelection().anchorNode)) return;
  if (range !== undefined) changeView({ link: key, range, until });
  else if (key !== undefined) changeView({ link: key === view.link ? "" : key });
  else if (name !== undefined) changeView({ switch: name === view.switch ? "" : name });
}

function closeOneThing() {
  const name = ["link", "switch", "filter"].find((own) => view[own]);
  if (byId("notices").open) byId("notices").open = false;
  else if (name) changeView({ [name]: "" });
}

document.addEventListener("click", select);
document.addEventListener("keydown", (event) => {
  if (event.key === "Enter") select(event);
  if (event.key === "Escape") {
    event.preventDefault();
    closeOneThing();
  }
});
byId("show-incidents").addEventListener("click", () => changeView({ tab: "incidents" }));
byId("show-path").addEventListener("click", () => changeView({ tab: "path" }));
addEventListener("resize", draw);
onViewChange(draw);
refresh();

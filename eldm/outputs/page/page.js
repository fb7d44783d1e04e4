// Polls the API, and hands each report to the map, the table, the history, the incidents and the changes.

import { drawChanges } from "./changes.js";
import { STATUSES, byId, clock, html, keyOf, withNames } from "./dom.js";
import { FIGURES } from "./figures.js";
import { drawHistory } from "./history.js";
import { drawIncidents } from "./incidents.js";
import { drawMap } from "./map.js";
import { drawTable } from "./table.js";

const POLL_MS = 400;
const state = { switches: [], links: [], selected: null };

async function get(path) {
  const response = await fetch(`api/v1/${path}`, { signal: AbortSignal.timeout(5000) });
  if (!response.ok) throw new Error(response.statusText);
  return response.json();
}

async function drawDetail() {
  const link = state.links.find((x) => keyOf(x) === state.selected);
  byId("detail").hidden = !link;
  if (!link) return;
  byId("detail-title").textContent = `${link.source} \u2192 ${link.target}: ${link.status}`;
  const error = link.stderr_ms === null ? "" : ` \u00b1 ${link.stderr_ms.toFixed(3)}`;
  const trip = link.round_trip_ms === null ? null : `Round trip ${link.round_trip_ms.toFixed(2)}${error} ms`;
  const age = link.age_s === null ? null : `${link.age_s.toFixed(1)} s old`;
  const cause = link.cause === "shift" ? "a flat step in delay, as from a longer path" : null;
  byId("detail-note").textContent = [link.description, trip, age, cause, link.note].filter(Boolean).join("; ");
  const query = new URLSearchParams({ from: link.from, port: link.from_port });
  const { history } = await get(`history?${query}`).catch(() => ({ history: [] }));
  if (keyOf(link) === state.selected) drawHistory(history);
}

function draw() {
  const count = (status) => state.links.filter((link) => link.status === status).length;
  byId("tally").replaceChildren(
    ...[...STATUSES].reverse().map((status) => html("li", { class: status }, `${count(status)} ${status}`)),
  );
  drawMap(state);
  drawTable(state);
  return drawDetail();
}

function showAge(text, stale) {
  byId("age").textContent = text;
  byId("age").className = stale ? "stale" : "";
}

// With no monitor to ask, the last figures must not pass for current ones.
function forget(link) {
  const figures = Object.fromEntries(FIGURES.map((figure) => [figure.name, null]));
  return { ...link, ...figures, status: "unidentified", ambiguous: false, note: null };
}

async function refresh() {
  try {
    const paths = ["links", "switches", "changes", "incidents?open=1&limit=100"];
    const [report, { switches }, { changes }, { incidents }] = await Promise.all(paths.map(get));
    drawIncidents(incidents);
    drawChanges(withNames(changes, report.links));
    Object.assign(state, { switches, links: withNames(report.links) });
    document.title = `ELDM: ${report.network}`;
    byId("network").textContent = report.network + (report.switch ? `, a lab of ${report.switch} switches` : "");
    byId("assumption").textContent = report.assumption;
    const news = [...report.problems, ...report.notes.filter((note) => !note.startsWith("lost "))];
    byId("problems").replaceChildren(...news.map((text) => html("li", {}, text)));
    showAge(report.stale ? "No recent reply" : `Measured at ${clock(report.measured_at)}`, report.stale);
  } catch {
    state.links = state.links.map(forget);
    showAge("The monitor does not answer", true);
  }
  await draw();
  setTimeout(refresh, POLL_MS);
}

function select(event) {
  const key = event.target.closest("[data-key]")?.dataset.key;
  if (key === undefined) return;
  state.selected = key === state.selected ? null : key;
  draw();
}

document.addEventListener("click", select);
document.addEventListener("keydown", (event) => event.key === "Enter" && select(event));
refresh();

// The selected direction: its present figures, and its history over a chosen range of time.

import { changeView, view } from "./address.js";
import { Question } from "./api.js";
import { drawChart } from "./chart.js";
import { byId, html, setText } from "./dom.js";
import { statusOf } from "./format.js";

const RANGES = new Map(Object.entries({ "5m": 300, "1h": 3600, "6h": 21600, "1d": 86400, "7d": 604800, "30d": 2592000 }));
let [history, incidents] = [null, null];

const range = () => (RANGES.has(view.range) ? view.range : "5m");
const until = () => Number(view.until) || null;

// Returns the shortest range that shows an incident with some time on each side of it.
export function rangeAround({ start, end, last_seen }) {
  const [name, seconds] = [...RANGES].find(([, own]) => own >= 1.5 * (last_seen - start)) ?? [...RANGES].at(-1);
  const middle = Math.max((start + end) / 2, end - seconds / 3);
  return { range: name, until: end === null ? "" : String(Math.round(middle + seconds / 2)) };
}

function noteOf(link, isAway) {
  const error = link.stderr_ms === null ? "" : ` \u00b1 ${link.stderr_ms.toFixed(3)}`;
  return [
    link.description,
    link.round_trip_ms !== null && `Round trip ${link.round_trip_ms.toFixed(2)}${error} ms`,
    link.age_s !== null && !isAway && `${link.age_s.toFixed(1)} s old`,
    link.ambiguous && "the fault may be on another link or direction instead",
    link.cause === "shift" && "a flat step in delay, as from a longer path",
    link.note,
  ].filter(Boolean).join("; ");
}

export function drawDetail(link, isAway, redraw) {
  history ??= new Question(redraw);
  incidents ??= new Question(redraw);
  byId("detail").hidden = !link;
  if (!link) return;
  setText(byId("detail-title"), `${link.source} \u2192 ${link.target}: ${isAway ? "was " : ""}${statusOf(link)}`);
  setText(byId("detail-note"), noteOf(link, isAway));
  for (const button of byId("ranges").children) button.ariaPressed = button.textContent === range();
  byId("later").disabled = byId("now").disabled = !until();

  const seconds = RANGES.get(range());
  const period = until() ? { since: until() - seconds, until: until() } : { since: range() };
  const maxAgeS = Math.min(seconds / 300, 60);
  history.ask(`history?${new URLSearchParams({ from: link.from, port: link.from_port, ...period })}`, maxAgeS);
  incidents.ask(`incidents?${new URLSearchParams({ from: `${link.from}:${link.from_port}`, to: link.to, ...period })}`, maxAgeS);
  drawChart(history.answer, incidents.answer, history.error ?? "Loading");
}

function shift(sign) {
  if (!history.answer) return;
  const moved = (until() ?? history.answer.until) + (sign * RANGES.get(range())) / 2;
  changeView({ until: sign > 0 && moved >= history.answer.recorded_until ? "" : String(Math.round(moved)) });
}

for (const name of RANGES.keys()) {
  const button = byId("ranges").appendChild(html("button", { type: "button" }, name));
  button.addEventListener("click", () => changeView({ range: name }));
}
byId("earlier").addEventListener("click", () => shift(-1));
byId("later").addEventListener("click", () => shift(1));
byId("now").addEventListener("click", () => changeView({ until: "" }));
byId("close-detail").addEventListener("click", () => changeView({ link: "" }));

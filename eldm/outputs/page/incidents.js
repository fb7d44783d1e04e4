// The list of incidents: the open ones first, and then the latest that have ended.

import { view } from "./address.js";
import { Question } from "./api.js";
import { rangeAround } from "./detail.js";
import { byId, html, setAttribute, setText, showList } from "./dom.js";
import { colourOf, dateOf, duration, keyOf, nameWithPort } from "./format.js";

const MOST = 100;

let question = null;

function facts(incident) {
  const { start, end, last_seen, kinds, links, peak_excess_ms, peak_loss } = incident;
  const ports = links.slice(0, 2).map(nameWithPort).join(", ") + (links.length > 2 ? ` and ${links.length - 2} more` : "");
  const lasted = end === null ? `open for ${duration(last_seen - start)}` : `ended after ${duration(end - start)}`;
  return [
    dateOf(start),
    end !== start && lasted,
    kinds.includes("congestion") && peak_excess_ms && `up to +${peak_excess_ms.toFixed(1)} ms`,
    kinds.includes("loss") && peak_loss && `up to ${(100 * peak_loss).toFixed(1)}% loss`,
    ports,
    incident.in_maintenance && "under maintenance",
  ].filter(Boolean).join(" \u00b7 ");
}

function update(item, incident) {
  setAttribute(item, "class", `${colourOf(incident)} ${incident.end === null ? "open" : "ended"}`);
  setText(item.firstChild, incident.summary);
  setText(item.lastChild, facts(incident));
  if (!incident.links.length) return;
  const own = { key: keyOf(incident.links[0]), ...rangeAround(incident) };
  for (const [name, value] of Object.entries(own)) setAttribute(item, `data-${name}`, value);
  setAttribute(item, "tabindex", 0);
}

export function drawIncidents(redraw) {
  question ??= new Question(redraw);
  question.ask(`incidents?${new URLSearchParams({ limit: MOST, ...(view.switch && { from: view.switch }) })}`, 1);
  const { incidents = [], more = false } = question.answer ?? {};
  showList(byId("incidents"), incidents, (x) => x.id, () => html("li", {}, html("b"), html("small")), update);
  const open = incidents.filter((incident) => incident.end === null).length;
  setText(byId("show-incidents"), open ? `Incidents (${open}${open === MOST && more ? "+" : ""} open)` : "Incidents");
  const where = view.switch ? ` at ${view.switch}` : "";
  let text = more ? `Only ${MOST} are listed. Select a switch for its own, or run \u201celdm incidents\u201d for all.` : "";
  if (!incidents.length) text = question.answer ? `No incident has been recorded${where}.` : (question.error ?? "Loading");
  setText(byId("incident-count"), text);
}

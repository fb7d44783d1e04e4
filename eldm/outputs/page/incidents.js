// The open incidents, newest first.

import { byId, html, keyOf } from "./dom.js";

const STATUS_OF = { congestion: "congested", loss: "lossy", monitor: "unidentified" };
let drawn = "";

function item(incident) {
  const [link] = incident.links;
  return html(
    "li",
    { class: STATUS_OF[incident.kind] ?? "down", ...(link && { "data-key": keyOf(link), tabindex: 0 }) },
    html("time", {}, new Date(1000 * incident.start).toLocaleString(undefined, { timeZoneName: "short" })),
    incident.summary + (incident.in_maintenance ? " (under maintenance)" : ""),
  );
}

export function drawIncidents(incidents) {
  const shown = JSON.stringify(incidents.map((x) => [x.id, x.summary, x.in_maintenance]));
  if (shown === drawn) return;
  drawn = shown;
  byId("incidents").replaceChildren(...(incidents.length ? incidents.map(item) : [html("li", { class: "none" }, "None")]));
}

// The latest alarms to have started or ended, newest first.

import { byId, clock, html, keyOf } from "./dom.js";

let drawn = "";

export function drawChanges(changes) {
  if (JSON.stringify(changes) === drawn) return;
  drawn = JSON.stringify(changes);
  const items = changes.map((change) =>
    html(
      "li",
      { class: change.status, "data-key": keyOf(change), tabindex: 0 },
      html("time", {}, clock(change.time)),
      `${change.source} \u2192 ${change.target} is ${change.status}${change.ambiguous ? "?" : ""}`,
    ),
  );
  byId("changes").replaceChildren(...(items.length ? items : [html("li", { class: "none" }, "None so far")]));
}

// The tally of statuses, the time of the figures, and the service's problems and notes.

import { byId, html, setText, showList } from "./dom.js";
import { STATUSES, dateOf, secondOf } from "./format.js";

function ageOf(report, isAway) {
  const last = report?.measured_at ? dateOf(report.measured_at) : null;
  if (isAway) return `The service does not answer.${last ? ` These figures are old, from ${last}.` : ""}`;
  if (!report) return "Loading";
  if (report.stale) return last ? `No probe has come back since ${last}` : "No probe has come back yet";
  return `Measured at ${secondOf(report.measured_at)}`;
}

export function drawHeader({ report, links, isAway }) {
  const counts = STATUSES.map((status) => [status, links.filter((link) => link.status === status).length]);
  showList(
    byId("tally"),
    counts.filter(([, count]) => count),
    ([status]) => status,
    ([status]) => html("li", { class: status }),
    (item, [status, count]) => setText(item, `${count} ${isAway ? `${count === 1 ? "was" : "were"} ` : ""}${status}`),
  );
  setText(byId("age"), ageOf(report, isAway));
  byId("age").className = isAway || report?.stale ? "stale" : "";
  document.body.className = isAway ? "old" : "";
  // A screen reader is told of problems only when they change, and not of notes, whose figures change all the time.
  setText(byId("announcement"), isAway ? "The service does not answer." : (report?.problems.join(". ") ?? ""));
  if (!report) return;

  document.title = `ELDM: ${report.network}`;
  setText(byId("network"), report.network + (report.switch ? `, a lab of ${report.switch} switches` : ""));
  byId("assumption").title = report.assumption;
  const notices = [...report.problems, ...report.notes.filter((note) => !note.startsWith("lost "))];
  byId("notices").hidden = !notices.length;
  byId("notices").className = report.problems.length ? "has-problems" : "";
  setText(byId("first-notice"), notices[0] ?? "");
  setText(byId("more-notices"), notices.length > 1 ? `and ${notices.length - 1} more` : "");
  showList(byId("problems"), [...notices.entries()], ([at]) => String(at), () => html("li"), (item, [, text]) => setText(item, text));
}

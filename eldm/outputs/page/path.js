// The path query: the round trip, excess and loss between two switches, and the link that harms it most.

import { changeView, view } from "./address.js";
import { Question } from "./api.js";
import { byId, html, setAttribute, setText, showList } from "./dom.js";
import { classesOf, keyOf, lossOf, milliseconds, nameWithPort, statusOf } from "./format.js";

const FIELDS = ["from", "to", "via", "at"];
const form = byId("path-form");
let [question, filledWith, listed] = [null, "", null];

const figures = (x) => `round trip ${milliseconds(x.round_trip_ms)}, excess ${milliseconds(x.excess_ms)}, loss ${lossOf(x)}`;

export const pathKeys = () => new Set(question?.answer?.hops.map(keyOf));

function queryOf({ tab, from, to, via, at }) {
  if (tab !== "path" || !from || !to) return null;
  const stops = via.split(">").map((name) => ["via", name.trim()]);
  return `path?${new URLSearchParams([["from", from], ["to", to], ["at", at], ...stops].filter(([, value]) => value))}`;
}

function summaryOf(path) {
  const blame = path.blame ? ` The worst direction is ${nameWithPort(path.blame)}.` : "";
  const route = view.via ? "" : " This is the quickest route, and traffic may take another.";
  return `${path.route.join(" \u2192 ")} and back: ${path.status}, ${figures(path)}.${blame}${route}`;
}

export function drawPath(switches, redraw) {
  const fields = JSON.stringify(FIELDS.map((name) => view[name]));
  if (fields !== filledWith) for (const name of FIELDS) form.elements[name].value = view[name];
  filledWith = fields;
  if (view.tab === "path" && switches !== listed) {
    byId("switch-names").replaceChildren(...(listed = switches).map(({ name }) => html("option", { value: name })));
  }

  question ??= new Question(redraw);
  const query = queryOf(view);
  question.ask(query, view.at ? Infinity : 2);
  const path = question.answer;
  setText(byId("path-summary"), path ? summaryOf(path) : query ? (question.error ?? "Loading") : "");
  const hops = [...new Map(path?.hops.map((hop) => [keyOf(hop), hop])).values()];
  const create = (hop) => html("li", { tabindex: 0, "data-key": keyOf(hop) }, html("b"), html("small"));
  showList(byId("path-hops"), hops, keyOf, create, (item, hop) => {
    setAttribute(item, "class", classesOf({ ...hop, status: hop.status ?? "unidentified" }, view.link));
    setText(item.firstChild, nameWithPort(hop));
    setText(item.lastChild, hop.status ? `${statusOf(hop)}, ${figures(hop)}` : "not recorded");
  });
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  changeView(Object.fromEntries(FIELDS.map((name) => [name, form.elements[name].value.trim()])));
});

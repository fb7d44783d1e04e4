// The sortable table, with a row for each direction that the search finds.

import { changeView, view } from "./address.js";
import { byId, html, setAttribute, setText, showList } from "./dom.js";
import { FIGURES } from "./figures.js"; // the server makes this from inference/figures.py
import { STATUSES, UNKNOWN, classesOf, keyOf, lossOf, statusOf } from "./format.js";

const FIRST_ROWS = 400;
const MORE_ROWS = 1000;

// A figure's format is Python's, such as ".2f". One that is not known shows its bounds.
function cell(link, { name, form, bounds }) {
  if (name === "loss") return lossOf(link);
  if ((link[name] ?? null) !== null) return link[name].toFixed(Number(form[1]));
  const hasBounds = bounds.length && bounds.every((bound) => (link[bound] ?? null) !== null);
  return hasBounds ? bounds.map((bound) => link[bound].toFixed(1)).join(" to ") : UNKNOWN;
}

const COLUMNS = [
  { name: "from", title: "From", value: (x) => x.source, text: (x) => x.source },
  { name: "to", title: "To", value: (x) => x.target, text: (x) => x.target },
  { name: "status", title: "Status", value: (x) => STATUSES.indexOf(x.status), text: statusOf },
  ...FIGURES.filter((figure) => figure.page).map((figure) => ({
    name: figure.name,
    title: figure.page,
    help: figure.description,
    value: (x) => x[figure.name] ?? x[figure.bounds.at(-1)] ?? null,
    text: (x) => cell(x, figure),
  })),
];
const collator = new Intl.Collator(undefined, { numeric: true });
let [mostRows, scrolledTo, last] = [FIRST_ROWS, "", [[], 0]];

function sorted(links, column, sign) {
  return links.toSorted((a, b) => {
    const [x, y] = [column.value(a), column.value(b)];
    if (x === null || y === null) return (x === null) - (y === null);
    return sign * (typeof x === "string" ? collator.compare(x, y) : x - y);
  });
}

const newRow = (link) =>
  html("tr", { tabindex: 0, "data-key": keyOf(link) }, ...COLUMNS.map(({ name, title }) => html("td", { class: name, "data-title": title })));

function updateRow(row, link) {
  setAttribute(row, "class", classesOf(link, view.link));
  setAttribute(row, "title", [link.description, link.note].filter(Boolean).join("; "));
  COLUMNS.forEach((column, at) => setText(row.cells[at], column.text(link)));
}

export function drawTable(found, total) {
  last = [found, total];
  const sign = view.sort.startsWith("-") ? -1 : 1;
  const column = COLUMNS.find(({ name }) => name === view.sort.replace(/^-/, "")) ?? COLUMNS[2];
  const shown = sorted(found, column, sign).filter((link, at) => at < mostRows || keyOf(link) === view.link);
  showList(byId("rows"), shown, keyOf, newRow, updateRow);
  COLUMNS.forEach((own, at) => {
    setAttribute(byId("headings").cells[at], "aria-sort", own !== column ? "none" : sign > 0 ? "ascending" : "descending");
  });

  const [rows, matches, all] = [shown.length, found.length, total].map((count) => count.toLocaleString());
  const which = found.length < total ? `${matches} of ${all} directions match` : `${all} directions`;
  setText(byId("row-count"), shown.length < found.length ? `${which}, of which ${rows} are shown.` : `${which}.`);
  byId("more-rows").hidden = shown.length === found.length;
  if (byId("filter").value !== view.filter) byId("filter").value = view.filter;
  byId("only-switch").hidden = !view.switch;
  setText(byId("only-switch"), `Only ${view.switch} \u00d7`);

  const row = byId("rows").querySelector(".selected");
  if (view.link && !row) return;
  if (row && scrolledTo !== view.link) scrollWithinTable(row);
  scrolledTo = view.link;
}

// `scrollIntoView` would scroll the whole page too, on a phone.
function scrollWithinTable(row) {
  const [own, frame] = [row, byId("scroller")].map((node) => node.getBoundingClientRect());
  const top = frame.top + byId("links").tHead.offsetHeight;
  if (own.top < top || own.bottom > frame.bottom) byId("scroller").scrollTop += own.top - (top + frame.bottom - own.height) / 2;
}

for (const { name, title, help } of COLUMNS) {
  const button = html("button", { type: "button", title: help ?? "" }, title);
  button.addEventListener("click", () => changeView({ sort: view.sort === name ? `-${name}` : name }));
  byId("headings").append(html("th", { scope: "col", class: name }, button));
}
byId("filter").addEventListener("input", (event) => changeView({ filter: event.target.value }));
byId("only-switch").addEventListener("click", () => changeView({ switch: "" }));
byId("more-rows").addEventListener("click", () => {
  mostRows += MORE_ROWS;
  drawTable(...last);
});

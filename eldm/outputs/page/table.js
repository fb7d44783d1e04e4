// The sortable table of directed links.

import { STATUSES, byId, classesOf, html, keyOf } from "./dom.js";
import { FIGURES } from "./figures.js"; // the server makes this from inference/figures.py

const MOST_ROWS = 1000;
const UNKNOWN = "\u2013";

// A figure's format is Python's, such as ".2f" or ".1%". One that is not known shows its bounds, and so does a loss of 0.
function cell(link, { name, form, bounds }) {
  const [value, digits] = [link[name], Number(form[1])];
  const hasBounds = bounds.length && bounds.every((bound) => link[bound] !== null);
  if (!value && hasBounds && bounds.length === 1) {
    const high = link[bounds[0]];
    return high < 1 ? `<${(Math.ceil(1000 * high) / 10).toFixed(1)}%` : UNKNOWN;
  }
  if (value !== null) return form.endsWith("%") ? `${(100 * value).toFixed(digits)}%` : value.toFixed(digits);
  return hasBounds ? bounds.map((bound) => link[bound].toFixed(1)).join(" to ") : UNKNOWN;
}

const COLUMNS = [
  { title: "From", value: (x) => x.source, text: (x) => x.source },
  { title: "To", value: (x) => x.target, text: (x) => x.target },
  { title: "Status", value: (x) => STATUSES.indexOf(x.status), text: (x) => x.status + (x.ambiguous ? "?" : "") },
  ...FIGURES.filter((figure) => figure.page).map((figure) => ({
    title: figure.page,
    value: (x) => x[figure.name] ?? x[figure.bounds.at(-1)] ?? null,
    text: (x) => cell(x, figure),
  })),
];
const collator = new Intl.Collator(undefined, { numeric: true });
let order = { column: COLUMNS[2], sign: 1 };
let state = { links: [], selected: null };

function compare(a, b) {
  const [x, y] = [order.column.value(a), order.column.value(b)];
  if (x === null || y === null) return (x === null) - (y === null);
  return order.sign * (typeof x === "string" ? collator.compare(x, y) : x - y);
}

// Rows are reused, so that a refresh keeps the focus and does not swallow a click.
export function drawTable(next = state) {
  state = next;
  const wanted = byId("filter").value.toLowerCase();
  const matches = (x) => `${x.source} ${x.target} ${x.status} ${x.description ?? ""}`.toLowerCase().includes(wanted);
  const links = state.links.filter(matches).sort(compare).slice(0, MOST_ROWS);
  const body = byId("rows");
  while (body.rows.length > links.length) body.lastChild.remove();
  while (body.rows.length < links.length) {
    const cells = COLUMNS.map((column) => html("td", column.title === "Status" ? { class: "status" } : {}));
    body.append(html("tr", { tabindex: 0 }, ...cells));
  }
  links.forEach((link, position) => {
    const row = body.rows[position];
    row.className = classesOf(link, state.selected);
    row.dataset.key = keyOf(link);
    row.title = [link.description, link.note].filter(Boolean).join("; ");
    COLUMNS.forEach((column, at) => (row.cells[at].textContent = column.text(link)));
  });
  COLUMNS.forEach((column, at) => {
    const direction = order.sign > 0 ? "ascending" : "descending";
    byId("headings").cells[at].setAttribute("aria-sort", column === order.column ? direction : "none");
  });
}

for (const column of COLUMNS) {
  const button = html("button", { type: "button" }, column.title);
  button.addEventListener("click", () => {
    order = { column, sign: column === order.column ? -order.sign : 1 };
    drawTable();
  });
  byId("headings").append(html("th", { scope: "col" }, button));
}
byId("filter").addEventListener("input", () => drawTable());

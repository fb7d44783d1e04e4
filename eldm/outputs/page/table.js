// The sortable table of directed links.

import { STATUSES, byId, classesOf, html, keyOf } from "./dom.js";

const MOST_ROWS = 1000;
const UNKNOWN = "\u2013";
const fixed = (value, digits = 2) => (value === null ? UNKNOWN : value.toFixed(digits));
const figure = (title, field, digits) => ({ title, value: (x) => x[field], text: (x) => fixed(x[field], digits) });

function excess(link) {
  if (link.excess_ms !== null || link.excess_high_ms === null) return fixed(link.excess_ms);
  return `${fixed(link.excess_low_ms, 1)} to ${fixed(link.excess_high_ms, 1)}`;
}

const COLUMNS = [
  { title: "From", value: (x) => x.from, text: (x) => x.from },
  { title: "To", value: (x) => x.to, text: (x) => x.to },
  { title: "Status", value: (x) => STATUSES.indexOf(x.status), text: (x) => x.status + (x.ambiguous ? "?" : "") },
  figure("Round trip", "round_trip_ms"),
  { title: "Excess", value: (x) => x.excess_ms ?? x.excess_high_ms, text: excess },
  figure("p95", "excess_p95_ms", 1),
  { title: "Loss", value: (x) => x.loss, text: (x) => (x.loss === null ? UNKNOWN : `${fixed(100 * x.loss, 1)}%`) },
  figure("One way", "delay_ms"),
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
  const matches = (x) => `${x.from} ${x.to} ${x.status}`.toLowerCase().includes(wanted);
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
    row.title = link.note ?? "";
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

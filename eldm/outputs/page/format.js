// Turns links, figures and times into text.

export const STATUSES = ["down", "congested", "lossy", "unidentified", "ok"];
export const UNKNOWN = "\u2013";

// The key of a direction is the port and the switch that it leaves, as in "2:Denver".
export const keyOf = (link) => `${link.from_port}:${link.from}`;

export const isFault = (link) => link.status !== "ok" && link.status !== "unidentified";

export const statusOf = (link) => link.status + (link.ambiguous ? "?" : "");

// An incident takes the colour of the status that goes with its kind.
export const colourOf = ({ kind }) =>
  ({ congestion: "congested", loss: "lossy", monitor: "unidentified", path_change: "unidentified" })[kind] ?? "down";

export const classesOf = (link, selected) =>
  [link.status, link.ambiguous && "ambiguous", keyOf(link) === selected && "selected"].filter(Boolean).join(" ");

// Adds each direction's `source` and `target`: its switches, with their interfaces, or among parallel links its port.
export function withNames(links) {
  const pair = (link) => `${link.from}\n${link.to}`;
  const uses = new Map();
  for (const link of links) uses.set(pair(link), (uses.get(pair(link)) ?? 0) + 1);
  for (const link of links) {
    const port = link.from_interface ?? (uses.get(pair(link)) > 1 ? link.from_port : null);
    link.source = port === null ? link.from : `${link.from}:${port}`;
    link.target = link.to_interface ? `${link.to}:${link.to_interface}` : link.to;
  }
  return links;
}

export const nameWithPort = (link) => `${link.from}:${link.from_interface ?? link.from_port} \u2192 ${link.to}`;

export const milliseconds = (value) => (value === null ? UNKNOWN : `${value.toFixed(2)} ms`);

// A loss that is 0 or not known is given as its upper bound, since a few probes cannot show that nothing is lost.
export function lossOf({ loss, loss_high }) {
  if (loss) return `${(100 * loss).toFixed(loss < 0.001 ? 2 : 1)}%`;
  return loss_high !== null && loss_high < 1 ? `<${(Math.ceil(1000 * loss_high) / 10).toFixed(1)}%` : UNKNOWN;
}

const timeFormat = (options) => {
  const format = new Intl.DateTimeFormat(undefined, options);
  return (time) => format.format(1000 * time);
};
const MINUTE = { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
const DAY = { month: "short", day: "numeric" };
export const minuteOf = timeFormat(MINUTE);
export const secondOf = timeFormat({ ...MINUTE, second: "2-digit" });
export const dayOf = timeFormat(DAY);
export const dateOf = timeFormat({ ...DAY, ...MINUTE, year: "numeric", second: "2-digit", timeZoneName: "short" });

export function duration(seconds) {
  const [unit, size] = [["days", 86400], ["h", 3600], ["min", 60]].find(([, s]) => seconds >= 2 * s) ?? ["s", 1];
  return `${Math.round(seconds / size)} ${unit}`;
}

// Names come from users' files, so they only ever go into text nodes and attributes.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const byId = (id) => document.getElementById(id);

export const keyOf = (link) => `${link.from_port}:${link.from}`;

// Each direction gets the names of its two ends: with their interfaces, or among parallel links with its port.
export function withNames(links, all = links) {
  const pair = (link) => JSON.stringify([link.from, link.to]);
  const uses = new Map();
  for (const link of all) uses.set(pair(link), (uses.get(pair(link)) ?? 0) + 1);
  const end = (name, port) => (port === null ? name : `${name}:${port}`);
  return links.map((link) => ({
    ...link,
    source: end(link.from, link.from_interface ?? (uses.get(pair(link)) > 1 ? link.from_port : null)),
    target: end(link.to, link.to_interface),
  }));
}

export const clock = (time) => new Date(1000 * time).toLocaleTimeString();

export const STATUSES = ["down", "congested", "lossy", "unidentified", "ok"];

export const classesOf = (link, selected) =>
  [link.status, link.ambiguous && "ambiguous", keyOf(link) === selected && "selected"]
    .filter(Boolean)
    .join(" ");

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

export const clock = (time) => new Date(1000 * time).toLocaleTimeString();

export const STATUSES = ["down", "congested", "lossy", "unidentified", "ok"];

export const classesOf = (link, selected) =>
  [link.status, link.ambiguous && "ambiguous", keyOf(link) === selected && "selected"]
    .filter(Boolean)
    .join(" ");

// Builds and updates elements. Names come from users' files, so they only ever go into text nodes and attributes.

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

// Changes an element's text. If the reader has selected some of it, that stays selected.
export function setText(element, text) {
  const node = element.firstChild ?? element.appendChild(document.createTextNode(""));
  if (node.data === text) return;
  const selection = getSelection();
  const ends = [selection.anchorNode, selection.anchorOffset, selection.focusNode, selection.focusOffset];
  node.data = text;
  if (!ends.includes(node)) return;
  const within = (end, offset) => [end, end === node ? Math.min(offset, text.length) : offset];
  selection.setBaseAndExtent(...within(ends[0], ends[1]), ...within(ends[2], ends[3]));
}

export function setAttribute(element, name, value) {
  if (element.getAttribute(name) !== String(value)) element.setAttribute(name, value);
}

// Gives `parent` one child for each item, in order. An item keeps its element for as long as it is listed.
export function showList(parent, items, idOf, create, update) {
  const old = new Map([...parent.children].map((child) => [child.dataset.id, child]));
  const children = items.map((item) => {
    const id = idOf(item);
    const child = old.get(id) ?? create(item);
    old.delete(id);
    setAttribute(child, "data-id", id);
    update(child, item);
    return child;
  });
  for (const child of old.values()) child.remove();
  if (!children.length) return;

  // Moving an element takes away its focus and its selection, so the others are moved round it.
  const holding = (node) => children.findIndex((child) => child.contains(node));
  const fixed = [holding(document.activeElement), holding(getSelection().anchorNode), 0].find((at) => at >= 0);
  if (!children[fixed].parentNode) parent.prepend(children[fixed]);
  for (let at = fixed - 1; at >= 0; at--) {
    if (children[at].nextSibling !== children[at + 1]) children[at + 1].before(children[at]);
  }
  for (let at = fixed + 1; at < children.length; at++) {
    if (children[at - 1].nextSibling !== children[at]) children[at - 1].after(children[at]);
  }
}

// The view is kept in the page's address, so that a reload, a copied link and the Back button all keep it.

const DEFAULTS = {
  link: "", switch: "", filter: "", sort: "status", range: "5m", until: "", map: "",
  tab: "incidents", from: "", to: "", via: "", at: "",
};
const listeners = [];
let lastChanged = "";

export const view = {};

function read() {
  const given = new URLSearchParams(location.hash.slice(1));
  for (const [name, value] of Object.entries(DEFAULTS)) view[name] = given.get(name) ?? value;
}

export const onViewChange = (listener) => listeners.push(listener);

// Each change is a step for the Back button. A run of changes to the search text or to the map is one step.
export function changeView(changes, { isStep = true } = {}) {
  const names = Object.keys(changes).filter((name) => view[name] !== changes[name]).join();
  if (!names) return;
  Object.assign(view, changes);
  const given = new URLSearchParams(Object.entries(view).filter(([name, value]) => value !== DEFAULTS[name]));
  const address = given.size ? `#${given}` : location.pathname + location.search;
  const continues = !isStep || (names === lastChanged && ["filter", "map"].includes(names));
  history[continues ? "replaceState" : "pushState"](null, "", address);
  if (isStep) lastChanged = names;
  for (const listener of listeners) listener();
}

addEventListener("popstate", () => {
  lastChanged = "";
  read();
  for (const listener of listeners) listener();
});
read();

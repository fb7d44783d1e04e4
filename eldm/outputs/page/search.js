// Says which links and switches a search finds. Every word must match, and "A > B" matches a direction's two ends.

import { statusOf } from "./format.js";

const plain = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
const wordsOf = (text) => plain(text).split(/\s+/).filter(Boolean);
const has = (words, text) => !words.length || words.every((word) => plain(text).includes(word));

export function parseSearch(text) {
  const sides = text.split(/-?>|\u2192/).map(wordsOf);
  const all = sides.flat();
  const state = (link) => `${statusOf(link)} ${link.description ?? ""}`;
  return {
    isEmpty: !all.length,
    findsLink(link) {
      if (has(wordsOf(text), `${link.source} ${link.target} ${state(link)}`)) return true;
      return sides.length === 2 && has(sides[0], `${link.source} ${state(link)}`) && has(sides[1], `${link.target} ${state(link)}`);
    },
    namesSwitch: (name) => all.some((word) => plain(name).includes(word)),
  };
}

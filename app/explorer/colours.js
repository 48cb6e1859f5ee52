// Colours nodes by their labels, and writes the legend under the picture.

import { html } from "./dom.js";

const PALETTE_SIZE = 8; // page.css defines --label-0 to --label-7
const GREY = "var(--edge)";

/**
 * Returns `colours`, a map of node → CSS colour, and the `legend`, a list of {text, colour}.
 *
 * A node with several labels takes the colour of its commonest one, so that colours tell the broad
 * kinds apart: a film is an `item` before it is a comedy. A label that every node has tells
 * nothing.
 */
export function colourByLabel(nodes, info) {
  const counts = new Map(
    Object.entries(info.labels ?? {}).filter(([, count]) => count < info.nodes),
  );
  const byCount = [...counts.keys()].sort((a, b) => counts.get(b) - counts.get(a));
  const kinds = (info.kinds ?? []).filter((kind) => counts.has(kind)).reverse();
  const ranked = [...new Set([...kinds, ...byCount])];
  if (!ranked.length) {
    const plain = ({ node, role }) => [node, role === "centre" ? "var(--orange)" : "var(--blue)"];
    return { colours: new Map(nodes.map(plain)), legend: [] };
  }

  const mainLabels = nodes.map(({ labels }) => ranked.find((label) => labels.includes(label)));
  const shown = ranked.filter((label) => mainLabels.includes(label));
  const palette = assignColours(shown, ranked);
  const legend = [...palette].map(([text, colour]) => ({ text, colour }));
  const grey = [];
  if (shown.length > palette.size) grey.push("other labels");
  if (mainLabels.includes(undefined)) grey.push("no label");
  if (grey.length) legend.push({ text: grey.join(", or "), colour: GREY });
  const colours = nodes.map(({ node }, at) => [node, palette.get(mainLabels[at]) ?? GREY]);
  return { colours: new Map(colours), legend };
}

/**
 * The graph's first labels keep their colours in every picture. Others take those that are free.
 */
function assignColours(shown, ranked) {
  const free = [...Array(PALETTE_SIZE).keys()].filter((slot) => !shown.includes(ranked[slot]));
  const palette = new Map();
  for (const label of shown) {
    const place = ranked.indexOf(label);
    const slot = place < PALETTE_SIZE ? place : free.shift();
    if (slot !== undefined) palette.set(label, `var(--label-${slot})`);
  }
  return palette;
}

/** Fills the legend with entries {text, colour, shape}. The shape is a class in answer.css. */
export function showLegend(list, entries) {
  const item = ({ text, colour, shape = "disc" }) => {
    const sample = html("span", { class: `sample ${shape}` });
    if (colour) sample.style.setProperty("--colour", colour);
    return html("li", {}, sample, html("bdi", {}, text));
  };
  list.replaceChildren(...entries.map(item));
}

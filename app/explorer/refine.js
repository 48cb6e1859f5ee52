// The controls that refine a question: more seeds, and filters on the ranking.

import { byId, html, named, shortened } from "./dom.js";
import { suggestNodes } from "./search.js";

/** Gives a function that makes them show a state, on a graph with these label → count. */
export function refinements({ find, onChange, onSeed }) {
  const [seed, seeds, label, unseen] = ["seed", "seeds", "label", "unseen"].map(byId);

  function add(node) {
    seed.value = "";
    onSeed(node);
  }

  function chip(node, _, nodes) {
    const button = html("button", { type: "button", "aria-label": `Drop the seed ${node}` }, "×");
    button.onclick = () => {
      onChange({ nodes: nodes.filter((each) => each !== node) });
      seed.focus();
    };
    return html("li", { title: node }, named(node), button);
  }

  suggestNodes(seed, { find, mustExist: true, onPick: add });
  label.onchange = () => onChange({ label: label.value });
  unseen.onchange = () => onChange({ neighbours: unseen.checked ? "hide" : "show" });

  let [shownSeeds, shownLabels] = []; // making these anew would take the focus, or close the menu
  return (state, labels = {}) => {
    if (state.nodes !== shownSeeds) seeds.replaceChildren(...(shownSeeds = state.nodes).map(chip));
    byId("seeding").hidden = state.mode === "target";
    seeds.hidden = state.mode === "target" || state.nodes.length < 2;

    // A label in the address that no node has must show, or it could not be taken off.
    const counts = new Map([...(state.label ? [[state.label, 0]] : []), ...Object.entries(labels)]);
    const options = [...counts.keys()].sort().map((name) => [
      name,
      `Only ${shortened(name, 40)} (${counts.get(name).toLocaleString("en")})`,
    ]);
    if (shownLabels !== (shownLabels = JSON.stringify(options))) {
      const option = ([value, text]) => html("option", { value }, text);
      label.replaceChildren(...[["", "Any label"], ...options].map(option));
    }
    label.hidden = !counts.size;
    label.value = state.label;
    unseen.checked = state.neighbours === "hide";
    byId("filters").disabled = state.mode === "cluster";
  };
}

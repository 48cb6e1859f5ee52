// Runs the controls that refine a question: more seeds, the filters, and `degree_power`.

import { byId, html, named } from "./dom.js";
import { suggestNodes } from "./search.js";

/** Sets up the controls. Returns a function that makes them show a state, given label → count. */
export function refinements({ find, onChange, onRelease, onSeed }) {
  const [seed, seeds, label, power] = ["seed", "seeds", "label", "power"].map(byId);
  const hiders = { seeds: byId("hide-seeds"), neighbours: byId("hide-neighbours") };

  function add(node) {
    seed.value = "";
    onSeed(node);
  }

  /** Makes the list item for one of the seeds, with a button that drops it. */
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
  for (const [name, box] of Object.entries(hiders)) {
    box.onchange = () => onChange({ [name]: box.checked ? "hide" : "show" });
  }
  power.oninput = () => onChange({ degree_power: Number(power.value) }, { dragging: true });
  power.onchange = onRelease;

  // The lists are made anew only when they change, since that takes the focus or closes the menu.
  let shownSeeds;
  let shownLabels;
  return (state, labels = {}) => {
    if (state.nodes !== shownSeeds) seeds.replaceChildren(...state.nodes.map(chip));
    shownSeeds = state.nodes;
    byId("seeding").hidden = state.mode === "target";
    seeds.hidden = state.mode === "target" || state.nodes.length < 2;

    // A label in the address that no node has must show, or it could not be taken off.
    const counts = new Map([...(state.label ? [[state.label, 0]] : []), ...Object.entries(labels)]);
    const options = [...counts.keys()]
      .sort()
      .map((name) => [name, `Only ${name} (${counts.get(name).toLocaleString("en")})`]);
    if (shownLabels !== JSON.stringify(options)) {
      shownLabels = JSON.stringify(options);
      const option = ([value, text]) => html("option", { value }, text);
      label.replaceChildren(...[["", "Any label"], ...options].map(option));
    }
    label.hidden = !counts.size;
    label.value = state.label;
    for (const [name, box] of Object.entries(hiders)) box.checked = state[name] === "hide";
    byId("hide-seeds-text").textContent =
      state.mode === "target" ? "Hide the target" : "Hide seeds";
    power.value = state.degree_power;
    byId("power-value").textContent = state.degree_power;
    byId("filters").disabled = state.mode === "cluster";
  };
}

// Runs the main controls (graph, question, node, α, size and accuracy) and the dialog for a token.

import { token } from "./api.js";
import { byId, numberIn, rounded } from "./dom.js";
import { suggestNodes } from "./search.js";
import { isAlpha } from "./state.js";

// The slider's values of α, about evenly spaced by ratio. They are few, so that the server can
// reuse what it has computed for each.
const STOPS = [
  1, 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 35, 40, 50, 60, 70, 80, 90, 100, 120, 150, 180,
  200, 220, 250, 300, 350, 400, 450, 500, 600, 700, 800, 900,
].map((thousandths) => thousandths / 1000);

/** Sets up the controls. Returns a function that makes them show a state. */
export function controls({ find, onChange, onRelease, onError }) {
  const [node, slider, alpha] = ["node", "slider", "alpha"].map(byId);
  let shownNode = "";

  byId("graph").onchange = ({ target }) =>
    onChange({ graph: target.value, nodes: [], label: "", types: [], direction: "out" });
  byId("mode").onchange = ({ target }) => onChange({ mode: target.value });
  byId("accuracy").onchange = ({ target }) => onChange({ accuracy: target.value });
  byId("k").onchange = ({ target }) => onChange({ k: Number(target.value) });
  slider.max = STOPS.length - 1;
  slider.oninput = () => onChange({ alpha: STOPS[slider.value] }, { dragging: true });
  slider.onchange = onRelease;
  alpha.onchange = () => {
    const value = numberIn(alpha.value);
    if (isAlpha(value)) onChange({ alpha: value });
    else onError(new Error("α is a number from 0.00001 to 1."));
  };
  suggestNodes(node, { find, mustExist: true, onPick: (picked) => onChange({ nodes: [picked] }) });
  node.onfocus = () => node.select();
  node.onblur = () => (node.value = shownNode);
  addEventListener("keydown", (event) => {
    const typing = event.target.matches("input:not([type=range], [type=radio], [type=checkbox])");
    if (event.key !== "/" || typing || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    node.focus();
  });

  return (state) => {
    const away = STOPS.map((stop) => Math.abs(Math.log(stop / state.alpha)));
    const damping = rounded(1 - state.alpha, 6);
    const steps = rounded(1 / state.alpha - 1, 2);
    // The node that the page picks by itself must not land in the middle of what is being typed.
    const typing = !shownNode && document.activeElement === node;
    const [first = ""] = state.nodes;
    if (first !== shownNode && !typing) node.value = first;
    shownNode = first;
    for (const name of ["graph", "k", "accuracy", "alpha"]) byId(name).value = state[name];
    byId("mode").querySelector(`[value=${state.mode}]`).checked = true;
    slider.value = away.indexOf(Math.min(...away));
    slider.setAttribute("aria-valuetext", state.alpha);
    byId("reach").textContent =
      `damping ${damping}, walks of about ${steps} step${steps === "1" ? "" : "s"}`;
  };
}

/** Sets up the dialog. Returns a function that opens it, with the reason why a token is needed. */
export function tokenDialog(onChange) {
  const [dialog, input] = [byId("token-dialog"), byId("token")];

  function ask(why) {
    byId("token-why").textContent = why;
    if (dialog.open) return;
    input.value = token.get();
    dialog.showModal();
    input.select();
  }

  byId("token-open").onclick = () => ask("");
  byId("token-cancel").onclick = () => dialog.close();
  byId("token-form").onsubmit = (event) => {
    event.preventDefault();
    token.set(input.value.trim());
    dialog.close();
    onChange();
  };
  return ask;
}

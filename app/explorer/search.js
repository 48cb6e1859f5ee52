// Makes a text field suggest nodes as the user types. It follows the ARIA pattern for a combobox.

import { html } from "./dom.js";

const MOST_OPTIONS = 8;
const TYPING_PAUSE_MS = 90;

/**
 * Adds a list of suggestions to `input`. `find(text, limit, signal)` is `Graph.search`.
 *
 * With `mustExist`, Enter takes the first suggestion. Without it, Enter leaves what was typed,
 * which may be a new node.
 */
export function suggestNodes(input, { find, onPick, mustExist = false }) {
  const list = html("ul", { id: `${input.id}-options`, role: "listbox", "aria-label": "Nodes" });
  let nodes = [];
  let active = -1; // the option that the arrow keys are on
  let timer = 0;
  let asking = new AbortController();
  input.after(list);
  Object.assign(input, { role: "combobox", autocomplete: "off", spellcheck: false, dir: "auto" });
  input.setAttribute("aria-autocomplete", "list");
  input.setAttribute("aria-controls", list.id);
  close();

  function stopAsking() {
    clearTimeout(timer);
    asking.abort();
    asking = new AbortController();
  }

  function show(found, note) {
    nodes = found;
    const option = (node, at) => html("li", { id: `${list.id}-${at}`, role: "option" }, node);
    list.replaceChildren(...nodes.map(option));
    if (note) list.append(html("li", { class: "quiet", role: "presentation" }, note));
    list.hidden = !list.children.length;
    input.setAttribute("aria-expanded", !list.hidden);
    activate(-1);
  }

  /** Returns the line under the options. With a `total` of 0, the options are only similar ids. */
  function noteFor(found, total) {
    if (total > found.length) return `and ${(total - found.length).toLocaleString("en")} more`;
    if (total) return "";
    if (found.length)
      return `No node matches. Did you mean ${found.length > 1 ? "one of these" : "this"}?`;
    return mustExist ? "No node matches" : "";
  }

  function close() {
    stopAsking();
    show([]);
  }

  function activate(at) {
    active = at;
    nodes.forEach((_, each) => list.children[each].setAttribute("aria-selected", each === at));
    input.setAttribute("aria-activedescendant", list.children[at]?.id ?? "");
  }

  function pick(node) {
    input.value = node;
    close();
    onPick?.(node);
  }

  /** Lists the matches of what is typed. Returns false if a newer search has taken over. */
  async function search() {
    stopAsking();
    const { signal } = asking;
    try {
      const { nodes: found, total } = await find(input.value.trim(), MOST_OPTIONS, signal);
      if (!signal.aborted) show(found, noteFor(found, total));
    } catch (error) {
      if (!signal.aborted) show([], error.message);
    }
    return !signal.aborted;
  }

  input.addEventListener("input", () => {
    stopAsking();
    activate(-1);
    timer = setTimeout(search, TYPING_PAUSE_MS);
  });
  input.addEventListener("blur", close);
  input.addEventListener("keydown", async (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (event.isComposing) return;
    if (step) {
      event.preventDefault();
      if (list.hidden) await search();
      const from = active < 0 && step < 0 ? 0 : active; // Up from the field goes to the last option
      activate((from + step + nodes.length) % (nodes.length || 1));
    } else if (event.key === "Enter" && active in nodes) {
      event.preventDefault();
      pick(nodes[active]);
    } else if (event.key === "Enter" && mustExist && input.value) {
      if (await search()) pick(nodes[0] ?? input.value);
    } else if (event.key === "Enter" || event.key === "Escape") {
      close();
    }
  });
  // A click would come too late: by then the field has lost its focus, and the list has closed.
  list.addEventListener("mousedown", (event) => {
    event.preventDefault();
    const at = [...list.children].indexOf(event.target);
    if (at in nodes) pick(nodes[at]);
  });
}

// A text field that suggests nodes, after the ARIA pattern for a combobox.

import { html } from "./dom.js";

const MOST = 8;
const TYPING_PAUSE = 90;

/**
 * `find(text, limit, signal)` gives {nodes, total}. With `mustExist`, Enter takes the best match;
 * without, it leaves what was typed, which may be a new node.
 */
export function suggestNodes(input, { find, onPick, mustExist = false }) {
  const list = html("ul", { id: `${input.id}-options`, role: "listbox", "aria-label": "Nodes" });
  let [nodes, active, timer, asking] = [[], -1, 0, new AbortController()];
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

  async function search() {
    stopAsking();
    const { signal } = asking;
    try {
      const { nodes: found, total } = await find(input.value.trim(), MOST, signal);
      const more = total > found.length && `and ${(total - found.length).toLocaleString("en")} more`;
      if (!signal.aborted) show(found, total || !mustExist ? more : "No node matches");
    } catch (error) {
      if (!signal.aborted) show([], error.message);
    }
    return !signal.aborted;
  }

  input.addEventListener("input", () => {
    stopAsking();
    activate(-1);
    timer = setTimeout(search, TYPING_PAUSE);
  });
  input.addEventListener("blur", close);
  input.addEventListener("keydown", async (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (event.isComposing) return;
    if (step) {
      event.preventDefault();
      if (list.hidden) await search();
      activate((Math.max(active, step < 0 ? 0 : -1) + step + nodes.length) % (nodes.length || 1));
    } else if (event.key === "Enter" && active in nodes) {
      event.preventDefault();
      pick(nodes[active]);
    } else if (event.key === "Enter" && mustExist && input.value) {
      if (await search()) pick(nodes[0] ?? input.value);
    } else if (event.key === "Enter" || event.key === "Escape") {
      close();
    }
  });
  // On mousedown, since a click would come after the field has lost its focus, and the list.
  list.addEventListener("mousedown", (event) => {
    event.preventDefault();
    const at = [...list.children].indexOf(event.target);
    if (at in nodes) pick(nodes[at]);
  });
}

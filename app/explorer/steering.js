// Runs the controls that steer the walks: their direction, and the types of edge that they follow.

import { byId, html, named } from "./dom.js";

const MOST_LISTED = 50; // a graph may have thousands of types; the search field finds the rest

/** Tells whether any edge of a graph has a type. */
export const hasTypes = (info) => Object.keys(info?.edge_types ?? {}).some(Boolean);

/** Sets up the controls. Returns a function that makes them show a state, on a graph's `info`. */
export function steeringControls({ onChange }) {
  const [menu, search, list] = ["types", "type-search", "type-list"].map(byId);
  const summary = menu.querySelector("summary");
  let counts = new Map(); // type → edges
  let chosen = []; // with none chosen, the walks follow every type
  let listedFor = "";

  function choice(type) {
    const box = html("input", { type: "checkbox", value: type });
    box.checked = chosen.includes(type);
    const name = type ? named(type) : html("i", {}, "no type");
    const count = html("span", { class: "quiet" }, counts.get(type).toLocaleString("en"));
    return html("label", { class: "row" }, box, name, count);
  }

  /** Lists the types that match the search: the chosen ones first, and then the commonest. */
  function listTypes() {
    const text = search.value.trim().toLowerCase();
    const matches = [...counts.keys()].filter((type) => type.toLowerCase().includes(text));
    matches.sort((a, b) => counts.get(b) - counts.get(a));
    const ticked = matches.filter((type) => chosen.includes(type));
    const listed = [...new Set([...ticked, ...matches.slice(0, MOST_LISTED)])];
    list.replaceChildren(...listed.map(choice));
    const more = matches.length - listed.length;
    const note = more ? `and ${more.toLocaleString("en")} more` : "";
    byId("type-note").textContent = matches.length ? note : "No type matches";
  }

  byId("direction").onchange = ({ target }) => onChange({ direction: target.value });
  byId("all-types").onclick = () => onChange({ types: [] });
  menu.ontoggle = search.oninput = listTypes;
  list.onchange = ({ target }) => {
    const others = chosen.filter((type) => type !== target.value);
    onChange({ types: target.checked ? [...others, target.value] : others });
  };
  menu.onkeydown = ({ key }) => {
    if (key !== "Escape") return;
    menu.open = false;
    summary.focus();
  };
  for (const event of ["pointerdown", "focusin"]) {
    addEventListener(event, ({ target }) => {
      if (target instanceof Node && !menu.contains(target)) menu.open = false;
    });
  }

  return (state, info) => {
    byId("direction").hidden = !info?.directed;
    byId("direction").value = state.direction;

    chosen = state.types;
    // A type in the address that no edge has must be listed, or it could not be taken off.
    counts = new Map([
      ...chosen.map((type) => [type, 0]),
      ...Object.entries(info?.edge_types ?? {}),
    ]);
    menu.hidden = !hasTypes(info) && !chosen.length;
    summary.textContent = chosen.length
      ? `${chosen.length.toLocaleString("en")} of ${counts.size.toLocaleString("en")} edge types`
      : "All edge types";
    // Listing anew would take the focus from the box that was just ticked.
    const graphVersion = `${info?.name} ${info?.version}`;
    if (graphVersion !== listedFor) listTypes();
    listedFor = graphVersion;
    for (const box of list.querySelectorAll("input")) box.checked = chosen.includes(box.value);
  };
}

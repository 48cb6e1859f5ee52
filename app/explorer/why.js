// Says in words why a node has its score: where its walks begin, their first step, and their paths.

import { byId, counted, html, named, rounded } from "./dom.js";
import { centres } from "./state.js";

const LONGEST_PATH = 9; // nodes; the middle of a longer path is summed up

/** Returns a share from 0 to 1 as a percentage, with two significant digits. */
function percent(share) {
  if (share > 0 && share < 1e-6) return "< 0.0001%";
  return share >= 0.995 ? "100%" : `${(100 * share).toPrecision(2)}%`;
}

/** The panel that explains one node. `actions` has `select`, `goTo` and `addSeed`. */
export class WhyPanel {
  #panel = byId("why");
  #node = "";
  #opener = null; // gets the focus back when the panel closes

  constructor(actions) {
    byId("why-go").onclick = () => actions.goTo(this.#node);
    byId("why-add").onclick = () => actions.addSeed(this.#node);
    byId("why-close").onclick = () => actions.select("");
    byId("answer").addEventListener("keydown", ({ key }) => {
      if (key === "Escape" && !this.#panel.hidden) actions.select("");
    });
  }

  /** Hides the panel. If it had the focus, the element that opened it gets that back. */
  close() {
    const hadFocus = this.#panel.contains(document.activeElement);
    this.#panel.hidden = true;
    if (hadFocus) this.#opener?.focus({ preventScroll: true });
  }

  /** Moves the focus to the panel, and brings it into view. */
  focus() {
    if (this.#panel.hidden || this.#panel.contains(document.activeElement)) return;
    this.#opener = document.activeElement;
    this.#panel.focus({ preventScroll: true });
    this.#panel.scrollIntoView({ block: "nearest" });
    // On a narrow screen the panel lies over the page, and must not cover what was tapped.
    if (getComputedStyle(this.#panel).position === "sticky")
      this.#opener.scrollIntoView({ block: "nearest" });
  }

  /**
   * Shows an explanation. `rows` are the ranking's, and `labels` are those of the explained node.
   */
  show(explanation, state, rows, labels) {
    const { node, score, seeds, via, paths, warnings } = explanation;
    this.#node = node;
    const place = rows.findIndex((row) => row.node === node);
    const title =
      place < 0 ? ["The score of ", named(node)] : ["Why ", named(node), ` is number ${place + 1}`];
    byId("why-title").replaceChildren(...title);
    byId("why-labels").replaceChildren(...labels.map((label) => html("li", {}, named(label))));

    const ranked = rows[place]?.score;
    const divided = ranked && state.degree_power > 0 && state.mode !== "cluster";
    // Two estimates of one score differ a little, so the ranking's is quoted where it is the same
    // thing.
    byId("why-lead").replaceChildren(...lead(node, ranked && !divided ? ranked : score, state));
    const notes = divided ? [divisionNote(state.degree_power, ranked)] : [];
    byId("why-notes").textContent = [...notes, ...warnings].join(" ");

    const list = (id, parts, describe) => {
      const item = (part) =>
        html(
          "li",
          {},
          html("b", {}, percent(part.score / score)),
          " ",
          html("span", {}, ...describe(part)),
        );
      byId(id)
        .querySelector("ul")
        .replaceChildren(...parts.map(item));
      byId(id).hidden = !parts.length;
    };
    // With one seed, the lead has already said where the walks begin.
    const severalSeeds = centres(state).length > 1;
    list("why-seeds", severalSeeds ? seeds : [], (part) => ["begin at ", named(part.node)]);
    list("why-via", via, (part) => ["go first to ", named(part.node)]);
    list("why-paths", paths, (part) => describePath(part.nodes));

    byId("why-go").hidden = state.nodes.length === 1 && state.nodes[0] === node;
    byId("why-add").hidden = state.mode === "target" || state.nodes.includes(node);
    this.#panel.hidden = false;
  }
}

/** Returns the sentence that says what a node's score means. */
function lead(node, score, state) {
  const chosen = centres(state);
  const centre = chosen.length > 1 ? `the ${chosen.length} seeds` : named(chosen[0]);
  const [from, to] = state.mode === "target" ? [named(node), centre] : [centre, named(node)];
  if (!score) return ["No walk from ", from, " reaches ", to, "."];
  return [`${percent(score)} of the walks from `, from, " end at ", to, ". Of those walks:"];
}

/** Returns the sentence that says why the ranking shows another figure than the explanation. */
const divisionNote = (power, ranked) =>
  `To hold back popular nodes, the ranking divides this share by the weight of the edges` +
  ` into the node, to the power ${power}. That gives ${rounded(ranked, 2)}.`;

/** Returns a path as names with arrows between them. */
function describePath(nodes) {
  if (nodes.length === 1) return ["never leave ", named(nodes[0])];
  const stops = nodes.map(named);
  if (stops.length > LONGEST_PATH) {
    const skipped = stops.length - LONGEST_PATH + 1;
    stops.splice(LONGEST_PATH >> 1, skipped, html("i", {}, counted(skipped, "more node")));
  }
  const arrow = () => html("span", { class: "arrow" }, " → ");
  return stops.flatMap((stop, at) => (at ? [arrow(), stop] : [stop]));
}

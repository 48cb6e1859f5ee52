// Shows the table of scores. A node keeps its row between answers, so that it slides to its new
// rank.

import { html, motionTime } from "./dom.js";

/** Formats a score for the table. */
const figure = (score) => (score >= 0.001 ? score.toFixed(4) : score.toExponential(1));

/** Tells whether a row's proven error is too small to be worth showing. */
const isExact = ({ score, error, exact }) => exact && error < score / 1000;

/** The table. `actions` has `choose(node, event)` and `point(node)`. */
export class Ranking {
  #body;
  #actions;
  #rows = new Map();

  constructor(table, actions) {
    this.#body = table.tBodies[0];
    this.#actions = actions;
  }

  /** Shows rows {node, score, error, exact}, best first. `centres` are the seeds or the target. */
  show(rows, centres) {
    this.#body.parentElement.classList.toggle("exact", rows.every(isExact));
    const focused = document.activeElement;
    const before = new Map([...this.#rows].map(([node, row]) => [node, row.offsetTop]));
    this.#rows = new Map(rows.map(({ node }) => [node, this.#rows.get(node) ?? this.#make(node)]));
    this.#body.replaceChildren(...this.#rows.values());
    if (this.#body.contains(focused)) focused.focus({ preventScroll: true });

    const after = [...this.#rows.values()].map((row) => row.offsetTop);
    const full = fullScale(rows, centres);
    rows.forEach((each, at) => {
      const row = this.#rows.get(each.node);
      row.classList.toggle("centre", centres.includes(each.node));
      fill(row, each, at + 1, full);
      const shift = before.get(each.node) - after[at];
      const start = Number.isNaN(shift) ? { opacity: 0 } : { translate: `0 ${shift}px` };
      if (shift !== 0)
        row.animate([{ ...start, offset: 0 }], { duration: motionTime(), easing: "ease" });
    });
  }

  /** Colours the bars, given a map of node → CSS colour. */
  colour(colours) {
    for (const [node, row] of this.#rows) row.style.setProperty("--colour", colours.get(node));
  }

  /** Marks the row of the node that is being explained. */
  select(node) {
    for (const [each, row] of this.#rows) row.querySelector("button").ariaPressed = each === node;
  }

  /** Marks the row of the node under the pointer. */
  highlight(node) {
    for (const [each, row] of this.#rows) row.classList.toggle("lit", each === node);
  }

  #make(node) {
    const button = html("button", { type: "button", dir: "auto" }, node);
    const marks = ["bar", "whisker"].map((mark) => html("div", { class: mark }));
    const row = html(
      "tr",
      {},
      html("td", { class: "rank" }),
      html("td", { class: "name" }, button),
      html("td", { class: "plot" }, html("div", { class: "track" }, ...marks)),
      html("td", { class: "score" }),
      html("td", { class: "error" }),
    );
    row.onclick = (event) => {
      button.focus({ preventScroll: true }); // so that closing the explanation comes back here
      this.#actions.choose(node, event);
    };
    row.onpointerenter = button.onfocus = () => this.#actions.point(node);
    row.onpointerleave = button.onblur = () => this.#actions.point(null);
    return row;
  }
}

/**
 * Returns the score that fills a bar. Seeds often dwarf the rest, so theirs may run off the scale.
 */
function fullScale(rows, centres) {
  const upperEnd = ({ score, error }) => score + error;
  const highest = Math.max(...rows.map(upperEnd));
  const others = rows.filter(({ node }) => !centres.includes(node));
  return others.length ? Math.min(highest, 1.5 * Math.max(...others.map(upperEnd))) : highest;
}

/** Writes a row's rank, score and error, and sizes its bar and its error bar. */
function fill(row, each, rank, full) {
  const { score, error } = each;
  const part = (name) => row.querySelector(`.${name}`);
  const share = (value) => `${100 * Math.min(value / full, 1)}%`;
  const low = Math.max(score - error, 0);
  part("rank").textContent = rank;
  part("score").textContent = figure(score);
  part("score").title = score;
  const percent = (100 * error) / score;
  const rough = percent < 0.1 ? "< 0.1%" : `± ${percent.toFixed(percent < 10 ? 1 : 0)}%`;
  part("error").textContent = isExact(each) ? "exact" : rough;
  part("error").title = `± ${error}`;
  part("track").classList.toggle("beyond", score > full);
  part("whisker").hidden = score > full || isExact(each);
  part("bar").style.width = share(score);
  Object.assign(part("whisker").style, { left: share(low), width: share(score + error - low) });
}

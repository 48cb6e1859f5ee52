// The table of scores. A node keeps its row between answers, so that rows slide to their new rank.

import { html, motionTime } from "./dom.js";

const figure = (score) => (score >= 0.001 ? score.toFixed(4) : score.toExponential(1));

const isExact = ({ score, error, exact }) => exact && error < score / 1000;

export class Ranking {
  #body;
  #actions;
  #rows = new Map();

  constructor(table, actions) {
    this.#body = table.tBodies[0];
    this.#actions = actions;
  }

  show(rows, centres) {
    this.#body.parentElement.classList.toggle("exact", rows.every(isExact));
    const focused = document.activeElement;
    const before = new Map([...this.#rows].map(([node, row]) => [node, row.offsetTop]));
    this.#rows = new Map(rows.map(({ node }) => [node, this.#rows.get(node) ?? this.#make(node)]));
    this.#body.replaceChildren(...this.#rows.values());
    if (this.#body.contains(focused)) focused.focus({ preventScroll: true });

    const after = [...this.#rows.values()].map((row) => row.offsetTop);
    // Chosen nodes often dwarf the rest; then their bars run off the scale, and fade.
    const reach = ({ score, error }) => score + error;
    const others = rows.filter(({ node }) => !centres.includes(node)).map(reach);
    const full = Math.min(Math.max(...rows.map(reach)), 1.5 * Math.max(...others, 0) || Infinity);
    rows.forEach((each, at) => {
      const row = this.#rows.get(each.node);
      row.classList.toggle("centre", centres.includes(each.node));
      fill(row, each, at + 1, full);
      const shift = before.get(each.node) - after[at];
      const start = Number.isNaN(shift) ? { opacity: 0 } : { translate: `0 ${shift}px` };
      if (shift !== 0) row.animate([{ ...start, offset: 0 }], { duration: motionTime(), easing: "ease" });
    });
  }

  light(node) {
    for (const [each, row] of this.#rows) row.classList.toggle("lit", each === node);
  }

  #make(node) {
    const button = html("button", { type: "button", title: node, dir: "auto" }, node);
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
    button.onclick = (event) => this.#actions.choose(node, event);
    row.onpointerenter = button.onfocus = () => this.#actions.point(node);
    row.onpointerleave = button.onblur = () => this.#actions.point(null);
    return row;
  }
}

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

// The table of scores. A node keeps its row between answers, so that rows slide to their new rank.

import { html, motionTime } from "./dom.js";

const figure = (score) => (score >= 0.001 ? score.toFixed(4) : score.toExponential(1));

export class Ranking {
  #body;
  #actions;
  #rows = new Map();

  constructor(table, actions) {
    this.#body = table.tBodies[0];
    this.#actions = actions;
  }

  show(rows, centre) {
    const focused = document.activeElement;
    const before = new Map([...this.#rows].map(([node, row]) => [node, row.offsetTop]));
    this.#rows = new Map(rows.map(({ node }) => [node, this.#rows.get(node) ?? this.#make(node)]));
    this.#body.replaceChildren(...this.#rows.values());
    if (this.#body.contains(focused)) focused.focus({ preventScroll: true });

    const after = [...this.#rows.values()].map((row) => row.offsetTop);
    // The chosen node often dwarfs the rest; then its bar runs off the scale, and fades.
    const [first, second = first] = rows.map(({ score, error }) => score + error).sort((a, b) => b - a);
    const full = Math.min(first, 1.5 * second);
    rows.forEach((each, at) => {
      const row = this.#rows.get(each.node);
      row.classList.toggle("centre", each.node === centre);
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
    button.onclick = () => this.#actions.choose(node);
    row.onpointerenter = button.onfocus = () => this.#actions.point(node);
    row.onpointerleave = button.onblur = () => this.#actions.point(null);
    return row;
  }
}

function fill(row, { score, error, exact }, rank, full) {
  const part = (name) => row.querySelector(`.${name}`);
  const share = (value) => `${100 * Math.min(value / full, 1)}%`;
  const low = Math.max(score - error, 0);
  part("rank").textContent = rank;
  part("score").textContent = figure(score);
  part("score").title = score;
  const percent = (100 * error) / score;
  const rough = percent < 0.1 ? "< 0.1%" : `± ${percent.toFixed(percent < 10 ? 1 : 0)}%`;
  part("error").textContent = exact && percent < 0.1 ? "exact" : rough;
  part("error").title = `± ${error}`;
  part("track").classList.toggle("beyond", score > full);
  part("whisker").hidden = score > full || (exact && percent < 0.1);
  part("bar").style.width = share(score);
  Object.assign(part("whisker").style, { left: share(low), width: share(score + error - low) });
}

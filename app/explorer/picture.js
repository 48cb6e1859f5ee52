// The ranked nodes and the edges among them. A node's area follows its score.

import { counted, motionTime, rounded, shortened, svg } from "./dom.js";
import { arrange, fit, placeLabels } from "./layout.js";

const MOST_EDGES = 600;
const LONGEST_LABEL = 22;

export class Picture {
  #root;
  #actions;
  #edgeLayer = svg("g");
  #nodeLayer = svg("g");
  #nodes = new Map(); // id → {element, score, point in the layout, disc on the page}
  #edges = [];
  #directed = false;
  #frame = 0;
  #ruler = document.createElement("canvas").getContext("2d");

  constructor(root, actions) {
    [this.#root, this.#actions] = [root, actions];
    const size = { markerUnits: "userSpaceOnUse", markerWidth: 10, markerHeight: 10 };
    const head = svg("path", { d: "M0 1 10 5 0 9Z" });
    const arrow = svg("marker", { id: "arrow", refX: 7, refY: 5, orient: "auto", ...size }, head);
    root.append(arrow, this.#edgeLayer, this.#nodeLayer);
    new ResizeObserver(() => this.#settle(0)).observe(root.parentElement);
  }

  clear() {
    this.#nodes.clear();
    this.#edges = [];
  }

  /** Gives the number of edges that were drawn. */
  show(ranked, edges, centres, directed) {
    // Names are placed, and discs stacked, in this order.
    const chosen = ({ node }) => centres.includes(node);
    const rows = [...ranked.filter(chosen), ...ranked.filter((row) => !chosen(row))];
    const place = new Map(rows.map(({ node }, at) => [node, at]));
    const ends = ({ from, to }) => [place.get(from), place.get(to)];
    const points = arrange(rows.map(({ node }) => this.#nodes.get(node)?.point), edges.map(ends));
    const entries = rows.map(({ node, score, outside = false }, at) => {
      const entry = this.#nodes.get(node) ?? { element: this.#makeNode(node) };
      entry.element.classList.toggle("centre", centres.includes(node));
      entry.element.classList.toggle("outside", outside);
      entry.element.querySelector("title").textContent = `${node}: ${rounded(score)}`;
      return [node, Object.assign(entry, { score, outside, point: points[at] })];
    });
    [this.#nodes, this.#directed] = [new Map(entries), directed];

    // In a dense picture, the edges of the best nodes are kept.
    const best = (edge) => Math.min(...ends(edge));
    const kept = [...edges].sort((a, b) => best(a) - best(b)).slice(0, MOST_EDGES);
    const weights = kept.map(({ weight }) => weight);
    const [light, heavy] = [Math.min(...weights), Math.max(...weights)];
    const width = ({ weight }) => 1 + 3.5 * Math.sqrt((weight - light) / (heavy - light || 1));
    this.#edges = kept.map((edge) => ({ ...edge, element: this.#makeEdge(edge, width(edge)) }));

    this.#root.style.setProperty("--edge-opacity", Math.min(4.5 / Math.sqrt(kept.length), 0.55));
    this.#edgeLayer.replaceChildren(...this.#edges.map(({ element }) => element));
    this.#nodeLayer.replaceChildren(...entries.map(([, { element }]) => element).reverse());
    const label = `${counted(rows.length, "node")} and ${counted(edges.length, "edge")}`;
    this.#root.setAttribute("aria-label", `${label} around ${centres.join(", ")}`);
    this.#settle(motionTime());
    return kept.length;
  }

  /** Bring out a node and its neighbours, or with null, all alike. */
  light(node) {
    const near = new Set([node]);
    for (const { from, to, element } of this.#edges) {
      if (element.classList.toggle("near", from === node || to === node)) near.add(from).add(to);
    }
    for (const [each, { element }] of this.#nodes) {
      element.classList.toggle("near", near.has(each));
      element.classList.toggle("lit", each === node);
    }
    this.#root.classList.toggle("pointing", this.#nodes.has(node));
  }

  #makeNode(node) {
    const label = svg("text", {}, shortened(node, LONGEST_LABEL));
    const element = svg("g", { class: "node" }, svg("title"), svg("circle"), label);
    element.onclick = (event) => this.#actions.choose(node, event);
    element.onpointerenter = () => this.#actions.point(node);
    element.onpointerleave = () => this.#actions.point(null);
    return element;
  }

  #makeEdge(edge, width) {
    const title = `${edge.from} ${this.#directed ? "→" : "—"} ${edge.to}: ${rounded(edge.weight)}`;
    const line = svg("path", { class: "line", "stroke-width": width });
    if (this.#directed) line.setAttribute("marker-end", "url(#arrow)");
    const grip = svg("path", { class: "grip" });
    const element = svg("g", { class: "edge" }, svg("title", {}, title), line, grip);
    element.classList.toggle("outside", [edge.from, edge.to].some((end) => this.#nodes.get(end).outside));
    element.onclick = () => this.#actions.edit(edge);
    return element;
  }

  /** Move every disc from where it is to where it belongs. */
  #settle(duration) {
    cancelAnimationFrame(this.#frame);
    const { width, height } = this.#root.getBoundingClientRect();
    const nodes = [...this.#nodes.values()];
    if (!width || !nodes.length) return;
    const best = Math.max(...nodes.map(({ score }) => score)) || 1;
    const largest = Math.min(34, Math.sqrt((width * height) / nodes.length) / 4);
    const radii = nodes.map(({ score }) => Math.max(largest * Math.sqrt(score / best), 4.5));
    const goals = fit(nodes.map(({ point }) => point), radii, width, height);
    const labels = nodes.map(({ element }) => element.lastChild);
    const widths = labels.map((label) => {
      this.#ruler.font = `${label.closest(".centre") ? 600 : 400} 12px system-ui, sans-serif`;
      return this.#ruler.measureText(label.textContent).width;
    });
    placeLabels(goals, widths, width, height).forEach((offset, at) => {
      const { element, score } = nodes[at];
      const [x, y] = offset ?? [0, radii[at] + 9];
      labels[at].setAttribute("transform", `translate(${x} ${y})`);
      element.classList.toggle("crowded", !offset);
      element.style.setProperty("--heat", `${50 + 50 * Math.sqrt(score / best)}%`);
    });

    const starts = nodes.map(({ disc }, at) => disc ?? { ...goals[at], r: 0 });
    const began = performance.now();
    const step = () => {
      const left = duration && Math.max(1 - (performance.now() - began) / duration, 0) ** 3;
      nodes.forEach((node, at) => {
        const between = (key) => goals[at][key] + (starts[at][key] - goals[at][key]) * left;
        node.disc = { x: between("x"), y: between("y"), r: between("r") };
      });
      this.#paint();
      if (left) this.#frame = requestAnimationFrame(step);
    };
    step();
  }

  #paint() {
    for (const { element, disc } of this.#nodes.values()) {
      element.setAttribute("transform", `translate(${disc.x} ${disc.y})`);
      element.querySelector("circle").setAttribute("r", disc.r);
    }
    for (const { from, to, element } of this.#edges) {
      const path = curve(this.#nodes.get(from).disc, this.#nodes.get(to).disc, this.#directed);
      for (const part of element.querySelectorAll("path")) part.setAttribute("d", path);
    }
  }
}

/** An arc bends to its right, so that one each way stay apart, and ends at the rim. */
function curve(from, to, directed) {
  if (from === to) return `M${from.x} ${from.y - from.r}a9 9 0 1 1 ${from.r * 0.9} ${from.r * 0.4}`;
  if (!directed) return `M${from.x} ${from.y}L${to.x} ${to.y}`;
  const x = (from.x + to.x) / 2 - (to.y - from.y) * 0.08;
  const y = (from.y + to.y) / 2 + (to.x - from.x) * 0.08;
  const short = (to.r + 4) / (Math.hypot(to.x - x, to.y - y) || 1);
  return `M${from.x} ${from.y}Q${x} ${y} ${to.x + (x - to.x) * short} ${to.y + (y - to.y) * short}`;
}

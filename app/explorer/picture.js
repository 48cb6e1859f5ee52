// Draws a scene (see scene.js) in SVG, moves it smoothly to the next one, and handles clicks and
// keys.

import { counted, motionTime, rounded, shortened, svg } from "./dom.js";
import { arrange, fit, placeNames } from "./layout.js";

const LINE_HEIGHT = 14;
const MOST_LINES = 4;
const LONGEST_NAME = 200; // characters; no more would fit in MOST_LINES
const SMALLEST_RADIUS = 4;
// Scores that differ by less than this factor do not use the whole range of sizes, so that ties and
// sampling noise do not look like differences.
const LEAST_SCORE_RATIO = 1.5;
const KEY_STEPS = { ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1 };

/** The picture. `actions` has `choose(node, event)`, `point(node)` and `edit(edge)`. */
export class Picture {
  #root;
  #actions;
  #edgeLayer = svg("g");
  #nodeLayer = svg("g");
  #nodes = new Map(); // id → the scene's node, with its element, layout point and disc in pixels
  #edges = new Map(); // the scene's edge → its element
  #paths = [];
  #directed = false;
  #selected = "";
  #animation = 0;

  constructor(root, actions) {
    this.#root = root;
    this.#actions = actions;
    const size = { markerUnits: "userSpaceOnUse", markerWidth: 10, markerHeight: 10 };
    const head = svg("path", { d: "M0 1 10 5 0 9Z" });
    const arrow = svg("marker", { id: "arrow", refX: 7, refY: 5, orient: "auto", ...size }, head);
    root.append(arrow, this.#edgeLayer, this.#nodeLayer);
    new ResizeObserver(() => this.#settle(0)).observe(root.parentElement);
  }

  /** Empties the picture, so that the next scene is laid out afresh. */
  clear() {
    this.#nodes.clear();
    this.#edges.clear();
    this.#edgeLayer.replaceChildren();
    this.#nodeLayer.replaceChildren();
  }

  /** Draws a scene. `colours` maps each node to a CSS colour, and `selected` is a node or "". */
  show({ nodes, edges, paths, directed }, colours, selected) {
    this.#paths = paths;
    this.#directed = directed;
    this.#selected = selected;
    this.#showNodes(nodes, edges, colours);
    this.#showEdges(edges);
    const contents = `${counted(nodes.length, "node")} and ${counted(edges.length, "edge")}`;
    this.#root.setAttribute("aria-label", `${contents}. The arrow keys move from node to node.`);
    this.#settle(motionTime());
    this.highlight(null);
  }

  /**
   * Brings out a node and its paths. With null, it does so for the selected node, if there is one.
   */
  highlight(pointed) {
    const node = this.#nodes.has(pointed) ? pointed : this.#selected;
    const paths = this.#pathsOf(node);
    const nodes = new Set([node, ...paths.flatMap((path) => path.nodes)]);
    const edges = new Set(paths.flatMap((path) => path.edges));
    for (const [edge, element] of this.#edges) element.classList.toggle("near", edges.has(edge));
    for (const [each, { element }] of this.#nodes) {
      element.classList.toggle("near", nodes.has(each));
      element.classList.toggle("lit", each === node);
    }
    this.#root.classList.toggle("pointing", this.#nodes.has(node));
  }

  /** Returns the paths that explain a node or, if it has none, the paths that go through it. */
  #pathsOf(node) {
    const own = this.#paths.filter((path) => path.explains === node);
    return own.length ? own : this.#paths.filter((path) => path.nodes.includes(node));
  }

  #showNodes(nodes, edges, colours) {
    const places = new Map(nodes.map(({ node }, at) => [node, at]));
    const links = edges.map(({ from, to }) => [places.get(from), places.get(to)]);
    const points = arrange(
      nodes.map(({ node }) => this.#nodes.get(node)?.point),
      links,
    );
    const entries = nodes.map((each, at) => {
      const { node, role, score } = each;
      const { element = this.#makeNode(node), disc } = this.#nodes.get(node) ?? {};
      element.setAttribute("class", `node ${role}`);
      element.setAttribute("aria-pressed", node === this.#selected);
      element.style.setProperty("--colour", colours.get(node));
      element.querySelector("title").textContent = score ? `${node}: ${rounded(score)}` : node;
      return { ...each, element, disc, point: points[at] };
    });
    this.#nodes = new Map(entries.map((entry) => [entry.node, entry]));

    // The best nodes go last, so that their names lie on top. Moving an element takes its focus.
    const focused = entries.find(({ element }) => element === document.activeElement);
    this.#nodeLayer.replaceChildren(...entries.map(({ element }) => element).reverse());
    this.#setTabStop(focused ?? this.#nodes.get(this.#selected) ?? entries[0]);
    focused?.element.focus({ preventScroll: true });
  }

  #showEdges(edges) {
    const weights = edges.filter((edge) => "weight" in edge).map(({ weight }) => weight);
    const [lightest, heaviest] = [Math.min(...weights), Math.max(...weights)];
    const thickness = ({ weight, onPath }) => {
      const heaviness = weight > lightest ? (weight - lightest) / (heaviest - lightest) : 0;
      return (onPath ? 1.5 : 1) + 2 * Math.sqrt(heaviness);
    };
    this.#edges = new Map(edges.map((edge) => [edge, this.#makeEdge(edge, thickness(edge))]));
    this.#root.style.setProperty("--edge-opacity", Math.min(2.2 / Math.sqrt(edges.length), 0.3));
    this.#edgeLayer.replaceChildren(...this.#edges.values());
  }

  /** Makes one node the picture's only stop for the Tab key. The arrow keys reach the others. */
  #setTabStop(entry) {
    for (const { element } of this.#nodes.values())
      element.tabIndex = element === entry.element ? 0 : -1;
  }

  #makeNode(node) {
    const parts = [
      svg("title"),
      svg("circle", { class: "ring" }),
      svg("circle", { class: "disc" }),
      svg("text"),
    ];
    const element = svg("g", { role: "button" }, ...parts);
    element.onclick = (event) => this.#actions.choose(node, event);
    element.onpointerenter = element.onfocus = () => this.#actions.point(node);
    element.onpointerleave = element.onblur = () => this.#actions.point(null);
    element.onkeydown = (event) => {
      if (event.key === "Enter" || event.key === " ") this.#actions.choose(node, event);
      else if (event.key in KEY_STEPS) this.#moveFocus(node, KEY_STEPS[event.key]);
      else return;
      event.preventDefault();
    };
    return element;
  }

  #moveFocus(from, step) {
    const entries = [...this.#nodes.values()];
    const next = entries.at(
      (entries.findIndex(({ node }) => node === from) + step) % entries.length,
    );
    this.#setTabStop(next);
    next.element.focus({ preventScroll: true });
  }

  #makeEdge(edge, thickness) {
    const stored = "weight" in edge;
    const arrow = this.#directed ? "→" : "—";
    const detail = stored ? rounded(edge.weight) : `a path of ${counted(edge.steps, "step")}`;
    const title = svg("title", {}, `${edge.from} ${arrow} ${edge.to}: ${detail}`);
    const line = svg("path", { class: "line", "stroke-width": thickness });
    if (this.#directed && stored) line.setAttribute("marker-end", "url(#arrow)");
    const element = svg("g", { class: "edge" }, title, line, svg("path", { class: "grip" }));
    element.classList.toggle("path", Boolean(edge.onPath));
    element.classList.toggle("skips", !stored);
    if (stored) element.onclick = () => this.#actions.edit(edge);
    return element;
  }

  /** Works out each node's size, place and name for the frame as it is now, and moves it there. */
  #settle(duration) {
    cancelAnimationFrame(this.#animation);
    const { width, height } = this.#root.getBoundingClientRect();
    if (!width || !this.#nodes.size) return;

    // Names get their room in this order: the centres, the selected node's paths, and then by rank.
    const all = [...this.#nodes.values()];
    const onSelectedPaths = this.#pathsOf(this.#selected).flatMap((path) => path.nodes);
    const first = [
      ...all.filter(({ role }) => role === "centre"),
      ...onSelectedPaths.map((node) => this.#nodes.get(node)),
    ];
    const nodes = [...new Set([...first, ...all])];

    const radius = sizer(nodes, Math.min(24, Math.sqrt((width * height) / nodes.length) / 5));
    const lineWidth = Math.max(100, Math.min(width / 5, 170));
    const names = nodes.map(({ node, role }) => wrapName(node, role === "centre", lineWidth));
    const items = nodes.map((each, at) => ({
      point: each.point,
      r: radius(each),
      name: names[at],
    }));
    const goals = fit(items, width, height);
    placeNames(goals, names, width, height).forEach((offset, at) => {
      const { element } = nodes[at];
      element.classList.toggle("crowded", !offset);
      writeName(
        element.lastChild,
        names[at],
        offset ?? [0, goals[at].r + names[at].height / 2 + 2],
      );
    });
    this.#animate(nodes, goals, duration);
  }

  #animate(nodes, goals, duration) {
    const starts = nodes.map(({ disc }, at) => disc ?? { ...goals[at], r: 0 });
    const began = performance.now();
    const step = () => {
      const remaining = duration && Math.max(1 - (performance.now() - began) / duration, 0) ** 3;
      nodes.forEach((node, at) => {
        const between = (key) => goals[at][key] + (starts[at][key] - goals[at][key]) * remaining;
        node.disc = { x: between("x"), y: between("y"), r: between("r") };
      });
      this.#paint();
      if (remaining) this.#animation = requestAnimationFrame(step);
    };
    step();
  }

  #paint() {
    for (const { element, disc } of this.#nodes.values()) {
      element.setAttribute("transform", `translate(${disc.x} ${disc.y})`);
      element.querySelector(".disc").setAttribute("r", disc.r);
      element.querySelector(".ring").setAttribute("r", disc.r + 2.5);
    }
    for (const [{ from, to }, element] of this.#edges) {
      const path = curve(this.#nodes.get(from).disc, this.#nodes.get(to).disc, this.#directed);
      for (const part of element.querySelectorAll("path")) part.setAttribute("d", path);
    }
  }
}

/**
 * Returns a function that gives a node's radius. Results span the sizes on a logarithmic scale,
 * from the worst to the best. Centres are left off that scale, since their scores would dwarf the
 * rest.
 */
function sizer(nodes, largest) {
  const scores = nodes
    .filter(({ role, score }) => role !== "centre" && score)
    .map(({ score }) => score);
  const best = Math.max(...scores);
  const range = Math.log(Math.max(best / Math.min(...scores), LEAST_SCORE_RATIO));
  const smallest = Math.max(largest / 3, SMALLEST_RADIUS);
  return ({ role, score }) => {
    if (role === "centre") return 0.7 * largest;
    if (!score) return SMALLEST_RADIUS;
    return largest - ((largest - smallest) * Math.log(best / score)) / range;
  };
}

const ruler = document.createElement("canvas").getContext("2d");

/**
 * Breaks a name into lines of about `lineWidth` pixels. Returns them, with their width and height.
 */
function wrapName(name, bold, lineWidth) {
  ruler.font = `${bold ? 600 : 400} 12px system-ui, sans-serif`;
  const measure = (text) => ruler.measureText(text.trimEnd()).width;
  // A line ends after a space or a separator. A word is broken only if it is far too long for one.
  const words = shortened(name, LONGEST_NAME).split(/(?<=[\s/_-])/u);
  const pieces = words.flatMap((word) => (measure(word) > 1.6 * lineWidth ? [...word] : [word]));
  let lines = [];
  for (const piece of pieces) {
    if (lines.length && measure(lines.at(-1) + piece) <= lineWidth)
      lines[lines.length - 1] += piece;
    else lines.push(piece);
  }
  if (lines.length > MOST_LINES)
    lines = [...lines.slice(0, MOST_LINES - 1), `${lines[MOST_LINES - 1].trimEnd()}…`];
  return { lines, width: Math.max(...lines.map(measure)), height: LINE_HEIGHT * lines.length };
}

/** Writes a wrapped name into a text element, with its middle at this offset from the disc. */
function writeName(text, { lines, height }, [x, y]) {
  const top = y - height / 2;
  const span = (line, at) => svg("tspan", { x, y: top + LINE_HEIGHT * (at + 0.5) }, line);
  text.replaceChildren(...lines.map(span));
}

/**
 * Returns an edge's SVG path. An arrow bends to its right, so that two opposite ones stay apart.
 */
function curve(from, to, directed) {
  if (from === to) return `M${from.x} ${from.y - from.r}a9 9 0 1 1 ${from.r * 0.9} ${from.r * 0.4}`;
  if (!directed) return `M${from.x} ${from.y}L${to.x} ${to.y}`;
  const x = (from.x + to.x) / 2 - (to.y - from.y) * 0.08;
  const y = (from.y + to.y) / 2 + (to.x - from.x) * 0.08;
  const toRim = (to.r + 5) / (Math.hypot(to.x - x, to.y - y) || 1);
  return `M${from.x} ${from.y}Q${x} ${y} ${to.x + (x - to.x) * toRim} ${to.y + (y - to.y) * toRim}`;
}

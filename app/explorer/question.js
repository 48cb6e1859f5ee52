// From the state of the controls to requests, and from their answers to what is shown.

import { centres } from "./state.js";

const ROUTES = { source: "top-k", target: "single-target", cluster: "cluster" };
const OUTSIDERS = 10; // drawn around a cluster, or beside a filtered ranking
const QUICK_EDGES = 200_000;

function scoring({ alpha, accuracy, mode }, { directed }) {
  const method = directed && mode !== "target" ? "fora+" : "stackindex";
  return { alpha, ...{ sampled: { method }, exact: { tolerance: 1e-9 } }[accuracy] };
}

function filters({ mode, label, neighbours }) {
  if (mode === "cluster") return {};
  return {
    ...(label && { among_labels: [label] }),
    ...(neighbours === "hide" && { exclude_neighbors: true }),
  };
}

function subject(state) {
  const [first, ...more] = centres(state);
  if (more.length) return { seeds: [first, ...more] };
  return { [state.mode === "target" ? "target" : "source"]: first };
}

/** The request that the controls stand for. */
export function question(state, info) {
  const size = { [state.mode === "cluster" ? "max_size" : "k"]: state.k };
  const fields = { ...subject(state), ...size, ...scoring(state, info), ...filters(state) };
  return { route: ROUTES[state.mode], fields };
}

/** `rows` are ranked. `drawn` adds the chosen nodes and some outsiders, and has the `edges`. */
export async function answer(graph, state, signal) {
  const { route, fields } = question(state, graph.info);
  const main = await graph.query(route, fields, signal);
  const cluster = state.mode === "cluster";
  const unfiltered = { ...subject(state), ...scoring(state, graph.info) };
  const top = (trim) =>
    graph.query(cluster ? "top-k" : route, { ...unfiltered, ...trim }, signal).then(rowsOf);
  const [rows, outsiders] = await Promise.all([
    cluster ? top({ k: state.k, among: main.nodes }) : rowsOf(main),
    // What a filter leaves is often joined only through what it hides.
    cluster || Object.keys(filters(state)).length ? top({ k: OUTSIDERS, exclude: main.nodes }) : [],
  ]);
  const drawn = [...rows, ...outsiders.map((row) => ({ ...row, outside: true }))];
  for (const node of centres(state)) {
    if (!drawn.some((row) => row.node === node)) drawn.push({ node, score: 0 });
  }
  const edges = await graph.edgesAmong(drawn.map((row) => row.node), signal);
  return { main, rows, drawn, edges };
}

function rowsOf({ nodes, scores, stderr, accuracy }) {
  const exact = accuracy.kind === "exact";
  const error = (at) => (exact ? accuracy.error_bound : 3 * (stderr?.[at] ?? 0));
  return nodes.map((node, at) => ({ node, score: scores[at], error: error(at), exact }));
}

/** A node to begin with: the most central, where that is quick to find. */
export async function firstNode(graph, signal) {
  const quick = graph.info.edges <= QUICK_EDGES;
  const found = quick ? graph.query("pagerank", { k: 1 }, signal) : graph.search("", 1, signal);
  return (await found).nodes[0];
}

// Turns the state of the controls into queries, and asks for a ranking and its explanations.

import { centres } from "./state.js";

const ROUTES = { source: "top-k", target: "single-target", cluster: "cluster" };
const OUTSIDERS = 10; // the best nodes outside a cluster, which are drawn around it
const QUICK_EDGES = 200_000; // up to this size, global PageRank does not delay the first view
const EXPLAINED_PARTS = 5; // entries in each list of an explanation
const BATCH_SIZE = 25; // the server's time limit applies to a batch as a whole
const EXACT = { tolerance: 1e-9 };

/** Returns the fields that choose which edges the walks follow, and which way. */
export function steering({ types, direction }, { directed }) {
  return {
    ...(types.length > 0 && { edge_types: types }),
    ...(directed && direction !== "out" && { direction }),
  };
}

/** Returns the fields for α, accuracy and steering. */
function scoring(state, info) {
  const method = info.directed && state.mode !== "target" ? "fora+" : "stackindex";
  const accuracy = { sampled: { method }, exact: EXACT }[state.accuracy];
  return { alpha: state.alpha, ...accuracy, ...steering(state, info) };
}

/** Returns the fields that filter or reorder a ranking. A cluster takes none of them. */
function trimming({ mode, label, seeds, neighbours, degree_power }) {
  if (mode === "cluster") return {};
  return {
    ...(label && { among_labels: [label] }),
    ...(seeds === "hide" && { exclude_seeds: true }),
    ...(neighbours === "hide" && { exclude_neighbors: true }),
    ...(degree_power > 0 && { degree_power }),
  };
}

/** Returns the field that names the source, the seeds or the target. */
function subject(state) {
  const nodes = centres(state);
  if (nodes.length > 1) return { seeds: nodes };
  return { [state.mode === "target" ? "target" : "source"]: nodes[0] };
}

/** Returns the route and the fields of the query that the controls stand for. */
export function question(state, info) {
  const size = { [state.mode === "cluster" ? "max_size" : "k"]: state.k };
  const fields = { ...subject(state), ...size, ...scoring(state, info), ...trimming(state) };
  return { route: ROUTES[state.mode], fields };
}

/**
 * Asks the question. Returns the server's `answer`, its ranked `rows`, and a cluster's `outsiders`.
 */
export async function rank(graph, state, signal) {
  const { route, fields } = question(state, graph.info);
  const answer = await graph.query(route, fields, signal);
  if (state.mode !== "cluster") return { answer, rows: rowsOf(answer), outsiders: [] };

  const walks = { ...subject(state), ...scoring(state, graph.info) };
  const top = (trim) => graph.query("top-k", { ...walks, ...trim }, signal).then(rowsOf);
  const [rows, outsiders] = await Promise.all([
    top({ k: state.k, among: answer.nodes }),
    top({ k: OUTSIDERS, exclude: answer.nodes }),
  ]);
  return { answer, rows, outsiders };
}

/** Returns a ranking as rows. A row's `error` is the proven bound, or three standard errors. */
function rowsOf({ nodes, scores, stderr, accuracy }) {
  const exact = accuracy.kind === "exact";
  const error = (at) => (exact ? accuracy.error_bound : 3 * (stderr?.[at] ?? 0));
  return nodes.map((node, at) => ({ node, score: scores[at], error: error(at), exact }));
}

/**
 * Returns the fields that ask why a node has its score. To a target, the walks start at the node.
 */
function explaining(node, state, info) {
  const ends = state.mode === "target" ? { source: node } : { target: node };
  return { ...subject(state), ...ends, alpha: state.alpha, ...steering(state, info) };
}

/** Asks for the seeds, first steps and paths that give a node its score. */
export async function explain(graph, state, node, signal) {
  const fields = { ...explaining(node, state, graph.info), k: EXPLAINED_PARTS };
  if (state.accuracy === "exact") Object.assign(fields, EXACT);
  const { score, seeds, via, paths, warnings } = await graph.query("explain", fields, signal);
  const part = (each) => ({ node: String(each.node), score: each.score });
  const path = (each) => ({ nodes: each.nodes.map(String), score: each.score });
  return {
    node,
    score,
    warnings,
    seeds: seeds.map(part),
    via: via.map(part),
    paths: paths.map(path),
  };
}

/**
 * Asks for the likeliest path of each node. Returns `paths`, a map of node → the nodes on its path,
 * and the `failure` of a query, if any. A failure is not thrown, since the ranking still stands.
 */
export async function likeliestPaths(graph, state, nodes, signal) {
  // Paths are exact at any accuracy, and the scores are not used, so the loosest will do.
  const cheap = { kind: "explain", k: 1, relative_stderr: 1 };
  const query = (node) => ({ ...explaining(node, state, graph.info), ...cheap });
  const paths = new Map();
  let failure = "";
  try {
    for (let start = 0; start < nodes.length; start += BATCH_SIZE) {
      const some = nodes.slice(start, start + BATCH_SIZE);
      const { results } = await graph.query("batch", { queries: some.map(query) }, signal);
      results.forEach((result, at) => {
        if (result.paths?.length) paths.set(some[at], result.paths[0].nodes.map(String));
        else failure ||= result.error?.message ?? result.warnings[0] ?? "";
      });
    }
  } catch (error) {
    signal.throwIfAborted();
    failure = error.message;
  }
  return { paths, failure };
}

/** Asks for a node to begin with: the most central one, where that is quick to find. */
export async function firstNode(graph, signal) {
  const quick = graph.info.edges <= QUICK_EDGES;
  const found = quick ? graph.query("pagerank", { k: 1 }, signal) : graph.search("", 1, signal);
  return (await found).nodes[0];
}

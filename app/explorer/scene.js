// Decides what the picture holds: the results, the paths that lead to them, and the edges among
// them.

import { steering } from "./question.js";
import { centres } from "./state.js";

const MOST_WAYPOINTS = 90; // a waypoint is a node that is drawn only because a path goes through it
const MOST_WAYPOINTS_ON_A_PATH = 6;
const MOST_OTHER_EDGES = 500; // that are on no path

/**
 * Returns the scene for a ranking, given each result's likeliest path and perhaps one explanation.
 *
 * - `nodes` are {node, role, score, labels}. The role is centre, result, outside or waypoint.
 * - `edges` are {from, to, weight, onPath}. One without a weight stands for steps that are left
 *   out.
 * - `paths` are {explains, nodes, edges}, where `explains` is the node whose score the path is part
 *   of.
 * - `omitted` counts the edges among the results that are too many to draw.
 */
export async function buildScene(graph, state, { rows, outsiders, paths }, explanation, signal) {
  const scores = new Map([...rows, ...outsiders].map(({ node, score }) => [node, score]));
  const roles = new Map(centres(state).map((node) => [node, "centre"]));
  const include = (node, role) => roles.has(node) || roles.set(node, role);
  for (const { node } of rows) include(node, "result");
  for (const { node } of outsiders) include(node, "outside");
  if (explanation) include(explanation.node, "waypoint");

  // The explanation's paths come first, so that there is always room for them.
  const wanted = [
    ...(explanation?.paths ?? []).map(({ nodes }) => ({ explains: explanation.node, nodes })),
    ...[...paths].map(([explains, nodes]) => ({ explains, nodes })),
  ];
  let room = MOST_WAYPOINTS;
  for (const { nodes } of wanted) {
    const missing = nodes.filter((node) => !roles.has(node));
    if (missing.length > Math.min(room, MOST_WAYPOINTS_ON_A_PATH)) continue;
    for (const node of missing) include(node, "waypoint");
    room -= missing.length;
  }

  // Edges are drawn as they are stored, whichever way the walks follow them.
  const { edge_types, direction = "out" } = steering(state, graph.info);
  const ids = [...roles.keys()];
  const { edges, labels } = await graph.subgraph(ids, { edge_types, with_labels: true }, signal);
  const steps = new Steps(edges, graph.info.directed ? direction : "both");
  const drawnPaths = wanted.map(({ explains, nodes }) => {
    const visible = nodes.filter((node) => roles.has(node));
    const along = visible.slice(1).flatMap((to, at) => {
      const from = visible[at];
      return steps.edgesFor(from, to, nodes.indexOf(to) - nodes.indexOf(from));
    });
    return { explains, nodes: visible, edges: along };
  });

  const onPaths = new Set(drawnPaths.flatMap((path) => path.edges));
  for (const edge of onPaths) edge.onPath = true;
  const isWaypoint = (node) => roles.get(node) === "waypoint";
  const others = edges.filter(
    (edge) => !edge.onPath && !isWaypoint(edge.from) && !isWaypoint(edge.to),
  );
  // In a dense picture, the edges of the best nodes are kept.
  const places = new Map(ids.map((node, at) => [node, at]));
  const bestPlace = ({ from, to }) => Math.min(places.get(from), places.get(to));
  others.sort((a, b) => bestPlace(a) - bestPlace(b));
  return {
    nodes: ids.map((node, at) => ({
      node,
      role: roles.get(node),
      score: scores.get(node),
      labels: labels[at],
    })),
    edges: [...others.slice(0, MOST_OTHER_EDGES), ...onPaths],
    paths: drawnPaths,
    omitted: Math.max(others.length - MOST_OTHER_EDGES, 0),
    directed: graph.info.directed,
  };
}

/** Finds the stored edges that a walk follows from one node to the next. */
class Steps {
  #edges = new Map();

  constructor(edges, direction) {
    for (const edge of edges) {
      if (direction !== "in") this.#listed(edge.from, edge.to, 1).push(edge);
      if (direction !== "out") this.#listed(edge.to, edge.from, 1).push(edge);
    }
  }

  /** Returns the edges between two nodes that are `count` steps apart, or a stand-in for them. */
  edgesFor(from, to, count) {
    const edges = this.#listed(from, to, count);
    if (!edges.length) edges.push({ from, to, steps: count });
    return edges;
  }

  #listed(...step) {
    const key = JSON.stringify(step);
    if (!this.#edges.has(key)) this.#edges.set(key, []);
    return this.#edges.get(key);
  }
}

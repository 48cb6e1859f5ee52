// From the state of the controls to requests, and from their answers to what is shown.

const ROUTES = { source: "top-k", target: "single-target", cluster: "cluster" };
const OUTSIDERS = 10; // drawn around a cluster
const QUICK_EDGES = 200_000;

function scoring({ alpha, accuracy, mode }, { directed }) {
  const method = directed && mode !== "target" ? "fora+" : "stackindex";
  return { alpha, ...{ sampled: { method }, exact: { tolerance: 1e-9 } }[accuracy] };
}

/** The request that the controls stand for. */
export function question(state, info) {
  const fields = {
    [state.mode === "target" ? "target" : "source"]: state.node,
    [state.mode === "cluster" ? "max_size" : "k"]: state.k,
  };
  return { route: ROUTES[state.mode], fields: { ...fields, ...scoring(state, info) } };
}

/** `rows` are ranked, `outsiders` only drawn; `edges` run among both and the chosen node. */
export async function answer(graph, state, signal) {
  const { route, fields } = question(state, graph.info);
  const main = await graph.query(route, fields, signal);
  let [ranking, outsiders] = [main, []];
  if (state.mode === "cluster") {
    const scores = question({ ...state, mode: "source" }, graph.info).fields;
    const top = (trim) => graph.query("top-k", { ...scores, ...trim }, signal);
    [ranking, outsiders] = await Promise.all([
      top({ among: main.nodes }),
      top({ k: OUTSIDERS, exclude: main.nodes }).then(rowsOf),
    ]);
  }
  const rows = rowsOf(ranking);
  const drawn = [...rows, ...outsiders.map((row) => ({ ...row, outside: true }))];
  if (!drawn.some((row) => row.node === state.node)) drawn.push({ node: state.node, score: 0 });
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

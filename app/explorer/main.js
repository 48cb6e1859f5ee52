// Ties the parts together: a change of state asks the server, and the answer is shown.

import { Graph, listGraphs, server, token } from "./api.js";
import { controls, tokenDialog } from "./controls.js";
import { byId, counted, html, named, rounded } from "./dom.js";
import { graphEditor } from "./editor.js";
import { Picture } from "./picture.js";
import { answer, firstNode, question } from "./question.js";
import { Ranking } from "./ranking.js";
import { refinements } from "./refine.js";
import { snippets } from "./snippets.js";
import { centres, readState, writeState } from "./state.js";

const PASSING = ["not_ready", "unreachable", "busy"]; // errors after which the page tries again
const RETRY_MS = 2000;
const PATIENCE_MS = 400; // how long a drag of the slider waits for the answer under way

let state = readState();
let graph = null;
let run = null; // the latest round of requests: {controller, began, done, again}
let retry = 0;

const actions = {
  choose(node, { shiftKey }) {
    if (shiftKey && state.mode !== "target") addSeed(node);
    else change({ nodes: [node] });
  },
  edit: (edge) => editor.fill(edge),
  point(node) {
    ranking.light(node);
    picture.light(node);
  },
};
const find = async (...asked) => graph?.search(...asked) ?? { nodes: [], total: 0 };
const ranking = new Ranking(byId("ranking"), actions);
const picture = new Picture(byId("picture"), actions);
const showMain = controls({
  find,
  onChange: change,
  onRelease: () => writeState(state), // browsers limit how often the address may change
  onError: fail,
});
const showRefinements = refinements({ find, onChange: change, onSeed: addSeed });
const showSnippet = snippets();
const askForToken = tokenDialog(() => refresh());
const editor = graphEditor({
  graph: () => graph,
  find,
  onChange: () => refresh(),
  onDelete: (node) => change({ nodes: state.nodes.filter((each) => each !== node) }),
  onError: checkToken,
});

function showControls(shown) {
  showMain(shown);
  showRefinements(shown, graph?.info.labels);
}

function addSeed(node) {
  change({ nodes: [...new Set([...state.nodes, node])] });
}

function change(changes, { dragging = false } = {}) {
  state = { ...state, ...changes };
  if (!dragging) writeState(state, { newEntry: "nodes" in changes });
  showControls(state);
  // Cancelling on every move would show nothing until the slider rests.
  if (dragging && !run.done && performance.now() - run.began < PATIENCE_MS) run.again = true;
  else refresh();
}

async function refresh() {
  clearTimeout(retry);
  run?.controller.abort();
  const mine = (run = { controller: new AbortController(), began: performance.now() });
  const { signal } = mine.controller;
  byId("answer").ariaBusy = true;
  try {
    if (!graph || graph.info.name !== state.graph) await openGraph(signal);
    await update(signal);
    byId("error").textContent = "";
  } catch (error) {
    if (signal.aborted) return;
    fail(error);
    if (error.code === "unknown_graph") graph = null;
    if (PASSING.includes(error.code)) retry = setTimeout(refresh, RETRY_MS);
  }
  mine.done = true;
  if (mine.again) refresh();
  else byId("answer").ariaBusy = false;
}

async function openGraph(signal) {
  graph = null;
  byId("tools").hidden = true;
  const { graphs, failed } = await listGraphs();
  signal.throwIfAborted();
  const names = [...graphs.map(({ name }) => name), ...Object.keys(failed)];
  byId("graph").replaceChildren(...names.map((name) => html("option", {}, name)));
  byId("graph").hidden = byId("controls").hidden = !names.length;
  byId("facts").textContent = "";
  byId("answer").hidden = true;
  if (!names.length) return;
  state.graph ||= names[0];
  showControls(state);
  // A graph that is unknown or damaged has no facts, and asking for them brings the reason.
  const opened = new Graph(graphs.find(({ name }) => name === state.graph) ?? { name: state.graph });
  if (!("version" in opened.info)) await opened.refresh(signal);
  graph = opened;
  picture.clear();
  editor.reset();
}

async function update(signal) {
  if (!graph) {
    byId("hint").textContent =
      "This server has no graph yet. Send it an edge list, and it will show here:\n" +
      `curl -T edges.csv ${server}/v1/graphs/NAME`;
    retry = setTimeout(refresh, RETRY_MS);
    return;
  }
  if (!graph.info.nodes || !state.nodes.length) await graph.refresh(signal);
  showFacts();
  if (!graph.info.nodes) {
    byId("hint").textContent = "This graph is empty. Add an edge to begin.";
    byId("answer").hidden = true;
    return;
  }
  if (!state.nodes.length) {
    const node = await firstNode(graph, signal);
    showControls((state = { ...state, nodes: [node] }));
    writeState(state);
  }
  const asked = state;
  showSnippet(question(asked, graph.info), graph.info);
  const found = await answer(graph, asked, signal);
  if (found.main.version !== graph.info.version) await graph.refresh(signal);
  signal.throwIfAborted();
  showFacts();
  showAnswer(asked, found);
}

function showFacts() {
  const { nodes, edges, directed, weighted, version } = graph.info;
  byId("facts").textContent = [
    counted(nodes, "node"),
    counted(edges, "edge"),
    `${directed ? "directed" : "undirected"}${weighted ? ", weighted" : ""}`,
    `version ${version}`,
  ].join(" · ");
  showRefinements(state, graph.info.labels);
  byId("tools").hidden = false;
  byId("code").hidden = !nodes;
}

function showAnswer(asked, { main, rows, drawn, edges }) {
  const { mode, k } = asked;
  const chosen = centres(asked);
  const [node, second, ...more] = chosen;
  const others = more.length ? counted(more.length + 1, "other seed") : second && named(second);
  const who = [named(node), ...(others ? [" and ", others] : [])];
  const titles = {
    source: ["Where walks from ", ...who, " end"],
    target: ["Whose walks end at ", ...who],
    cluster: ["The cluster around ", ...who],
  };
  const size = `${counted(main.nodes.length, "member")} of at most ${k}`;
  byId("title").replaceChildren(...titles[mode]);
  byId("summary").textContent = [
    ...(mode === "cluster" ? [size, `conductance ${rounded(main.conductance)}`] : []),
    ...(rows.length ? [] : ["no node that scores passes the filters"]),
    `α ${main.alpha}`,
    `${main.accuracy.kind} by ${main.method}`,
    `${rounded(main.elapsed_ms, 2)} ms`,
  ].join(" · ");
  // The slider says what α is, so the warning about NetworkX's α would only be in the way.
  byId("hint").textContent = main.warnings.filter((text) => !text.includes("NetworkX")).join("\n");
  byId("answer").hidden = false;
  byId("answer").classList.remove("stale");
  document.title = `${node} · ${graph.info.name} · stackppr`;

  ranking.show(rows, chosen);
  const shown = picture.show(drawn, edges, chosen, graph.info.directed);
  actions.point(null);
  const whole = mode === "cluster" ? "cluster" : "ranking";
  byId("legend").textContent = [
    "Area follows score.",
    drawn.some(({ outside }) => outside) ? `Hollow nodes are outside the ${whole}.` : "",
    shown < edges.length ? `${shown} of ${counted(edges.length, "edge")} are drawn.` : "",
    "Click a node to go there, or an edge to change it.",
  ].join(" ");
}

function fail(error) {
  const again = PASSING.includes(error.code) ? "\nThis page will keep trying." : "";
  byId("error").textContent = error.message + again;
  byId("hint").textContent = "";
  byId("answer").classList.add("stale");
  checkToken(error);
}

function checkToken({ code, message }) {
  if (code === "unauthorized") askForToken(token.get() ? message : "This needs a token.");
  else if (code === "forbidden" && token.get()) askForToken(message);
}

addEventListener("popstate", () => {
  showControls((state = readState()));
  refresh();
});
showControls(state);
refresh();

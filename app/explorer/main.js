// Ties the page together. Each change of the controls asks the server, and the answer is shown.

import { Graph, listGraphs, server, token } from "./api.js";
import { colourByLabel, showLegend } from "./colours.js";
import { controls, tokenDialog } from "./controls.js";
import { byId, counted, html, named, rounded } from "./dom.js";
import { graphEditor } from "./editor.js";
import { Picture } from "./picture.js";
import { explain, firstNode, likeliestPaths, question, rank } from "./question.js";
import { Ranking } from "./ranking.js";
import { refinements } from "./refine.js";
import { buildScene } from "./scene.js";
import { snippets } from "./snippets.js";
import { centres, readState, writeState } from "./state.js";
import { steeringControls } from "./steering.js";
import { WhyPanel } from "./why.js";

const TRANSIENT = ["not_ready", "unreachable", "busy"]; // errors after which the page tries again
const RETRY_MS = 2000;
const PATIENCE_MS = 400; // how long a drag of a slider waits for the answer that is under way

let state = readState();
let graph = null;
let results = null; // the ranking and its paths, kept while only the explained node changes
let round = null; // the latest round of requests: {controller, began, done, again}
let retryTimer = 0;

const actions = {
  /** A click on a node explains it, or closes its explanation. With Shift, it adds a seed. */
  choose(node, { shiftKey }) {
    if (shiftKey && state.mode !== "target") actions.addSeed(node);
    else actions.select(node === state.why ? "" : node);
  },
  select(node) {
    state = { ...state, why: node };
    writeState(state);
    refresh({ selecting: true });
  },
  goTo: (node) => change({ nodes: [node] }),
  addSeed: (node) => change({ nodes: [...new Set([...state.nodes, node])] }),
  edit: (edge) => editor.fill(edge, state.types),
  point(node) {
    ranking.highlight(node);
    picture.highlight(node);
  },
};
const find = async (...asked) => graph?.search(...asked) ?? { nodes: [], total: 0 };
const ranking = new Ranking(byId("ranking"), actions);
const picture = new Picture(byId("picture"), actions);
const why = new WhyPanel(actions);
const onRelease = () => writeState(state); // browsers limit how often the address may change
const showQuestion = controls({ find, onChange: change, onRelease, onError: fail });
const showRefinements = refinements({ find, onChange: change, onRelease, onSeed: actions.addSeed });
const showSteering = steeringControls({ onChange: change });
const showSnippet = snippets();
const askForToken = tokenDialog(() => refresh());
const editor = graphEditor({
  graph: () => graph,
  find,
  onChange: () => refresh(),
  onDelete: (node) => change({ nodes: state.nodes.filter((each) => each !== node) }),
  onError: checkToken,
});

/** Makes every control show the state. */
function showControls() {
  showQuestion(state);
  showRefinements(state, graph?.info.labels);
  showSteering(state, graph?.info);
}

/**
 * Changes the state, and asks the new question. New seeds close the explanation, and add an entry
 * to the browser's history.
 */
function change(changes, { dragging = false } = {}) {
  const otherSeeds = "nodes" in changes;
  state = { ...state, ...changes };
  if (otherSeeds) state.why = "";
  if (!dragging) writeState(state, { newEntry: otherSeeds });
  showControls();
  // Cancelling on every move would show nothing until the slider rests.
  if (dragging && !round.done && performance.now() - round.began < PATIENCE_MS) round.again = true;
  else refresh();
}

/**
 * Cancels the requests under way and starts anew. With `selecting`, only `state.why` has changed.
 */
async function refresh({ selecting = false } = {}) {
  clearTimeout(retryTimer);
  if (!selecting || round.again) results = null;
  round?.controller.abort();
  const mine = { controller: new AbortController(), began: performance.now() };
  const { signal } = mine.controller;
  round = mine;
  byId("answer").ariaBusy = true;
  byId("list").ariaBusy = !results;
  if (!state.why) why.close();
  try {
    if (!graph || graph.info.name !== state.graph) await openGraph(signal);
    if (await prepare(signal)) await ask(state, signal);
    byId("error").textContent = "";
    if (selecting) why.focus();
  } catch (error) {
    if (signal.aborted) return;
    results = null;
    fail(error);
    if (error.code === "unknown_graph") graph = null;
    if (TRANSIENT.includes(error.code)) retryTimer = setTimeout(refresh, RETRY_MS);
  }
  mine.done = true;
  if (mine.again) refresh();
  else byId("answer").ariaBusy = byId("list").ariaBusy = false;
}

/** Lists the server's graphs, and opens the one in the state, or else the first. */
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
  showControls();
  // A graph that is unknown or damaged has no description, and asking for it brings the reason.
  const opened = new Graph(
    graphs.find(({ name }) => name === state.graph) ?? { name: state.graph },
  );
  if (!("version" in opened.info)) await opened.refresh(signal);
  graph = opened;
  picture.clear();
  editor.reset();
}

/**
 * Makes sure that there is a node to ask about. If there can be none, says why and returns false.
 */
async function prepare(signal) {
  if (!graph) {
    byId("hint").textContent =
      "This server has no graph yet. Send it an edge list, and it will show here:\n" +
      `curl -T edges.csv ${server}/v1/graphs/NAME`;
    retryTimer = setTimeout(refresh, RETRY_MS);
    return false;
  }
  if (!graph.info.nodes || !state.nodes.length) await graph.refresh(signal);
  showFacts();
  if (!graph.info.nodes) {
    byId("hint").textContent = "This graph is empty. Add an edge to begin.";
    byId("answer").hidden = true;
    return false;
  }
  if (!state.nodes.length) {
    const node = await firstNode(graph, signal);
    state = { ...state, nodes: [node] };
    showControls();
    writeState(state);
  }
  return true;
}

/** Asks a question. The ranking shows as soon as it comes, and the picture once its paths have. */
async function ask(asked, signal) {
  if (!results) {
    showSnippet(question(asked, graph.info), graph.info);
    const ranked = await rank(graph, asked, signal);
    if (ranked.answer.version !== graph.info.version) await graph.refresh(signal);
    signal.throwIfAborted();
    showFacts();
    showRanking(asked, ranked);
    const drawn = [...ranked.rows, ...ranked.outsiders].map(({ node }) => node);
    const others = drawn.filter((node) => !centres(asked).includes(node));
    const paths = await likeliestPaths(graph, asked, others, signal);
    signal.throwIfAborted();
    results = { ...ranked, ...paths };
  }
  ranking.select(asked.why);
  const found = results;
  const explanation = asked.why ? await explainIfKnown(asked, signal) : null;
  const scene = await buildScene(graph, asked, found, explanation, signal);
  signal.throwIfAborted();
  byId("answer").classList.remove("stale");
  showScene(asked, scene, found.failure);
  if (!explanation) return why.close();
  const { labels } = scene.nodes.find(({ node }) => node === asked.why);
  why.show(explanation, asked, found.rows, labels);
}

/**
 * Asks for the explanation. A link may name a node that has since been deleted; that gives null.
 */
async function explainIfKnown(asked, signal) {
  try {
    return await explain(graph, asked, asked.why, signal);
  } catch (error) {
    if (error.code !== "unknown_node") throw error;
    return null;
  }
}

/** Shows the graph's size and version, and the controls that depend on what it has. */
function showFacts() {
  const { nodes, edges, directed, weighted, version } = graph.info;
  byId("facts").textContent = [
    counted(nodes, "node"),
    counted(edges, "edge"),
    `${directed ? "directed" : "undirected"}${weighted ? ", weighted" : ""}`,
    `version ${version}`,
  ].join(" · ");
  showRefinements(state, graph.info.labels);
  showSteering(state, graph.info);
  editor.show(graph.info);
  byId("tools").hidden = false;
  byId("code").hidden = !nodes;
}

/** Shows the table, with its title, its summary and the server's warnings. */
function showRanking(asked, { answer, rows }) {
  const { mode, k } = asked;
  const chosen = centres(asked);
  const who = [named(chosen[0])];
  if (chosen.length === 2) who.push(" and ", named(chosen[1]));
  if (chosen.length > 2) who.push(" and ", counted(chosen.length - 1, "other seed"));
  const titles = {
    source: ["Where walks from ", ...who, " end"],
    target: ["Whose walks end at ", ...who],
    cluster: ["The cluster around ", ...who],
  };
  const size = `${counted(answer.nodes.length, "member")} of at most ${k}`;
  byId("title").replaceChildren(...titles[mode]);
  byId("summary").textContent = [
    ...(mode === "cluster" ? [size, `conductance ${rounded(answer.conductance)}`] : []),
    ...(rows.length ? [] : ["no node that scores passes the filters"]),
    `α\u00a0${answer.alpha}`,
    `${answer.accuracy.kind} by ${answer.method}`,
    `${rounded(answer.elapsed_ms, 2)} ms`,
  ].join(" · ");
  byId("hint").textContent = answer.warnings.join("\n");
  byId("answer").hidden = false;
  byId("list").ariaBusy = false;
  document.title = `${chosen[0]} · ${graph.info.name} · stackppr`;
  ranking.show(rows, chosen);
}

/** Shows the picture, with a legend of what is in it. `failure` says why some paths are missing. */
function showScene(asked, scene, failure) {
  const { colours, legend } = colourByLabel(scene.nodes, graph.info);
  const has = (role) => scene.nodes.some((node) => node.role === role);
  const centre = asked.mode === "target" ? "target" : "seed";
  legend.push({ shape: "centre", text: centre });
  if (has("outside")) legend.push({ shape: "outside", text: "outside the cluster" });
  if (has("waypoint")) legend.push({ shape: "waypoint", text: "on the way" });
  if (scene.edges.some((edge) => edge.onPath))
    legend.push({ shape: "path", text: "likeliest path" });
  if (scene.edges.some((edge) => edge.steps))
    legend.push({ shape: "skips", text: "steps left out" });
  showLegend(byId("legend"), legend);
  byId("caption").textContent = [
    "A larger result has a higher score. Click one to see why it is there.",
    ...(scene.omitted ? [`${counted(scene.omitted, "more edge")} would not fit.`] : []),
    ...(failure ? [`Some paths are missing: ${failure}`] : []),
  ].join(" ");
  ranking.colour(colours);
  picture.show(scene, colours, asked.why);
}

/** Shows an error. For an unknown node, a button offers each id that the server suggests. */
function fail(error) {
  const again = TRANSIENT.includes(error.code) ? "\nThis page will keep trying." : "";
  const offer = (node) => {
    const button = html("button", { type: "button" }, "Use ", named(node));
    button.onclick = () => replaceUnknownSeed(node).catch(fail);
    return button;
  };
  byId("error").replaceChildren(error.message + again, ...(error.suggestions ?? []).map(offer));
  byId("hint").textContent = "";
  byId("answer").classList.add("stale");
  checkToken(error);
}

/** Puts a node in the place of the first seed that the graph lacks. */
async function replaceUnknownSeed(node) {
  const seeds = state.nodes;
  const unknown = (await Promise.all(seeds.map((seed) => graph.has(seed)))).indexOf(false);
  change({ nodes: [...new Set(seeds.map((seed, at) => (at === unknown ? node : seed)))] });
}

/** Asks for a token if the error shows that one is needed, or that this one is too weak. */
function checkToken({ code, message }) {
  if (code === "unauthorized") askForToken(token.get() ? message : "This needs a token.");
  else if (code === "forbidden" && token.get()) askForToken(message);
}

addEventListener("popstate", () => {
  state = readState();
  showControls();
  refresh();
});
showControls();
refresh();

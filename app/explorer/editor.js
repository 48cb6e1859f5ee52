// Runs the forms that change an edge and that delete a node. A change to an edge can be undone.

import { byId, counted, named, numberIn, shortened } from "./dom.js";
import { suggestNodes } from "./search.js";
import { hasTypes } from "./steering.js";

/**
 * Returns an edge's weight, or undefined if it is not there. Without types, `type` is undefined.
 */
async function weightOf(graph, { from, to, type }) {
  const same = (edge) =>
    (edge.from === from && edge.to === to) ||
    (!graph.info.directed && edge.from === to && edge.to === from);
  try {
    if (type !== undefined) return (await graph.weightsByType(from, to)).get(type);
    return (await graph.subgraph([from, to])).edges.find(same)?.weight;
  } catch (error) {
    if (error.code !== "unknown_node") throw error;
  }
}

/** Returns the update that gives an edge a weight, or deletes it if the weight is undefined. */
function updateFor({ from, to, type }, weight, info) {
  const typed = type === undefined ? [] : [type];
  if (weight === undefined) return { delete: [[from, to, ...typed]] };
  // Weights are shown as of the latest event. An edit dated now would make all the others fade.
  const time = info.half_life ? (info.latest_time ?? undefined) : undefined;
  return { insert: [[from, to, weight, ...typed]], time };
}

/** Returns the sentence that says what an update did to an edge. */
function outcome(done, { from, to, type }, directed) {
  const edge = [named(from), directed ? " → " : " — ", named(to)];
  if (type) edge.push(" of type ", named(type));
  if (done.absent) return ["There is no edge ", ...edge, "."];
  const verb = done.deleted ? "Deleted " : done.updated ? "Set the weight of " : "Added ";
  return [verb, ...edge, done.new_nodes ? `, with ${counted(done.new_nodes, "new node")}.` : "."];
}

/** Sets up the forms. `graph()` returns the open graph. Returns the methods that the page calls. */
export function graphEditor({ graph, find, onChange, onDelete, onError }) {
  const [from, to, weight, note, undo] = ["from", "to", "weight", "edited", "undo"].map(byId);
  const [type, toDelete] = ["type", "to-delete"].map(byId);
  for (const input of [from, to, toDelete]) suggestNodes(input, { find });
  let busy = false; // a double click must not replace what Undo would restore

  function say(parts, failed = false) {
    note.replaceChildren(...parts);
    note.classList.toggle("failed", failed);
    undo.hidden = true;
  }

  /** Runs one change at a time, and shows its error if it fails. */
  async function attempt(work) {
    if (busy) return;
    busy = true;
    try {
      await work();
    } catch (error) {
      say([error.message], true);
      onError(error);
    } finally {
      busy = false;
    }
  }

  /** Gives an edge the weight `value`, or deletes it if that is undefined. */
  const change = (target, edge, value, canUndo) =>
    attempt(async () => {
      const before = await weightOf(target, edge);
      const done = await target.update(updateFor(edge, value, target.info));
      say(outcome(done, edge, target.info.directed));
      const unchanged = (before ?? 0) === (value ?? 0);
      // An update accepts ids without their kind's prefix, under which the old weight is not found.
      const weightIsLost = before === undefined && done.updated + done.deleted > 0;
      undo.hidden = !canUndo || unchanged || weightIsLost;
      undo.onclick = () => change(target, edge, before, false).then(() => from.focus());
      onChange();
    });

  byId("remove").onsubmit = (event) => {
    event.preventDefault();
    attempt(async () => {
      const target = graph();
      const node = toDelete.value;
      await target.describe(node); // an unknown node is named before anything is asked
      const what = `${shortened(node, 60)}, with its edges and labels`;
      if (!confirm(`Delete ${what}? This cannot be undone.`)) return;
      await target.update({ delete_nodes: [node] });
      say(["Deleted ", named(node), "."]);
      toDelete.value = "";
      onDelete(node);
    });
  };

  byId("edit").onsubmit = (event) => {
    event.preventDefault();
    const deleting = event.submitter.value === "delete";
    const value = deleting ? undefined : numberIn(weight.value.trim() || "1");
    if (deleting || (value >= 0 && value < Infinity)) {
      const edge = { from: from.value, to: to.value };
      if (!byId("typing").hidden) edge.type = type.value;
      change(graph(), edge, value, true);
    } else {
      say(["A weight is a number, 0 or more."], true);
    }
  };

  return {
    /** Shows the field for a type, on a graph that has types. It stays until the next `reset`. */
    show(info) {
      if (hasTypes(info)) byId("typing").hidden = false;
    },
    /** Empties the forms, for another graph. */
    reset() {
      byId("typing").hidden = true;
      for (const form of ["edit", "remove"]) byId(form).reset();
      say([]);
    },
    /**
     * Fills the form with an edge of the picture, in which only `shownTypes` (if any) are drawn.
     */
    fill: (edge, shownTypes) =>
      attempt(async () => {
        let filled = ["", edge.weight];
        if (hasTypes(graph().info)) {
          const weights = [...(await graph().weightsByType(edge.from, edge.to))];
          filled =
            weights.find(([name]) => !shownTypes.length || shownTypes.includes(name)) ?? filled;
        }
        from.value = edge.from;
        to.value = edge.to;
        [type.value, weight.value] = filled;
        weight.focus();
      }),
  };
}

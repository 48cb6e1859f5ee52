// The forms that change an edge, which can be taken back, and that delete a node.

import { byId, counted, named, numberIn, shortened } from "./dom.js";
import { suggestNodes } from "./search.js";

/** The edge's weight, or undefined if it is not there. */
async function weightOf(graph, from, to) {
  const same = (edge) =>
    (edge.from === from && edge.to === to) ||
    (!graph.info.directed && edge.from === to && edge.to === from);
  try {
    return (await graph.edgesAmong([from, to])).find(same)?.weight;
  } catch (error) {
    if (error.code !== "unknown_node") throw error;
  }
}

function outcome(done, edge) {
  if (done.absent) return ["There is no edge ", ...edge, "."];
  const verb = done.deleted ? "Deleted " : done.updated ? "Set the weight of " : "Added ";
  return [verb, ...edge, done.new_nodes ? `, with ${counted(done.new_nodes, "new node")}.` : "."];
}

export function graphEditor({ graph, find, onChange, onDelete, onError }) {
  const [from, to, weight, note, undo] = ["from", "to", "weight", "edited", "undo"].map(byId);
  const doomed = byId("doomed");
  for (const input of [from, to, doomed]) suggestNodes(input, { find });
  let busy = false; // a double click must not replace what Undo would restore

  function say(parts, failed = false) {
    note.replaceChildren(...parts);
    note.classList.toggle("failed", failed);
    undo.hidden = true;
  }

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

  /** `value` is the weight to set, or undefined to delete. */
  const change = (target, ends, value, canUndo) =>
    attempt(async () => {
      const before = await weightOf(target, ...ends);
      const done = await target.update(
        value === undefined ? { delete: [ends] } : { insert: [[...ends, value]] },
      );
      say(outcome(done, [named(ends[0]), target.info.directed ? " → " : " — ", named(ends[1])]));
      undo.hidden = !canUndo || (before ?? 0) === (value ?? 0);
      undo.onclick = () => change(target, ends, before, false).then(() => from.focus());
      onChange();
    });

  byId("remove").onsubmit = (event) => {
    event.preventDefault();
    attempt(async () => {
      const [target, node] = [graph(), doomed.value];
      await target.describe(node); // an unknown node is named before anything is asked
      const what = `${shortened(node, 60)}, with its edges and labels`;
      if (!confirm(`Delete ${what}? This cannot be undone.`)) return;
      await target.update({ delete_nodes: [node] });
      say(["Deleted ", named(node), "."]);
      doomed.value = "";
      onDelete(node);
    });
  };

  byId("edit").onsubmit = (event) => {
    event.preventDefault();
    const deleting = event.submitter.value === "delete";
    const value = deleting ? undefined : numberIn(weight.value.trim() || "1");
    if (deleting || (value >= 0 && value < Infinity)) {
      change(graph(), [from.value, to.value], value, true);
    } else {
      say(["A weight is a number, 0 or more."], true);
    }
  };

  return {
    reset() {
      for (const form of ["edit", "remove"]) byId(form).reset();
      say([]);
    },
    fill(edge) {
      [from.value, to.value, weight.value] = [edge.from, edge.to, edge.weight];
      weight.focus();
    },
  };
}

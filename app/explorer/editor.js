// The form that adds, reweights or deletes an edge, and can take that back.

import { byId, counted, named, numberIn } from "./dom.js";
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

export function edgeEditor({ graph, find, onChange, onError }) {
  const [from, to, weight, note, undo] = ["from", "to", "weight", "edited", "undo"].map(byId);
  for (const input of [from, to]) suggestNodes(input, { find });
  let busy = false; // a double click must not replace what Undo would restore

  function say(parts, failed = false) {
    note.replaceChildren(...parts);
    note.classList.toggle("failed", failed);
    undo.hidden = true;
  }

  /** `value` is the weight to set, or undefined to delete. */
  async function change(target, ends, value, canUndo) {
    if (busy) return;
    busy = true;
    try {
      const before = await weightOf(target, ...ends);
      const done = await target.update(
        value === undefined ? { delete: [ends] } : { insert: [[...ends, value]] },
      );
      say(outcome(done, [named(ends[0]), target.info.directed ? " → " : " — ", named(ends[1])]));
      undo.hidden = !canUndo || (before ?? 0) === (value ?? 0);
      undo.onclick = () => change(target, ends, before, false).then(() => from.focus());
      onChange();
    } catch (error) {
      say([error.message], true);
      onError(error);
    } finally {
      busy = false;
    }
  }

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
      byId("edit").reset();
      say([]);
    },
    fill(edge) {
      [from.value, to.value, weight.value] = [edge.from, edge.to, edge.weight];
      weight.focus();
    },
  };
}

// Reads and writes the state of the controls. The state lives in the address, so that a view can be
// shared and the Back button works.

const DEFAULTS = {
  graph: "",
  mode: "source",
  alpha: 0.15,
  k: 15,
  accuracy: "auto",
  label: "",
  seeds: "show",
  neighbours: "show",
  degree_power: 0,
  direction: "out",
  why: "", // the node whose score is being explained
};

/** Tells whether the server accepts this restart probability. */
export const isAlpha = (alpha) => alpha >= 1e-5 && alpha <= 1;

const VALID = {
  mode: (mode) => ["source", "target", "cluster"].includes(mode),
  alpha: isAlpha,
  k: (k) => [10, 15, 25, 50, 100].includes(k),
  accuracy: (accuracy) => ["auto", "sampled", "exact"].includes(accuracy),
  seeds: (seeds) => seeds === "hide",
  neighbours: (neighbours) => neighbours === "hide",
  degree_power: (power) => power > 0 && power <= 1,
  direction: (direction) => ["in", "both"].includes(direction),
};

/** Returns the nodes that the question is about: the seeds, or the one target. */
export const centres = ({ mode, nodes }) => (mode === "target" ? nodes.slice(0, 1) : nodes);

/** Returns the state in the address. A value that is missing or not valid gets its default. */
export function readState() {
  const given = new URLSearchParams(location.hash.slice(1));
  const nodes = [...new Set(given.getAll("node"))].filter(Boolean);
  const types = [...new Set(given.getAll("type"))]; // "" is the type of an edge that has none
  const state = { ...DEFAULTS, nodes, types };
  for (const [name, usual] of Object.entries(DEFAULTS)) {
    const value = typeof usual === "number" ? Number(given.get(name)) : given.get(name);
    if (value && (VALID[name]?.(value) ?? true)) state[name] = value;
  }
  return state;
}

/**
 * Puts a state in the address, without its defaults. `newEntry` lets Back return to the last one.
 */
export function writeState({ nodes, types, ...rest }, { newEntry = false } = {}) {
  const parameters = new URLSearchParams([
    ...Object.entries(rest).filter(([name, value]) => value !== DEFAULTS[name]),
    ...nodes.map((node) => ["node", node]),
    ...types.map((type) => ["type", type]),
  ]);
  const hash = `#${parameters}`;
  if (hash !== location.hash) history[newEntry ? "pushState" : "replaceState"](null, "", hash);
}

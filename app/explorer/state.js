// The state of the controls. It lives in the address, so a view can be shared and Back works.

const DEFAULTS = {
  graph: "", mode: "source", alpha: 0.15, k: 15, accuracy: "auto", label: "", neighbours: "show",
};

export const isAlpha = (alpha) => alpha >= 1e-5 && alpha <= 1;

const VALID = {
  mode: (mode) => ["source", "target", "cluster"].includes(mode),
  accuracy: (accuracy) => ["auto", "sampled", "exact"].includes(accuracy),
  k: (k) => [10, 15, 25, 50, 100].includes(k),
  neighbours: (neighbours) => neighbours === "hide",
  alpha: isAlpha,
};

/** The nodes that the question is about: all that were chosen, or as a target, the first. */
export const centres = ({ mode, nodes }) => (mode === "target" ? nodes.slice(0, 1) : nodes);

export function readState() {
  const given = new URLSearchParams(location.hash.slice(1));
  const state = { ...DEFAULTS, nodes: [...new Set(given.getAll("node"))].filter(Boolean) };
  for (const [name, usual] of Object.entries(DEFAULTS)) {
    const value = typeof usual === "number" ? Number(given.get(name)) : given.get(name);
    if (value && (VALID[name]?.(value) ?? true)) state[name] = value;
  }
  return state;
}

export function writeState({ nodes, ...rest }, { newEntry = false } = {}) {
  const unusual = Object.entries(rest).filter(([name, value]) => value !== DEFAULTS[name]);
  const hash = `#${new URLSearchParams([...unusual, ...nodes.map((node) => ["node", node])])}`;
  if (hash !== location.hash) history[newEntry ? "pushState" : "replaceState"](null, "", hash);
}

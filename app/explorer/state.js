// The state of the controls. It lives in the address, so a view can be shared and Back works.

const DEFAULTS = { graph: "", node: "", mode: "source", alpha: 0.15, k: 15, accuracy: "auto" };

export const isAlpha = (alpha) => alpha >= 1e-5 && alpha <= 1;

const VALID = {
  mode: (mode) => ["source", "target", "cluster"].includes(mode),
  accuracy: (accuracy) => ["auto", "sampled", "exact"].includes(accuracy),
  k: (k) => [10, 15, 25, 50, 100].includes(k),
  alpha: isAlpha,
};

export function readState() {
  const given = new URLSearchParams(location.hash.slice(1));
  const state = { ...DEFAULTS };
  for (const [name, usual] of Object.entries(DEFAULTS)) {
    const value = typeof usual === "number" ? Number(given.get(name)) : given.get(name);
    if (value && (VALID[name]?.(value) ?? true)) state[name] = value;
  }
  return state;
}

export function writeState(state, { newEntry = false } = {}) {
  const unusual = Object.entries(state).filter(([name, value]) => value !== DEFAULTS[name]);
  const hash = `#${new URLSearchParams(unusual)}`;
  if (hash !== location.hash) history[newEntry ? "pushState" : "replaceState"](null, "", hash);
}

// Sends requests to the server. The page keeps every node id as a string, which the server accepts.

const NEIGHBOURS_PER_PAGE = 10_000;

/** The server's address, with any path prefix that a proxy adds. */
export const server = new URL(".", location.href).href.replace(/\/$/, "");

/** An error that the server reported. For an unknown node, `suggestions` has similar ids. */
export class ApiError extends Error {
  constructor(code, message, suggestions = []) {
    super(message);
    this.code = code;
    this.suggestions = suggestions.map(String);
  }
}

/** The access token. Its key names the server, since servers on one host share the storage. */
export const token = {
  get: () => sessionStorage.getItem(`token ${server}`) ?? "",
  set: (value) => sessionStorage.setItem(`token ${server}`, value),
};

// A 64-bit id does not fit a JavaScript number, so long integers are quoted before parsing.
const STRING_OR_NUMBER = /"(?:[^"\\]|\\.)*"|-?\d[\d.eE+-]*/g;
const parse = (text) =>
  JSON.parse(text.replace(STRING_OR_NUMBER, (it) => (/^-?\d{16,}$/.test(it) ? `"${it}"` : it)));

/** Sends a GET, or with a body a POST. Returns the parsed answer, or throws an ApiError. */
async function request(path, body, signal) {
  const headers = token.get() ? { authorization: `Bearer ${token.get()}` } : {};
  const post = body && {
    method: "POST",
    body: JSON.stringify(body),
    headers: { ...headers, "content-type": "application/json" },
  };
  let response, answer;
  try {
    response = await fetch(server + path, { headers, signal, cache: "no-store", ...post });
    answer = parse(await response.text());
  } catch {
    signal?.throwIfAborted();
    const what = response ? `gave an unreadable answer (${response.status})` : "does not answer";
    throw new ApiError("unreachable", `The server ${what}. Is it still running?`);
  }
  if (response.ok) return answer;
  const { code, message, suggestions } = answer?.error ?? {};
  throw new ApiError(code, message ?? `The server answered ${response.status}`, suggestions);
}

/** Returns the descriptions of the server's `graphs`, and the errors of those that `failed`. */
export const listGraphs = () => request("/v1/graphs");

/** One graph on the server. `info` is its description, as of the last `refresh`. */
export class Graph {
  #path;
  #written = 0; // the version of this page's last change, which any replica must have to answer

  constructor(info) {
    this.info = info;
    this.#path = `/v1/graphs/${encodeURIComponent(info.name)}`;
  }

  #get(route, parameters, signal) {
    const query = new URLSearchParams({ ...parameters, min_version: this.#written });
    return request(`${this.#path}${route}?${query}`, null, signal);
  }

  /** Fetches the description anew. */
  async refresh(signal) {
    this.info = await this.#get("", {}, signal);
  }

  /** Runs a query, and returns its answer. */
  async query(route, fields, signal) {
    const body = { ...fields, min_version: this.#written };
    const answer = await request(`${this.#path}/${route}`, body, signal);
    for (const list of ["nodes", "sources", "targets"]) answer[list] &&= answer[list].map(String);
    // The slider says what α is, so the warning about NetworkX's α would only be in the way.
    answer.warnings &&= answer.warnings.filter((text) => !text.includes("NetworkX"));
    return answer;
  }

  /**
   * Returns the `nodes` that match a text, and their `total`. With no match, it returns similar
   * ids.
   */
  async search(search, limit, signal) {
    const { nodes, total } = await this.#get("/nodes", { search, limit }, signal);
    if (total || !search) return { nodes: nodes.map(String), total };
    try {
      return { nodes: [String((await this.describe(search, signal)).id)], total: 1 };
    } catch (error) {
      if (error.code !== "unknown_node") throw error;
      return { nodes: error.suggestions, total };
    }
  }

  /** Returns a node's labels and degree. */
  describe(id, signal) {
    return this.#get("/node", { id }, signal);
  }

  /** Tells whether the graph has a node. */
  async has(id) {
    try {
      return Boolean(await this.describe(id));
    } catch (error) {
      if (error.code !== "unknown_node") throw error;
      return false;
    }
  }

  /** Returns the `edges` among some nodes, and each node's `labels` if the fields ask for them. */
  async subgraph(nodes, fields, signal) {
    const { sources, targets, weights, labels } = await this.query(
      "subgraph",
      { nodes, ...fields },
      signal,
    );
    const edges = sources.map((from, at) => ({
      from,
      to: targets[at],
      weight: Number(weights[at]),
    }));
    return { edges, labels };
  }

  /** Returns the edges from one node to another, as a map of type → weight. */
  async weightsByType(from, to) {
    const found = new Map();
    for (let offset = 0, total = 1; offset < total; offset += NEIGHBOURS_PER_PAGE) {
      const page = await this.#get("/neighbors", { id: from, offset, limit: NEIGHBOURS_PER_PAGE });
      page.nodes.forEach((node, at) => {
        if (String(node) === to) found.set(page.types[at], Number(page.weights[at]));
      });
      total = page.total;
    }
    return found;
  }

  /** Applies an update, and returns the server's counts of what it changed. */
  async update(changes) {
    const done = await request(`${this.#path}/edges`, changes);
    this.#written = done.version;
    return done;
  }
}

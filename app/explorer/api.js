// Requests to the server. Node ids are strings throughout the page; the server takes them so.

export const server = new URL(".", location.href).href.replace(/\/$/, "");

export class ApiError extends Error {
  constructor(code, message) {
    super(message);
    this.code = code;
  }
}

// Servers under different paths of one host share the storage, and must not share a token.
export const token = {
  get: () => sessionStorage.getItem(`token ${server}`) ?? "",
  set: (value) => sessionStorage.setItem(`token ${server}`, value),
};

// A 64-bit id does not fit a JavaScript number, so long integers are quoted before parsing.
const STRING_OR_NUMBER = /"(?:[^"\\]|\\.)*"|-?\d[\d.eE+-]*/g;
const parse = (text) =>
  JSON.parse(text.replace(STRING_OR_NUMBER, (it) => (/^-?\d{16,}$/.test(it) ? `"${it}"` : it)));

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
  const { code, message = `The server answered ${response.status}` } = answer?.error ?? {};
  throw new ApiError(code, message);
}

export const listGraphs = () => request("/v1/graphs");

export class Graph {
  #path;
  #written = 0; // so that a change shows at once, whichever replica answers

  constructor(info) {
    this.info = info;
    this.#path = `/v1/graphs/${encodeURIComponent(info.name)}`;
  }

  async refresh(signal) {
    this.info = await request(`${this.#path}?min_version=${this.#written}`, null, signal);
  }

  async query(route, fields, signal) {
    const body = { ...fields, min_version: this.#written };
    const answer = await request(`${this.#path}/${route}`, body, signal);
    for (const list of ["nodes", "sources", "targets"]) answer[list] &&= answer[list].map(String);
    return answer;
  }

  async search(search, limit, signal) {
    const asked = new URLSearchParams({ search, limit, min_version: this.#written });
    const { nodes, total } = await request(`${this.#path}/nodes?${asked}`, null, signal);
    return { nodes: nodes.map(String), total };
  }

  describe(id) {
    return request(`${this.#path}/node?${new URLSearchParams({ id, min_version: this.#written })}`);
  }

  async edgesAmong(nodes, signal) {
    const { sources, targets, weights } = await this.query("subgraph", { nodes }, signal);
    return sources.map((from, at) => ({ from, to: targets[at], weight: Number(weights[at]) }));
  }

  async update(changes) {
    const done = await request(`${this.#path}/edges`, changes);
    this.#written = done.version;
    return done;
  }
}

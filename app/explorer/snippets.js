// Writes the current query as curl or Python. The code never holds a token; it reads
// STACKPPR_TOKEN.

import { server, token } from "./api.js";
import { byId } from "./dom.js";

/**
 * Returns a value as JSON that is also Python. It escapes what would control a terminal or editor.
 */
const literal = (value) =>
  JSON.stringify(value).replace(
    /[\x7f-\x9f\u2028-\u202e\u2066-\u2069]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );

/** Returns a text as one word for the shell. */
const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;

/** Returns each field's name, and its value as code. `yes` is the language's word for true. */
function written(fields, { integer_ids }, yes) {
  const id = (node) => (integer_ids && /^(0|-?[1-9]\d*)$/.test(node) ? node : literal(node));
  const forms = { source: id, target: id, seeds: (nodes) => `[${nodes.map(id).join(", ")}]` };
  return Object.entries(fields).map(([name, value]) => [
    name,
    value === true ? yes : (forms[name] ?? literal)(value),
  ]);
}

const LANGUAGES = {
  curl({ route, fields }, info) {
    const body = written(fields, info, "true").map(([name, value]) => `"${name}": ${value}`);
    return [
      `curl ${quoted(`${server}/v1/graphs/${info.name}/${route}`)}`,
      ...(token.get() ? ['-H "Authorization: Bearer $STACKPPR_TOKEN"'] : []),
      `-H 'Content-Type: application/json'`,
      `-d ${quoted(`{${body.join(", ")}}`)}`,
    ].join(" \\\n  ");
  },
  python({ route, fields }, info) {
    const given = written(fields, info, "True").map(([name, value]) =>
      ["source", "target"].includes(name) ? value : `${name}=${value}`,
    );
    return [
      `import stackppr${token.get() ? "  # takes its token from $STACKPPR_TOKEN" : ""}`,
      `graph = stackppr.Client(${literal(server)}).graph(${literal(info.name)})`,
      `print(graph.${route.replace("-", "_")}(${given.join(", ")}))`,
    ].join("\n");
  },
};

/** Sets up the panel. Returns a function that shows a question, given the graph's description. */
export function snippets() {
  const [snippet, copy] = [byId("snippet"), byId("copy")];
  let current;

  function show(...question) {
    current = question;
    snippet.textContent = LANGUAGES[byId("language").querySelector(":checked").value](...current);
    copy.textContent = "Copy";
  }

  byId("language").onchange = () => show(...current);
  copy.onclick = async () => {
    try {
      await navigator.clipboard.writeText(snippet.textContent);
      copy.textContent = "Copied";
    } catch {
      // There is no clipboard API over plain HTTP from another machine.
      getSelection().selectAllChildren(snippet);
      copy.textContent = document.execCommand("copy") ? "Copied" : "Press Ctrl+C";
    }
  };
  return show;
}

// Making elements. Text goes in as text, never as markup.

export const byId = (id) => document.getElementById(id);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** A node's name in a sentence, where its direction of writing must not spread. */
export const named = (node) => html("bdi", {}, shortened(node, 60));

export function shortened(text, most) {
  const characters = [...text];
  return characters.length > most ? `${characters.slice(0, most - 1).join("")}…` : text;
}

export const counted = (count, noun) =>
  `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

export const rounded = (number, digits = 3) => String(Number(number.toPrecision(digits)));

/** A typed number, with a decimal point or comma; NaN if it is none. */
export const numberIn = (text) => (text.trim() ? Number(text.replace(",", ".")) : NaN);

export const motionTime = () => (matchMedia("(prefers-reduced-motion: reduce)").matches ? 0 : 350);

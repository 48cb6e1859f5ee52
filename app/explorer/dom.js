// Makes elements and formats text. A string always goes into the page as text, never as markup.

export const byId = (id) => document.getElementById(id);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

/** Makes an HTML element with these attributes and children. */
export const html = (tag, attributes = {}, ...children) =>
  filled(document.createElement(tag), attributes, children);

/** Makes an SVG element with these attributes and children. */
export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** Wraps a name for use in a sentence, so that its direction of writing does not spread. */
export const named = (name) => html("bdi", {}, name);

/** Cuts a text to `most` characters, the last of which is then an ellipsis. */
export function shortened(text, most) {
  const characters = [...text];
  return characters.length > most ? `${characters.slice(0, most - 1).join("")}…` : text;
}

/** Returns a count with its noun, such as "1,024 edges". */
export const counted = (count, noun) =>
  `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** Returns a number as text, with this many significant digits at most. */
export const rounded = (number, digits = 3) => String(Number(number.toPrecision(digits)));

/** Reads a typed number, with a decimal point or comma. Returns NaN if the text is not one. */
export const numberIn = (text) => (text.trim() ? Number(text.replace(",", ".")) : NaN);

/** Returns the milliseconds that an animation takes: none for users who ask for less motion. */
export const motionTime = () => (matchMedia("(prefers-reduced-motion: reduce)").matches ? 0 : 350);

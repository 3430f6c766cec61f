// Names come from the network. They reach the document only as text nodes, through these helpers.

export const byId = (id) => document.getElementById(id);

export function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

/** Leaves unchanged text alone, so that it can be selected while the page updates. */
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

export function setFacts(list, facts) {
  list.replaceChildren(
    ...Object.entries(facts).map(([term, value]) => element("div", element("dt", term), element("dd", value))),
  );
}

export const themed = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

/** Five digits with their zeros, so that a column of frequencies holds still. */
export const hertz = (freq) => (Math.abs(freq) < 1e5 ? freq.toPrecision(5) : freq.toFixed(0));

/** The unit of a power, such as g² or (m/s²)². */
export const squared = (unit) => (/^\p{L}*$/u.test(unit) ? `${unit || "unit"}²` : `(${typeset(unit)})²`);

export const typeset = (unit) => unit.replaceAll("^2", "²");

export const figure = (value, digits) => (value == null ? "–" : String(Number(value.toPrecision(digits))));

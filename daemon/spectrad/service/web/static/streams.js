// The list of streams. Rows are kept and patched, so that hundreds of them scroll and click smoothly.
import { byId, element, setText } from "./dom.js";

const rows = new Map();
const byName = new Intl.Collator(undefined, { numeric: true }).compare;

export const ENVELOPE = "/envelope";

/** The stream whose envelope this one is, or else its own name. */
export function sourceOf(name) {
  const source = name.slice(0, -ENVELOPE.length);
  return name.endsWith(ENVELOPE) && rows.has(source) ? source : name;
}

export const linkTo = (name) => `#${new URLSearchParams({ stream: name })}`;

export const firstName = (streams) => streams.map((stream) => stream.name).sort(byName)[0];

export function showStreams(streams, selected) {
  const names = new Set(streams.map((stream) => stream.name));
  if (names.size !== rows.size || [...names].some((name) => !rows.has(name))) rebuild(names);

  const wanted = byId("filter").value.trim().toLowerCase();
  const counts = { ok: 0, degraded: 0, stale: 0, waiting: 0 };
  for (const { name, health } of streams) {
    const link = rows.get(name).firstChild;
    link.dataset.health = health;
    link.ariaCurrent = String(name === selected);
    setText(link.lastChild, health);
    rows.get(name).hidden = !(name.toLowerCase().includes(wanted) || health === wanted);
    counts[health] += 1;
  }
  const census = Object.entries(counts).filter(([, count]) => count);
  setText(byId("census"), census.map(([health, count]) => `${count}\u00a0${health}`).join(" · ") || "No streams");
}

function rebuild(names) {
  for (const name of rows.keys()) if (!names.has(name)) rows.delete(name);
  for (const name of names) {
    if (rows.has(name)) continue;
    const link = element("a", element("bdi", name), element("small"));
    link.href = linkTo(name);
    link.title = name;
    rows.set(name, element("li", link));
  }
  for (const [name, row] of rows) row.classList.toggle("envelope", sourceOf(name) !== name);
  const order = [...names].sort((a, b) => byName(sourceOf(a), sourceOf(b)) || a.length - b.length);
  byId("streams").replaceChildren(...order.map((name) => rows.get(name)));
}

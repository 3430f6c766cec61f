// Polls the daemon, one request at a time, and says what state the page is in.
import { Detail } from "./detail.js";
import { byId, figure, setFacts, setText } from "./dom.js";
import { ENVELOPE, firstName, linkTo, showStreams, sourceOf } from "./streams.js";

const TIMEOUT_MS = 8000;
const pauseMs = (streamCount) => Math.min(2000, 200 + 2 * streamCount);

let streams = [];
let selected = null;
let drawn = null; // which spectrum, with which choices, is on the screen
let wake = () => {};
let hurried = false;

const detail = new Detail(hurry);

function hurry() {
  hurried = true;
  wake();
}

/** The JSON at a path, or null if there is nothing there yet. */
async function get(path, query = {}) {
  const reply = await fetch(`${path}?${new URLSearchParams(query)}`, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (reply.status === 404) return null;
  if (!reply.ok) throw new Error(`${path}: ${reply.status}`);
  return reply.json();
}

function say(reason) {
  setText(byId("empty"), reason ?? "");
  byId("empty").hidden = !reason;
  byId("detail").hidden = Boolean(reason);
}

function followLocation() {
  if (!location.hash && streams.length) history.replaceState(null, "", linkTo(firstName(streams)));
  const name = new URLSearchParams(location.hash.slice(1)).get("stream");
  if (name === selected) return;
  [selected, drawn] = [name, null];
  detail.clear();
  say("Loading…");
  document.title = `${name} · spectrad`;
  byId("json").href = `api/spectrum?${new URLSearchParams({ stream: name })}`;
  setText(byId("baseline-result"), "");
}

function showHeading(stream) {
  byId("heading").hidden = !stream;
  if (!stream) return;
  byId("heading").dataset.health = stream.health;
  setText(byId("name"), stream.name);
  setText(byId("health"), stream.health);
  showTwins();
  setFacts(byId("facts"), {
    Rate: `${figure(stream.rate, 7)} Hz`,
    Resolution: detail.resolution ? `${figure(detail.resolution, 2)} Hz` : "–",
    Frames: stream.frames.toLocaleString(),
    Lost: stream.frames_lost.toLocaleString(),
    Drift: stream.drift?.toFixed(3) ?? "–",
    "Last spectrum": stream.time ? new Date(1000 * stream.time).toLocaleTimeString() : "–",
  });
}

function showTwins() {
  const source = sourceOf(selected);
  byId("twins").hidden = !streams.some(({ name }) => name === source + ENVELOPE);
  for (const [id, name] of [["signal", source], ["envelope", source + ENVELOPE]]) {
    byId(id).href = linkTo(name);
    byId(id).ariaCurrent = String(name === selected);
  }
  setText(byId("title"), source === selected ? "Power spectral density" : "Spectrum of the envelope");
}

async function refresh() {
  streams = await get("api/streams");
  followLocation();
  showStreams(streams, selected);
  const stream = streams.find(({ name }) => name === selected);
  showHeading(stream);
  if (!stream) {
    drawn = null;
    return say(streams.length ? `There is no stream named “${selected}”.` : "No data yet: no sensor is sending.");
  }

  const query = { stream: selected, ...detail.wanted };
  const wanted = JSON.stringify([query, stream.seq, stream.time]);
  if (wanted === drawn) return;
  const view = await get("page/view", query);
  if (!view) return say("No spectrum yet: waiting for enough samples.");
  const comparison = view.comparison ? await get("page/comparison") : null;
  say(null);
  const source = streams.find(({ name }) => name !== selected && name === sourceOf(selected));
  detail.show(view, comparison, source);
  showHeading(stream);
  drawn = wanted;
}

async function takeBaseline() {
  const path = `api/baseline?${new URLSearchParams({ stream: selected })}`;
  try {
    const reply = await fetch(path, { method: "POST", signal: AbortSignal.timeout(TIMEOUT_MS) });
    setText(byId("baseline-result"), reply.ok ? "Learning a new baseline." : `Refused: ${await reply.text()}`);
  } catch {
    setText(byId("baseline-result"), "The daemon did not answer.");
  }
}

byId("filter").oninput = () => showStreams(streams, selected);
byId("baseline").onclick = () => confirm("Forget this stream's baseline and learn a new one?") && takeBaseline();
addEventListener("hashchange", hurry);

for (;;) {
  hurried = false;
  try {
    await refresh();
    byId("lost").hidden = true;
  } catch (error) {
    console.warn(error);
    byId("lost").hidden = false;
  }
  if (hurried) continue;
  await new Promise((resolve) => {
    wake = resolve;
    setTimeout(resolve, pauseMs(streams.length));
  });
}

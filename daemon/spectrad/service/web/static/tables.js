// The figures beside the plots. `look(low, high, channel)` is called when the reader clicks on one.
import { byId, element, figure, hertz, setFacts, setText, squared, typeset } from "./dom.js";

const LISTED_CHANGES = 4;
const DATE = { dateStyle: "medium", timeStyle: "short" };

let completed; // of the baseline that was last shown

export function showTables(view, look) {
  showChanges(view, look);
  showBands(view, look);
  showModes(view, look);
  showPeaks(view, look);
  showSolver(view);
}

/** Three digits with their zeros, and an exponent only where they would be hard to count. */
function amount(value) {
  if (value == null) return "–";
  if (value && (value < 1e-3 || value >= 1e6)) return value.toExponential(2);
  return value >= 999.5 ? value.toFixed(0) : value.toPrecision(3);
}

const row = (tag, cells) => element("tr", ...cells.map((cell) => element(tag, cell)));

/** Spectra replace these elements many times a second, so a whole click might never fall on one. */
function clickable(target, action) {
  target.onmousedown = action;
  target.onclick = (event) => event.detail === 0 && action(); // from the keyboard
  return target;
}

function showChanges({ baseline, changes, channels, resolution }, look) {
  const since = baseline && new Date(1000 * baseline.completed).toLocaleString([], DATE);
  byId("changed").classList.toggle("alarm", changes.length > 0);
  const calm = since ? `No significant change from the baseline of ${since}.` : "There is no baseline to compare with yet.";
  setText(byId("verdict"), changes.length ? "Changed since the baseline" : calm);
  if (baseline && baseline.completed !== completed) setText(byId("baseline-result"), "");
  completed = baseline?.completed;

  const chips = changes.slice(0, LISTED_CHANGES).map(({ channel, low, high, db }) => {
    const [from, middle, to] = [low, (low + high) / 2, high].map((freq) => figure(freq, 4));
    const where = high - low <= 4 * resolution || from === to ? `${middle} Hz` : `${from} to ${to} Hz`;
    const size = element("strong", `${db > 0 ? "+" : "−"}${Math.abs(db).toFixed(1)} dB`);
    const chip = element("button", element("bdi", channels[channel]), element("span", where), size);
    const margin = Math.max(high - low, 30 * resolution);
    return clickable(chip, () => look(low - margin, high + margin, channel));
  });
  const more = changes.length > LISTED_CHANGES ? [`and ${changes.length - LISTED_CHANGES} more`] : [];
  byId("changes").replaceChildren(...chips, ...more);
}

function showBands({ bands, pairs, channels, units, focus }, look) {
  byId("banded").hidden = !bands.length;
  const moves = bands.some((band) => band.velocity != null);
  byId("band-titles").replaceChildren(row("th", [
    "Band", "Hz", `Power, ${squared(units[focus])}`, ...(moves ? ["RMS mm/s"] : []), "Peak, Hz",
    ...pairs.map((pair) => `Coh. ${pair.map((channel) => channels[channel]).join("·")}`),
  ]));
  byId("bands").replaceChildren(...bands.map(({ name, low, high, power, velocity, peak_freq, coherence }) => {
    const cells = [
      name, `${figure(low, 6)} to ${figure(high, 6)}`, amount(power),
      ...(moves ? [amount(velocity && 1000 * velocity)] : []), peak_freq == null ? "–" : hertz(peak_freq),
      ...coherence.map((value) => value?.toFixed(2) ?? "–"),
    ];
    return clickable(row("td", cells), () => look(low, high));
  }));
}

function showModes({ modes, channels }, look) {
  byId("modal").hidden = !modes;
  byId("no-modes").hidden = Boolean(modes?.length);
  byId("modes").replaceChildren(...(modes ?? []).map(({ freq, damping, shape }) => {
    const bars = element("div", ...shape.map((value) => {
      const bar = element("span");
      bar.style.transform = `scaleY(${value})`;
      return bar;
    }));
    bars.className = "shape";
    bars.role = "img";
    bars.title = shape.map((value, channel) => `${channels[channel]}: ${value}`).join(", ");
    const margin = 10 * damping * Math.abs(freq);
    const cells = [hertz(freq), `${(100 * damping).toFixed(2)}%`, bars];
    return clickable(row("td", cells), () => look(freq - margin, freq + margin));
  }));
}

function showPeaks({ peaks, peak_count, channels, units, resolution }, look) {
  byId("no-peaks").hidden = peaks.length > 0;
  const cut = peak_count > peaks.length;
  setText(byId("peak-count"), cut ? `${peaks.length} of ${peak_count.toLocaleString()}; zoom for more` : "");
  byId("peaks").replaceChildren(...peaks.map(({ channel, freq, power, width }) => {
    const rms = `${amount(Math.sqrt(power))} ${typeset(units[channel])}`;
    const margin = Math.max(5 * width, 30 * resolution);
    const cells = [channels[channel], hertz(freq), rms, figure(width, 2)];
    return clickable(row("td", cells), () => look(freq - margin, freq + margin, channel));
  }));
}

function showSolver({ status, solver, notes }) {
  setFacts(byId("solver"), {
    Status: status,
    Start: solver.warm ? "warm" : "cold",
    "Newton steps": solver.iterations,
    Residual: solver.residual?.toExponential(1) ?? "–",
    Time: `${figure(1000 * solver.seconds, 3)} ms`,
  });
  byId("notes").replaceChildren(...notes.map((note) => element("li", note)));
}

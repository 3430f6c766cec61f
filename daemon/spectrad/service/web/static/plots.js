// Drawing with Plotly. All plots share one frequency axis: {log, range}, the range in Hz or null.
import { figure, squared, themed } from "./dom.js";

const CONFIG = { displayModeBar: false, responsive: true, doubleClick: false, showTips: false };
const NARROW = matchMedia("(max-width: 720px)");
// On the right is the waterfall's colour bar, which a narrow screen has no room for.
const margin = () => ({ l: 52, r: NARROW.matches ? 8 : 72, t: 10, b: 36 });
const [LABELLED_PEAKS, MANY_RINGS] = [6, 16];
const [LABEL_PX, SAME_PEAK_PX, COLUMN_PX] = [60, 4, 1.5];
const WATERFALL_COLOURS = ["#0b1026", "#27286b", "#6a2c8c", "#b5367a", "#f0634f", "#fdb45c", "#fcf6bd"];
const WATERFALL_DEPTH_DB = 80;

/** Plotly reads tags and entities in trace names. */
const literal = (name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

export class Plots {
  log = false;
  range = null;
  extent = null; // {whole, lowest, skirt}: the spectrum's ends, where a log axis begins, and where levels stop counting
  #wired = new Set();

  constructor(onZoom) {
    this.onZoom = onZoom;
  }

  /** The levels that the visible part of the curves spans, in steps that keep the axis still. */
  levels(curves) {
    let [low, high] = [Infinity, -Infinity];
    const [from, end] = this.span;
    const to = this.range ? end : Math.min(end, this.extent.skirt);
    for (const { freq, db } of curves) {
      db.forEach((level, at) => {
        if (level === null || freq[at + 1] < from || freq[at - 1] > to) return;
        [low, high] = [Math.min(low, level), Math.max(high, level)];
      });
    }
    const headroom = 4 + (high - low) / 20; // for the peaks' labels
    return low > high ? [-10, 10] : [10 * Math.floor(low / 10), 10 * Math.ceil((high + headroom) / 10)];
  }

  /**
   * Each curve is {name, colour, freq, db, peaks}. The last is in focus: it is drawn on top, and `interval`
   * and `baseline` are its own. `rules` and `modes` are frequencies, and `changes` have `low` and `high`.
   */
  density(target, curves, options) {
    const { levels, unit, interval = [], baseline, changes = [], modes = [], rules = [], pen } = options;
    const focus = curves.at(-1);
    const unseen = { mode: "lines", hoverinfo: "skip" };
    const band = interval.map((db, upper) => ({
      ...unseen, x: focus.freq, y: db, line: { width: 0 }, fill: upper ? "tonexty" : "none",
      fillcolor: `${focus.colour}44`,
    }));
    const line = ({ name, colour, freq, db }, width, opacity) => ({
      x: freq, y: db, name: literal(name), mode: "lines", opacity,
      line: { color: colour, width, simplify: false }, hovertemplate: "%{y:.1f} dB",
    });
    const faintness = curves.length > 3 ? 0.3 : 0.5;
    this.#draw(target, [
      ...curves.slice(0, -1).map((curve) => line(curve, Math.min(pen, 1), faintness)),
      ...band,
      ...(baseline ? [line({ ...baseline, name: "baseline", colour: themed("baseline") }, 1, 0.9)] : []),
      line(focus, pen, 1),
      ...this.#peaks(target, curves),
      {
        ...unseen, x: modes, y: modes.map(() => levels[0] + (levels[1] - levels[0]) / 50), mode: "markers",
        name: "modes", marker: { symbol: "triangle-up", size: 9, color: themed("muted") },
      },
    ], {
      yaxis: axis(`dB re 1 ${literal(squared(unit))}/Hz`, { range: levels }),
      shapes: [
        ...rules.map((x) => upright("line", x, x, { line: { color: themed("muted"), width: 1, dash: "dot" } })),
        // The outline keeps a change visible that is narrower than a pixel.
        ...changes.map(({ low, high }) => upright("rect", Math.max(low, this.span[0]), high, {
          fillcolor: themed("change"), opacity: 0.16, line: { color: themed("change"), width: 6 },
        })).filter(({ x0, x1 }) => x0 <= x1),
      ],
    });
  }

  /** A trace of rings, and one of labels. */
  #peaks(target, curves) {
    const [from, to] = this.span;
    const peaks = curves
      .flatMap(({ peaks, colour }) => peaks.map((peak) => ({ ...peak, colour })))
      .filter((peak) => peak.freq >= from && peak.freq <= to)
      .sort((a, b) => b.db - a.db);
    const at = (some) => ({
      x: some.map((peak) => peak.freq), y: some.map((peak) => peak.db), hoverinfo: "skip", cliponaxis: false,
    });
    const named = labelled(peaks, this.#ruler(target), target.clientWidth - margin().l - margin().r);
    const size = peaks.length > MANY_RINGS ? 4.5 : 7;
    const line = { width: 1.3, color: peaks.map((peak) => peak.colour) };
    return [
      { ...at(peaks), name: "peaks", mode: "markers", marker: { size, color: themed("card"), line } },
      {
        ...at(named), mode: "markers+text", marker: { size, opacity: 0 }, // keeps the text clear of the ring
        text: named.map((peak) => `${figure(peak.freq, 4)} Hz`), textposition: named.map((peak) => peak.side),
        textfont: { color: themed("text"), shadow: `0 0 3px ${themed("card")}, 0 0 3px ${themed("card")}` },
      },
    ];
  }

  /** Each row is {seconds, db}, oldest first. */
  waterfall(target, freq, rows, [low, high]) {
    // Each column shows its highest level: left to Plotly, a line narrower than a pixel would flicker away.
    const runs = columns(freq, this.span, this.#ruler(target));
    const now = rows.at(-1)?.seconds;
    const ages = rows.map((row) => now - row.seconds);
    const image = {
      type: "heatmap", x: runs.map(([first, end]) => (freq[first] + freq[end - 1]) / 2), y: ages,
      z: rows.map(({ db }) => runs.map((run) => highest(db.slice(...run)))),
      zmin: Math.max(low, high - WATERFALL_DEPTH_DB), zmax: high, zsmooth: false, showscale: !NARROW.matches,
      colorscale: WATERFALL_COLOURS.map((colour, at, all) => [at / (all.length - 1), colour]),
      colorbar: { thickness: 8, outlinewidth: 0, x: 1, xpad: 6, ypad: 0, ticksuffix: " dB", nticks: 5 },
      hovertemplate: "%{x:.6~r} Hz, %{y:.1f} s ago: %{z:.1f} dB<extra></extra>",
    };
    this.#draw(target, [image], {
      hovermode: "closest",
      yaxis: axis("Seconds ago", { range: [Math.max(ages[0] ?? 0, 10), 0], showgrid: false }),
    });
  }

  pair(target, freq, { coherence, phase }) {
    const color = themed("accent");
    const traces = [
      { x: freq, y: coherence, name: "coherence", mode: "lines", line: { color, width: 1.5 } },
      { x: freq, y: phase, name: "phase, °", mode: "markers", marker: { color, size: 2.5 }, yaxis: "y2" },
    ];
    this.#draw(target, traces, {
      margin: { ...margin(), r: 14 },
      xaxis: { anchor: "y2" },
      yaxis: axis("Coherence", { domain: [0.55, 1], range: [0, 1.04], dtick: 0.5 }),
      yaxis2: axis("Phase, °", { domain: [0, 0.45], range: [-190, 190], dtick: 180 }),
    });
  }

  /** The frequencies in view. */
  get span() {
    const { whole, lowest } = this.extent;
    const [from, to] = this.range ?? whole;
    if (!this.log) return [from, to];
    return to > lowest ? [Math.max(from, lowest), to] : [lowest, whole[1]];
  }

  #position = (hertz) => (this.log ? Math.log10(hertz) : hertz);

  /** A function from Hz to pixels along the plot. */
  #ruler(target) {
    const [from, to] = this.span.map(this.#position);
    const width = Math.max(target.clientWidth - margin().l - margin().r, 1);
    return (hertz) => (width * (this.#position(hertz) - from)) / (to - from);
  }

  #draw(target, traces, layout) {
    // Redrawing under the pointer would end the drag that is choosing a zoom.
    if (document.querySelector(".dragcover")) return;
    const range = this.span.map(this.#position);
    const decades = this.log ? range[1] - range[0] : 0;
    Plotly.react(target, traces, {
      margin: margin(),
      paper_bgcolor: "transparent", plot_bgcolor: "transparent", showlegend: false, hovermode: "x unified",
      font: { family: getComputedStyle(target).fontFamily, size: 11, color: themed("muted") },
      hoverlabel: { bgcolor: themed("card"), bordercolor: themed("line"), font: { color: themed("text") } },
      ...layout,
      xaxis: axis("Frequency, Hz", {
        type: this.log ? "log" : "linear", range, fixedrange: false,
        dtick: decades > 1 && decades < 4 ? "D2" : undefined, // 1, 2, 5: every digit would overlap
        minorloglabels: "complete", unifiedhovertitle: { text: "%{x:.6~r} Hz" },
        spikethickness: -2, spikecolor: themed("muted"), ...layout.xaxis,
      }),
    }, CONFIG);
    if (!this.#wired.has(target)) this.#wire(target);
  }

  #wire(target) {
    this.#wired.add(target);
    new ResizeObserver(() => target.clientWidth && Plotly.Plots.resize(target)).observe(target);
    target.on("plotly_doubleclick", () => this.zoom(null));
    target.on("plotly_relayout", (change) => {
      if (!("xaxis.range[0]" in change || "xaxis.range[1]" in change)) return;
      this.zoom(target.layout.xaxis.range.map((end) => (this.log ? 10 ** end : end)));
    });
  }

  zoom(range) {
    this.range = range;
    this.onZoom();
  }
}

function axis(title, more) {
  return {
    title: { text: title, standoff: 6, font: { size: 11 } },
    ticks: "outside", ticklen: 4, tickcolor: themed("line"),
    gridcolor: themed("grid"), zeroline: false, fixedrange: true, ...more,
  };
}

const upright = (type, x0, x1, style) => ({ type, x0, x1, yref: "paper", y0: 0, y1: 1, layer: "below", ...style });

/** The highest peaks whose labels meet neither each other nor a higher peak. A label leans to make room. */
function labelled(peaks, pixelOf, width) {
  const chosen = [];
  const pixels = peaks.map((peak) => pixelOf(peak.freq));
  peaks.forEach((peak, rank) => {
    const offsets = pixels.map((pixel) => pixel - pixels[rank]);
    if (offsets.slice(0, rank).some((offset) => Math.abs(offset) <= SAME_PEAK_PX)) return;
    const neighbour = offsets.find((offset) => Math.abs(offset) > SAME_PEAK_PX && Math.abs(offset) < LABEL_PX);
    const edge = pixels[rank] < LABEL_PX ? -1 : pixels[rank] > width - LABEL_PX ? 1 : undefined;
    const lean = -Math.sign(edge ?? neighbour ?? 0);
    const middle = pixels[rank] + (lean * LABEL_PX) / 2;
    if (pixels.slice(0, rank).some((pixel) => Math.abs(pixel - middle) < LABEL_PX / 2)) return;
    if (chosen.some((other) => Math.abs(other.middle - middle) < LABEL_PX)) return;
    chosen.push({ ...peak, middle, side: ["top left", "top center", "top right"][lean + 1] });
  });
  return chosen.slice(0, LABELLED_PEAKS);
}

/** The grid points around [from, to], as runs [first, end) that share a column of the image. */
function columns(freq, [from, to], pixelOf) {
  const runs = [];
  let last = null;
  freq.forEach((hertz, at) => {
    const pixel = Math.floor(pixelOf(hertz) / COLUMN_PX);
    if (freq[at + 1] < from || freq[at - 1] > to || !Number.isFinite(pixel)) return;
    if (pixel === last) runs.at(-1)[1] = at + 1;
    else runs.push([at, at + 1]);
    last = pixel;
  });
  return runs;
}

function highest(levels) {
  const known = levels.filter((level) => level !== null);
  return known.length ? Math.max(...known) : null;
}

// Drawing with Plotly. All plots share one frequency axis: {log, range}, the range in Hz or null.
import { figure, themed } from "./dom.js";

const CONFIG = { displayModeBar: false, responsive: true, doubleClick: false, showTips: false };
const MARGIN = { l: 52, r: 72, t: 10, b: 36 }; // on the right, room for the waterfall's colour bar
const LABELLED_PEAKS = 5;
const [LABEL_PX, SAME_PEAK_PX, COLUMN_PX] = [60, 4, 1.5];
const WATERFALL_COLOURS = ["#0b1026", "#27286b", "#6a2c8c", "#b5367a", "#f0634f", "#fdb45c", "#fcf6bd"];
const WATERFALL_DEPTH_DB = 80;

/** Plotly reads tags and entities in trace names. */
const literal = (name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

export class Plots {
  log = false;
  range = null;
  #wired = new Set();

  constructor(redraw) {
    this.redraw = redraw;
  }

  /** The levels that the visible part of the curves spans, in steps that keep the axis still. */
  levels(curves) {
    let [low, high] = [Infinity, -Infinity];
    for (const { freq, db } of curves) {
      const [from, to] = this.#span(freq);
      db.forEach((level, at) => {
        if (level === null || freq[at + 1] < from || freq[at - 1] > to) return;
        [low, high] = [Math.min(low, level), Math.max(high, level)];
      });
    }
    return low > high ? [-10, 10] : [10 * Math.floor(low / 10), 10 * Math.ceil((high + 4) / 10)];
  }

  /** Each curve is {name, colour, freq, db, peaks}; `marks` are frequencies to rule. */
  density(target, freq, curves, levels, marks = []) {
    const lines = curves.map(({ name, colour, db }) => ({
      x: freq, y: db, name: literal(name), mode: "lines",
      line: { color: colour, width: 1.7, simplify: false }, hovertemplate: "%{y:.1f} dB",
    }));
    const [from, to] = this.#span(freq);
    const peaks = curves
      .flatMap((curve) => curve.peaks.map((peak) => ({ ...peak, curve, db: levelAt(curve, peak.freq) })))
      .filter((peak) => peak.freq >= from && peak.freq <= to)
      .sort((a, b) => b.db - a.db);
    const markers = {
      x: peaks.map((peak) => peak.freq), y: peaks.map((peak) => peak.db),
      mode: "markers", hoverinfo: "skip", cliponaxis: false,
      marker: { size: 7, color: themed("card"), line: { width: 1.6, color: peaks.map((p) => p.curve.colour) } },
    };
    const named = labelled(peaks, this.#ruler(target, freq));
    const labels = {
      x: named.map((peak) => peak.freq), y: named.map((peak) => peak.db),
      text: named.map((peak) => `${figure(peak.freq, 4)} Hz`), textposition: named.map((peak) => peak.side),
      mode: "markers+text", marker: { size: 7, opacity: 0 }, // keeps the text clear of the ring
      hoverinfo: "skip", cliponaxis: false, textfont: { color: themed("text") },
    };
    this.#draw(target, freq, [...lines, markers, labels], {
      yaxis: axis("dB re 1 unit²/Hz", { range: levels }),
      shapes: marks.map((x) => ({
        type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, layer: "below",
        line: { color: themed("muted"), width: 1, dash: "dot" },
      })),
    });
  }

  /** Each row is {seconds, db}, oldest first. */
  waterfall(target, freq, rows, [low, high]) {
    // Each column shows its highest level: left to Plotly, a line narrower than a pixel would flicker away.
    const runs = columns(freq, this.#span(freq), this.#ruler(target, freq));
    const now = rows.at(-1)?.seconds;
    const ages = rows.map((row) => now - row.seconds);
    const image = {
      type: "heatmap", x: runs.map(([first, end]) => (freq[first] + freq[end - 1]) / 2), y: ages,
      z: rows.map(({ db }) => runs.map((run) => highest(db.slice(...run)))),
      zmin: Math.max(low, high - WATERFALL_DEPTH_DB), zmax: high, zsmooth: false,
      colorscale: WATERFALL_COLOURS.map((colour, at, all) => [at / (all.length - 1), colour]),
      colorbar: { thickness: 8, outlinewidth: 0, x: 1, xpad: 6, ypad: 0, ticksuffix: " dB", nticks: 5 },
      hovertemplate: "%{x:.6~r} Hz, %{y:.1f} s ago: %{z:.1f} dB<extra></extra>",
    };
    this.#draw(target, freq, [image], {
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
    this.#draw(target, freq, traces, {
      margin: { ...MARGIN, r: 14 },
      xaxis: { anchor: "y2" },
      yaxis: axis("Coherence", { domain: [0.55, 1], range: [0, 1.04], dtick: 0.5 }),
      yaxis2: axis("Phase, °", { domain: [0, 0.45], range: [-190, 190], dtick: 180 }),
    });
  }

  #span(freq) {
    const [from, to] = this.range ?? [freq[0], freq.at(-1)];
    if (!this.log) return [from, to];
    const lowest = freq.find((hertz) => hertz > 0);
    return to > lowest ? [Math.max(from, lowest), to] : [lowest, freq.at(-1)];
  }

  #position = (hertz) => (this.log ? Math.log10(hertz) : hertz);

  /** A function from Hz to pixels along the plot. */
  #ruler(target, freq) {
    const [from, to] = this.#span(freq).map(this.#position);
    const width = Math.max(target.clientWidth - MARGIN.l - MARGIN.r, 1);
    return (hertz) => (width * (this.#position(hertz) - from)) / (to - from);
  }

  #draw(target, freq, traces, layout) {
    // Redrawing under the pointer would end the drag that is choosing a zoom.
    if (document.querySelector(".dragcover")) return;
    const range = this.#span(freq).map(this.#position);
    const decades = this.log ? range[1] - range[0] : 0;
    Plotly.react(target, traces, {
      margin: { ...MARGIN },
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
    this.redraw();
  }
}

function axis(title, more) {
  return {
    title: { text: title, standoff: 6, font: { size: 11 } },
    ticks: "outside", ticklen: 4, tickcolor: themed("line"),
    gridcolor: themed("grid"), zeroline: false, fixedrange: true, ...more,
  };
}

/** The higher of the two grid values around a frequency. */
function levelAt({ freq, db }, hertz) {
  const above = freq.findIndex((point) => point >= hertz);
  return above < 0 ? db.at(-1) : Math.max(db[above] ?? -Infinity, db[above - 1] ?? -Infinity);
}

/** The highest peaks whose labels do not collide. A label leans away from a close neighbour. */
function labelled(peaks, pixelOf) {
  const chosen = [];
  for (const peak of peaks) {
    const offsets = peaks.map((other) => pixelOf(other.freq) - pixelOf(peak.freq));
    const neighbour = offsets.find((offset) => Math.abs(offset) > SAME_PEAK_PX && Math.abs(offset) < LABEL_PX);
    const lean = -Math.sign(neighbour ?? 0);
    const middle = pixelOf(peak.freq) + (lean * LABEL_PX) / 2;
    if (chosen.some((other) => Math.abs(other.middle - middle) < LABEL_PX)) continue;
    chosen.push({ ...peak, middle, side: ["top left", "top center", "top right"][lean + 1] });
  }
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

// One stream's panels, and the choices made in them.
import { byId, element, setText, themed, typeset } from "./dom.js";
import { Plots } from "./plots.js";
import { showTables } from "./tables.js";

const MAX_CURVES = 8;
const FIRST_CURVES = 4;
const MAX_CHIPS = 16; // with more channels, only those shown have a chip, and Focus adds others
const WATERFALL_ROWS = 120;
const CROWDED_PEAKS = 100; // of a channel, in view; a finer pen keeps them apart
const STEADY_SPECTRA = 10; // an axis spans the levels of so many spectra, so that it holds still
const ENVELOPE_SKIRT = 0.8; // above this share of its range, an envelope shows only its filter's fall

export class Detail {
  #plots = new Plots(() => this.#change());
  #view = null;
  #comparison = null;
  #history = [];
  #levels = [];
  #shown = [];

  /** `refetch` is called when a choice needs other data. */
  constructor(refetch) {
    this.refetch = refetch;
    byId("first").onchange = byId("second").onchange = refetch;
    byId("focus").onchange = () => this.#focusOn(this.#focus);
    byId("unzoom").onclick = () => this.#plots.zoom(null);
    byId("log").onchange = () => this.#change();
    matchMedia("(prefers-color-scheme: dark)").onchange = () => this.draw();
    addEventListener("resize", () => requestAnimationFrame(() => this.draw()));
    this.clear();
  }

  clear() {
    this.#view = this.#comparison = this.#plots.range = null;
    this.#history = [];
    this.#levels = [];
    this.#shown = [...Array(FIRST_CURVES).keys()];
    for (const id of ["first", "second", "focus"]) byId(id).replaceChildren();
  }

  /** What to ask the daemon for. It sends only the points that the span in view can show. */
  get wanted() {
    const pair = [byId("first").value || 0, byId("second").value || 1];
    const { range, log } = this.#plots;
    const [low, high] = this.#view && (range || log) ? this.#plots.span : ["", ""];
    return { channels: this.#shown, focus: this.#focus, pair, low, high, ...(log && { log }) };
  }

  get resolution() {
    return this.#view?.resolution;
  }

  get #focus() {
    return Number(byId("focus").value);
  }

  /** `source` is the stream whose envelope this is, if it is one. */
  show(view, comparison, source) {
    const before = this.#view;
    const { grid, resolution } = view;
    const layout = ({ channels, units }) => JSON.stringify([channels, units]);
    if (!before || layout(before) !== layout(view)) this.#offer(view);
    const regridded = before && String(before.grid) !== String(grid);
    if (regridded || view.frames < before?.frames) this.#history = [];
    if (regridded) this.#plots.range = null;
    if (comparison && !this.#comparison) this.#plots.range = comparison.range;
    [this.#view, this.#comparison] = [view, comparison];
    this.#plots.extent = {
      whole: [grid[0], grid.at(-1)],
      lowest: Math.min(resolution, grid.find((freq) => freq > 0)),
      skirt: source ? ENVELOPE_SKIRT * grid.at(-1) : Infinity,
    };

    // An envelope counts the frames of its source.
    const row = { seconds: view.frames / (source ?? view).rate, cells: view.cells, comparison };
    this.#history = [...this.#history.filter((old) => old.seconds < row.seconds), row].slice(-WATERFALL_ROWS);
    showTables(view, (...place) => this.#look(...place));
    this.draw();
  }

  draw() {
    if (!this.#view || byId("detail").hidden) return;
    const { freq, grid, channels, peaks, focus, interval, baseline, changes, modes } = this.#view;
    const [plots, other] = [this.#plots, this.#comparison];
    plots.log = byId("log").checked;
    this.#markChannels();
    for (const part of document.querySelectorAll(".comparison")) part.hidden = !other;
    byId("changed").hidden = Boolean(other); // the demo has no baseline

    const curves = this.#view.curves
      .map(({ channel, db }) => ({
        channel, freq, db, name: channels[channel], colour: this.#colour(channel),
        peaks: peaks.filter((peak) => peak.channel === channel),
      }))
      .sort((a, b) => (a.channel === focus) - (b.channel === focus));
    const units = new Set(curves.map(({ channel }) => this.#view.units[channel]));
    const axes = {
      levels: this.#steady(plots.levels(baseline ? [...curves, baseline] : curves)),
      unit: units.size === 1 ? [...units][0] : "",
      rules: other?.truth,
      pen: this.#view.peak_count > CROWDED_PEAKS * curves.length ? 0.7 : 1.4,
    };
    plots.density(byId("psd"), curves, {
      ...axes, interval, baseline, modes: modes?.map((mode) => mode.freq),
      changes: changes.filter(({ channel }) => this.#shown.includes(channel)),
    });
    const rows = this.#rows((row) => row.cells[focus]);
    const depths = plots.levels(rows.slice(-STEADY_SPECTRA).map(({ db }) => ({ freq: grid, db })));
    plots.waterfall(byId("waterfall"), grid, rows, depths);
    if (other) this.#drawComparison(other, curves, axes, depths);
    this.#drawPair();
  }

  #steady(levels) {
    this.#levels = [...this.#levels, levels].slice(-STEADY_SPECTRA);
    return [Math.min(...this.#levels.flat()), Math.max(...this.#levels.flat())];
  }

  /** Draws at once with the points at hand, and again when those for the new choice have come. */
  #change() {
    this.#plots.log = byId("log").checked;
    this.draw();
    this.#levels = [];
    this.refetch();
  }

  #look(low, high, channel = this.#focus) {
    const [first, last] = this.#plots.extent.whole;
    this.#focusOn(channel);
    if (low < last && high > first) this.#plots.zoom([Math.max(low, first), Math.min(high, last)]);
    byId("density").scrollIntoView({ block: "nearest", behavior: "smooth" });
  }

  #drawComparison(other, own, axes, depths) {
    setText(byId("own-label"), other.own_label);
    setText(byId("other-label"), other.label);
    const curves = own.map((curve) => ({ ...curve, freq: other.freq, db: other.db[curve.channel], peaks: [] }));
    this.#plots.density(byId("other-psd"), curves, axes);
    const rows = this.#rows((row) => row.comparison?.db[this.#view.focus]);
    this.#plots.waterfall(byId("other-waterfall"), other.freq, rows, depths);
  }

  #drawPair() {
    const { grid, pair } = this.#view;
    byId("coherence").hidden = !pair;
    byId("no-pair").hidden = Boolean(pair);
    if (pair) this.#plots.pair(byId("coherence"), grid, pair);
    else if (byId("first").value === byId("second").value) setText(byId("no-pair"), "Choose two different channels.");
    else setText(byId("no-pair"), "No cross-spectrum: these channels are in different groups, or one is silent.");
  }

  #rows(curveOf) {
    return this.#history.map((row) => ({ seconds: row.seconds, db: curveOf(row) })).filter((row) => row.db);
  }

  #colour(channel) {
    return themed("curves").split(" ")[Math.max(0, this.#shown.indexOf(channel))];
  }

  #offer({ channels, units }) {
    this.#history = [];
    this.#levels = [];
    this.#shown = this.#shown.filter((channel) => channel < channels.length);
    if (!this.#shown.length) this.#shown = [0];
    for (const id of ["first", "second", "focus"]) {
      byId(id).replaceChildren(...channels.map((name, channel) => new Option(name, channel)));
    }
    byId("pair").hidden = byId("focus").parentNode.hidden = channels.length < 2;
    byId("second").selectedIndex = Math.min(1, channels.length - 1);
    byId("focus").value = this.#shown[0];
    const mixed = new Set(units).size > 1;
    byId("channels").replaceChildren(...channels.map((name, channel) => {
      const button = element("button", element("bdi", mixed && units[channel] ? `${name}, ${typeset(units[channel])}` : name));
      button.onclick = () => this.#toggle(channel);
      return button;
    }));
    if (this.#view) this.refetch();
  }

  #focusOn(channel) {
    if (!this.#shown.includes(channel)) this.#shown = [...this.#shown, channel].slice(-MAX_CURVES);
    byId("focus").value = channel;
    this.refetch();
  }

  /** A channel that is switched on comes into focus. */
  #toggle(channel) {
    const others = this.#shown.filter((shown) => shown !== channel);
    if (!this.#shown.includes(channel)) return this.#focusOn(channel);
    if (!others.length) return;
    [this.#shown, this.#levels] = [others, []];
    this.#focusOn(channel === this.#focus ? others[0] : this.#focus);
  }

  #markChannels() {
    const { channels, focus, baseline, modes } = this.#view;
    [...byId("channels").children].forEach((button, channel) => {
      const shown = this.#shown.includes(channel);
      button.hidden = !shown && channels.length > MAX_CHIPS;
      button.ariaPressed = String(shown);
      button.style.setProperty("--mark", shown ? this.#colour(channel) : "");
    });
    for (const label of document.querySelectorAll(".focus-name")) setText(label, channels[focus]);
    byId("key").style.setProperty("--mark", this.#colour(focus));
    byId("key-baseline").hidden = !baseline;
    byId("key-modes").hidden = !modes?.length;
  }
}

// One stream's panels, and the choices made in them.
import { byId, element, figure, setFacts, setText, themed } from "./dom.js";
import { Plots } from "./plots.js";

const MAX_CURVES = 8;
const FIRST_CURVES = 4;
const WATERFALL_ROWS = 120;

export class Detail {
  #plots = new Plots(() => this.draw());
  #view = null;
  #comparison = null;
  #history = [];
  #shown = [];

  /** `refetch` is called when a choice needs other data. */
  constructor(refetch) {
    this.refetch = refetch;
    byId("first").onchange = byId("second").onchange = refetch;
    byId("waterfall-channel").onchange = () => this.draw();
    byId("unzoom").onclick = () => this.#plots.zoom(null);
    byId("log").onchange = () => this.draw();
    matchMedia("(prefers-color-scheme: dark)").onchange = () => this.draw();
    this.clear();
  }

  clear() {
    this.#view = this.#comparison = this.#plots.range = null;
    this.#history = [];
    this.#shown = [...Array(FIRST_CURVES).keys()];
    for (const id of ["first", "second", "waterfall-channel"]) byId(id).replaceChildren();
  }

  /** What to ask the daemon for. */
  get wanted() {
    return { channels: this.#shown, pair: [byId("first").value || 0, byId("second").value || 1] };
  }

  show(view, comparison) {
    const before = this.#view;
    if (!before || JSON.stringify(before.channels) !== JSON.stringify(view.channels)) this.#offer(view.channels);
    if (before && (String(before.freq) !== String(view.freq) || view.frames < before.frames)) this.#history = [];
    if (comparison && !this.#comparison) this.#plots.range = comparison.range;
    [this.#view, this.#comparison] = [view, comparison];

    const seconds = view.frames / view.rate;
    const row = { seconds, curves: new Map(view.curves.map(({ channel, db }) => [channel, db])), comparison };
    this.#history = [...this.#history.filter((old) => old.seconds < seconds), row].slice(-WATERFALL_ROWS);
    this.#listPeaks(view);
    showSolver(view);
    this.draw();
  }

  draw() {
    if (!this.#view) return;
    const { freq, channels, peaks } = this.#view;
    const [plots, other] = [this.#plots, this.#comparison];
    plots.log = byId("log").checked;
    this.#markChannels();
    for (const part of document.querySelectorAll(".comparison")) part.hidden = !other;

    const curves = this.#view.curves.map(({ channel, db }) => ({
      freq, db, name: channels[channel], colour: this.#colour(channel),
      peaks: peaks.filter((peak) => peak.channel === channel),
    }));
    const chosen = Number(byId("waterfall-channel").value);
    const rows = this.#rows((row) => row.curves.get(chosen));
    const recent = (grid, all) => all.slice(-10).map(({ db }) => ({ freq: grid, db }));
    const levels = plots.levels([...curves, ...recent(freq, rows)]);
    const depths = plots.levels(recent(freq, rows));
    plots.density(byId("psd"), freq, curves, levels, other?.truth);
    plots.waterfall(byId("waterfall"), freq, rows, depths);
    if (other) this.#drawComparison(other, chosen, levels, depths);
    this.#drawPair();
  }

  #drawComparison(other, chosen, levels, depths) {
    setText(byId("own-label"), other.own_label);
    setText(byId("other-label"), other.label);
    const curves = this.#view.curves.map(({ channel }) => ({
      freq: other.freq, db: other.db[channel], peaks: [],
      name: this.#view.channels[channel], colour: this.#colour(channel),
    }));
    this.#plots.density(byId("other-psd"), other.freq, curves, levels, other.truth);
    const rows = this.#rows((row) => row.comparison?.db[chosen]);
    this.#plots.waterfall(byId("other-waterfall"), other.freq, rows, depths);
  }

  #drawPair() {
    const { freq, channels, pair } = this.#view;
    byId("coherence").hidden = !pair;
    byId("no-pair").hidden = Boolean(pair);
    if (pair) this.#plots.pair(byId("coherence"), freq, pair);
    else if (channels.length < 2) setText(byId("no-pair"), "This stream has one channel.");
    else if (byId("first").value === byId("second").value) setText(byId("no-pair"), "Choose two different channels.");
    else setText(byId("no-pair"), "No cross-spectrum: these channels are in different groups, or one is silent.");
  }

  #rows(curveOf) {
    return this.#history.map((row) => ({ seconds: row.seconds, db: curveOf(row) })).filter((row) => row.db);
  }

  #colour(channel) {
    return themed("curves").split(" ")[Math.max(0, this.#shown.indexOf(channel))];
  }

  #offer(channels) {
    this.#history = [];
    this.#shown = this.#shown.filter((channel) => channel < channels.length);
    if (!this.#shown.length) this.#shown = [0];
    for (const id of ["first", "second"]) {
      byId(id).replaceChildren(...channels.map((name, channel) => new Option(name, channel)));
      byId(id).hidden = channels.length < 2;
    }
    byId("second").selectedIndex = Math.min(1, channels.length - 1);
    byId("channels").replaceChildren(...channels.map((name, channel) => {
      const button = element("button", element("bdi", name));
      button.onclick = () => this.#toggle(channel);
      return button;
    }));
    this.#offerWaterfalls(channels);
    if (this.#view) this.refetch();
  }

  #offerWaterfalls(channels) {
    const select = byId("waterfall-channel");
    const chosen = Number(select.value);
    select.replaceChildren(
      ...this.#shown.map((channel) => new Option(channels[channel], channel, false, channel === chosen)),
    );
  }

  #toggle(channel) {
    const others = this.#shown.filter((shown) => shown !== channel);
    if (!others.length) return;
    this.#shown = this.#shown.includes(channel) ? others : [...others, channel].slice(-MAX_CURVES);
    this.#offerWaterfalls(this.#view.channels);
    this.refetch();
  }

  #markChannels() {
    [...byId("channels").children].forEach((button, channel) => {
      const shown = this.#shown.includes(channel);
      button.ariaPressed = String(shown);
      button.style.setProperty("--mark", shown ? this.#colour(channel) : "");
    });
  }

  #listPeaks({ peaks, channels }) {
    byId("no-peaks").hidden = peaks.length > 0;
    byId("peaks").replaceChildren(...peaks.map(({ channel, freq, power, width }) => {
      const cells = [channels[channel], hertz(freq), (10 * Math.log10(power)).toFixed(1), figure(width, 2)];
      return element("tr", ...cells.map((cell) => element("td", cell)));
    }));
  }
}

/** Five digits with their zeros, so that a column of frequencies holds still. */
const hertz = (freq) => (Math.abs(freq) < 1e5 ? freq.toPrecision(5) : freq.toFixed(0));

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

// A page of charts. Plotly reads markup in its own text, so it is given numbers and times, and never a name.

import { byId, html, localTime } from "./dom.js";

const PAGE = 12;
const KINDS = {
  state: ({ kind }) => kind === "state",
  hidden: ({ kind, sensor }) => kind === "state" && sensor === null,
  reading: ({ kind }) => kind !== "state",
};

const color = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

// As many digits as the uncertainty justifies.
function digits(value, doubt) {
  const size = Math.abs(value);
  if (size >= 1e7 || (size > 0 && size < 1e-4)) return value.toExponential(value === doubt ? 1 : 3);
  if (!(doubt > 0)) return String(Number(value.toPrecision(6)));
  return value.toFixed(Math.min(Math.max(1 - Math.floor(Math.log10(doubt)), 0), 7));
}

// One closed outline for each unbroken stretch, so that a gap stays a gap.
function outline(times, values, bands) {
  const [x, y] = [[], []];
  let stretch = [];
  for (let i = 0; i <= times.length; i++) {
    if (values[i] != null && bands[i] != null) stretch.push(i);
    else if (stretch.length) {
      const back = stretch.toReversed();
      x.push(...[...stretch, ...back].map((k) => times[k]), null);
      y.push(...stretch.map((k) => values[k] + bands[k]), ...back.map((k) => values[k] - bands[k]), null);
      stretch = [];
    }
  }
  return { x, y };
}

// The axis follows the estimate and its usual band. A first wide band or a sensor's spike runs off the chart.
function extent(value, band, others) {
  const sorted = (series) => series.filter((number) => number !== null).sort((a, b) => a - b);
  const at = (series, share) => series[Math.round(share * (series.length - 1))];
  const [values, bands] = [sorted(value), sorted(band)];
  if (!values.length || !bands.length) return undefined;
  const [usual, last, doubt] = [at(bands, 0.5), value.at(-1), band.at(-1)];
  const ends = [values[0] - usual, values.at(-1) + usual, ...(last === null ? [] : [last - doubt, last + doubt])];
  for (const series of others.map(sorted)) if (series.length) ends.push(at(series, 0.01), at(series, 0.99));
  const [low, high] = [Math.min(...ends), Math.max(...ends)];
  return high > low ? [low - 0.1 * (high - low), high + 0.1 * (high - low)] : undefined;
}

// As many columns as fit, up to three, and two where that leaves no hole.
function columnsFor(charts, width) {
  const best = charts <= 2 ? 1 : charts <= 6 || charts === 8 ? 2 : 3;
  return Math.max(Math.min(best, Math.floor(width / 290)), 1);
}

function draw(plot, signal, x, { value, band, sensor, truth, result, aside, bias }) {
  const line = (name, y, style) => ({ name, x, y, mode: "lines", line: style });
  const dots = (y) => ({ name: "sensor", x, y, mode: "markers", marker: { color: color("sensor"), size: 3.5 } });
  const marks = (name, y, marker) => ({ name, x, y, mode: "markers", marker: { size: 7, ...marker } });
  const traces = [
    band && { ...outline(x, value, band), mode: "none", fill: "toself", fillcolor: color("band"), hoverinfo: "skip" },
    sensor && dots(sensor),
    signal.kind === "sensor" && dots(value),
    signal.kind === "input" && line("input", value, { color: color("muted"), width: 1.5, shape: "hv" }),
    signal.kind === "state" && line("estimate", value, { color: color("estimate"), width: 1.8 }),
    truth && line("true", truth, { color: color("truth"), width: 1, dash: "dot" }),
    result && marks("lab result", result, { color: color("result") }),
    aside && marks("set aside", aside, { color: color("alarm"), symbol: "x" }),
    bias && { ...line("bias", bias, { color: color("result"), width: 1.5, shape: "hv" }), yaxis: "y2" },
  ];
  const axis = { gridcolor: color("grid"), zeroline: false, fixedrange: true, nticks: 5 };
  const range = band && extent(value, band, [sensor, truth, result].filter(Boolean));
  const layout = {
    width: plot.clientWidth,
    height: plot.clientHeight,
    margin: { l: 58, r: 12, t: 6, b: 22 },
    paper_bgcolor: color("card"),
    plot_bgcolor: color("card"),
    font: { color: color("muted"), size: 10.5, family: getComputedStyle(plot).fontFamily },
    showlegend: false,
    hovermode: "x unified",
    xaxis: { ...axis, ...timeAxis(x), tickangle: 0, range: x.length > 1 ? [x[0], x.at(-1)] : undefined },
    yaxis: { ...axis, range, exponentformat: "e", minexponent: 6, hoverformat: ".6~g", automargin: true, ticklabelstandoff: 5 },
  };
  if (bias) {
    layout.yaxis2 = { ...layout.yaxis, domain: [0, 0.2], range: undefined, rangemode: "tozero", nticks: 3, zeroline: true };
    layout.yaxis.domain = [0.27, 1];
    layout.xaxis.anchor = "y2";
  }
  Plotly.react(plot, traces.filter(Boolean), layout, { displayModeBar: false });
}

function timeAxis(x) {
  if (typeof x[0] !== "string") return { type: "linear" };
  const hours = (Date.parse(x.at(-1).replace(" ", "T")) - Date.parse(x[0].replace(" ", "T"))) / 3.6e6;
  const tickformat = hours > 96 ? "%d %b" : hours > 24 ? "%a %H:%M" : hours > 0.2 ? "%H:%M" : "%H:%M:%S";
  return { type: "date", tickformat, hoverformat: "%Y-%m-%d %H:%M:%S" };
}

export class Trends {
  constructor(plant, changed) {
    this.signals = plant.signals.map((signal, index) => ({ ...signal, index }));
    this.agentOf = new Map(plant.subsystems.map(({ name, agent }) => [name, agent]));
    this.charts = [];
    this.chosen = null;
    this.changed = changed;
    for (const id of ["kind", "search", "span"]) byId(id).oninput = () => this.turnTo(id === "span" ? this.page : 0);
    byId("back").onclick = () => this.turnTo(this.page - 1);
    byId("forth").onclick = () => this.turnTo(this.page + 1);
    byId("chosen").onclick = () => this.choose(null);
    onresize = matchMedia("(prefers-color-scheme: dark)").onchange = () => this.turnTo(this.page);
    this.turnTo(0);
  }

  get query() {
    return [`rows=${byId("span").value}`, ...this.charts.map(({ signal }) => `signal=${signal.index}`)].join("&");
  }

  choose(subsystem) {
    this.chosen = subsystem === this.chosen ? null : subsystem;
    Object.assign(byId("chosen"), { hidden: this.chosen === null, textContent: `× ${this.chosen}` });
    this.turnTo(0);
  }

  turnTo(page) {
    const text = byId("search").value.trim().toLowerCase();
    const matching = this.signals
      .filter(KINDS[byId("kind").value])
      .filter(({ subsystems }) => this.chosen === null || subsystems.includes(this.chosen))
      .filter(({ name, sensor, subsystems }) => [name, sensor ?? "", ...subsystems].some((s) => s.toLowerCase().includes(text)));
    const [first, shown] = [page * PAGE, matching.slice(page * PAGE, (page + 1) * PAGE)];
    this.page = page;
    this.drawn = null;
    byId("page").textContent = `${shown.length ? first + 1 : 0}–${first + shown.length} of ${matching.length}`;
    byId("back").disabled = page === 0;
    byId("forth").disabled = first + PAGE >= matching.length;
    byId("nothing").hidden = shown.length > 0;
    for (const { plot } of this.charts) Plotly.purge(plot);
    this.charts = shown.map((signal) => {
      const [plot, reading] = [html("div", { class: "plot" }), html("output")];
      const role = signal.kind === "state" ? (signal.sensor ?? "hidden") : signal.kind;
      const about = `${signal.subsystems.join(", ")} · ${role}`;
      const caption = html("figcaption", { title: `${signal.name} (${about})` }, html("b", {}, signal.name), html("small", {}, about), reading);
      return { signal, plot, reading, figure: html("figure", { class: "card" }, caption, plot) };
    });
    byId("charts").style.setProperty("--columns", columnsFor(shown.length, byId("trends").clientWidth));
    byId("charts").replaceChildren(...this.charts.map(({ figure }) => figure));
    this.changed();
  }

  show(now, conditions) {
    const drawing = `${now.run} ${now.rows} ${byId("charts").clientHeight}`;
    if (!now.labels.length || drawing === this.drawn) return;
    this.drawn = drawing;
    const times = now.labels.map((label) => (Number.isNaN(Number(label)) ? localTime(label) : Number(label)));
    byId("truth-key").hidden = !Object.values(now.series).some(({ truth }) => truth);
    byId("lab-key").hidden = !Object.values(now.series).some(({ result }) => result);
    for (const { signal, reading, figure } of this.charts) {
      const { value, band } = now.series[signal.index];
      const [last, doubt] = [value.at(-1), band?.at(-1)];
      const { look } = conditions.get(this.agentOf.get(signal.subsystems[0])) ?? {};
      const level = band ? (last === null ? "alarm" : ["flagged", "degraded"].includes(look) ? "warn" : "") : "";
      figure.className = `card ${level}`;
      reading.replaceChildren(last === null ? (band ? "no estimate" : "no reading") : digits(last, doubt));
      if (last !== null && doubt != null) reading.append(html("small", {}, ` ± ${digits(doubt, doubt)}`));
    }
    for (const { signal, plot } of this.charts) draw(plot, signal, times, now.series[signal.index]);
  }
}

// The trend of the headline, and smaller ones of whatever is selected.

import { downloadCsv, read, sensorPath } from "../api.js";
import { chart, legend } from "../charts/chart.js";
import { BAND_SDS, toSeries } from "../charts/series.js";
import { toastFailure } from "../dialog.js";
import { button, follower, html } from "../dom.js";
import { figure } from "../figure.js";
import { poll } from "../poll.js";
import { label, staleMark } from "../quality.js";
import { seconds, stamp } from "../times.js";
import { displayedColumns, displayedSample } from "../units.js";
import { demoPath } from "./demo.js";
import { rangePicker } from "./range.js";
import { quantities, trendSelection } from "./selection.js";

const POINTS = 800;
const SLOWEST_REFRESH = 15;

function sampleMarks(samples, { name, unit }) {
  const own = samples.filter((each) => each.variable === name && each.unit === unit && each.status !== "withdrawn");
  return own.map(({ taken_at: taken, value, sd, status }) => ({
    x: seconds(taken),
    value,
    reach: status === "held" ? 0 : BAND_SDS * (sd ?? 0),
    hollow: status !== "applied",
    offScale: status === "held",
  }));
}

function simulatedLines(reply, { name, shown }) {
  const kinds = ["truth", "formula"].filter((kind) => reply?.[kind][name]);
  return kinds.map((kind) => ({ kind, x: reply.time.map(seconds), value: reply[kind][name].map(shown) }));
}

export function trends({ model, demo, signal, now, latest, simulated }) {
  const range = rangePicker(model, now, () => refresh());
  const selection = trendSelection(model, () => {
    smallOnes = follow(selection.chosen());
    update(latest());
    refresh();
  });
  const trend = (quantity) => ({ quantity, ...chart({ ...quantity, title: label(quantity), onZoom: range.zoom }) });
  const headline = trend(quantities(model).find((each) => each.key === model.headline));
  const grid = html("div.small-trends");
  const follow = follower(grid, (each) => each.key, (quantity) => {
    const [own, number] = [trend(quantity), figure("medium", quantity.span)];
    const kind = { parameter: "learned", measurement: "measured", input: "input" }[quantity.kind];
    const title = html("h3", { title: quantity.name }, html("span", label(quantity)), kind && html("span.tag", kind));
    return { ...own, number, element: html("div.small-trend", title, number.element, own.element) };
  });
  let smallOnes = follow(selection.chosen());
  let ends = null;

  const query = ({ from, to, live }) => ({ start: stamp(from), end: live ? null : stamp(to) });
  const download = button("Download CSV", async () => {
    download.disabled = true;
    await downloadCsv(sensorPath(model.name, "/history"), query(range.bounds()), `${model.name}-history.csv`).catch(toastFailure);
    download.disabled = false;
  });
  const keys = legend(["line", "band", "sample", ...(demo ? ["truth", "formula"] : []), "uncertain", "bad"]);
  const charts = html("div.charts", headline.element, keys, grid);
  const stale = staleMark(charts, "The trends are");

  async function load() {
    const [bounds, shown] = [range.bounds(), [headline, ...smallOnes]];
    const names = (list) => [...new Set(list.map((each) => each.quantity.name))].join(",");
    const known = shown.filter(({ quantity }) => quantity.group === "estimates" && simulated(quantity) !== null);
    const [history, samples, truth] = await Promise.all([
      read(sensorPath(model.name, "/history"), { ...query(bounds), points: POINTS, variables: names(shown) }),
      read(sensorPath(model.name, "/samples"), query(bounds)),
      known.length ? read(demoPath(model.name, "/truth"), { ...query(bounds), points: POINTS / 2, variables: names(known) }) : null,
    ]);
    if (signal.aborted) return;
    const withValue = history.time.filter((_, index) => history.estimates[model.headline].quality[index] !== "bad");
    ends = withValue.length > 1 ? [withValue[0], withValue.at(-1)] : null;
    const x = history.time.map(seconds);
    const to = Math.max(bounds.to, x.at(-1) ?? 0);
    // A young sensor fills the width, and not only the right edge.
    const from = bounds.live && x.length ? Math.max(bounds.from, Math.min(x[0], to - 20 * model.period)) : bounds.from;
    const gap = 3 * Math.max(model.period, history.bucket ?? 0);
    const shownSamples = samples.map((each) => displayedSample(model, each));
    for (const { quantity, draw } of shown.filter((each) => each === headline || smallOnes.includes(each))) {
      const columns = history[quantity.group][quantity.name];
      const extras = quantity.group === "estimates" && { lines: simulatedLines(truth, quantity), marks: sampleMarks(shownSamples, quantity) };
      draw({ series: columns && toSeries(x, displayedColumns(quantity, columns), gap), from, to, ...extras });
    }
  }

  /** About as often as the chart moves by two points. */
  function pause() {
    const { from, to, live } = range.bounds();
    const step = Math.max(model.period, (2 * (to - from)) / POINTS) / model.speed;
    return live ? Math.min(Math.max(step, 1), SLOWEST_REFRESH) : SLOWEST_REFRESH;
  }

  function update(sensor) {
    for (const { quantity, number } of smallOnes) number.update(sensor[quantity.group][quantity.name]);
  }

  const refresh = poll(signal, pause, () => stale.during(load));
  signal.addEventListener("abort", () => [headline, ...smallOnes].forEach((each) => each.close()));
  return {
    element: html("div.trends", html("div.toolbar", html("div.tools", range.controls), download), range.past, stale.note, charts),
    toggle: selection.toggle,
    /** The stamps of the headline's first and last value in the range, or null. */
    ends: () => ends,
    update,
    refresh,
  };
}

// The running batch's utility against its age, and when to stop it.

import { read, sensorPath } from "../api.js";
import { chart } from "../charts/chart.js";
import { toSeries } from "../charts/series.js";
import { card, html, set, write } from "../dom.js";
import { usable } from "../figure.js";
import { ABSENT, measured, plain, withUnit } from "../numbers.js";
import { poll } from "../poll.js";
import { notices, staleMark } from "../quality.js";
import { duration, seconds, SECONDS_IN } from "../times.js";
import { displayedColumns, named } from "../units.js";

const POINTS = 300;
const TICK_SECONDS = [1, 5, 15, 60, 300, 600, 1800, 3600, 7200, 14400, 43200, 86400, 172800, 604800, 2592000];

/** `length(x)` writes a time that is in the model's unit. */
function advice({ batch, estimates }, view, length) {
  const [elapsed, stopTime, stop] = [view.elapsed, view.stop_time, view.stop].map((name) => usable(estimates[name]));
  if (!batch) return "No batch is running";
  if (stop === null || elapsed === null) return "No advice";
  if (stop >= 0.5) return "Stop now";
  if (stopTime === null) return "No peak in sight";
  return stopTime > elapsed ? `Stop in ${length(stopTime - elapsed)}` : "At the peak";
}

/** The utility against the batch's clock since that last started, which a reset also makes it do. */
function latestRun({ time, bucket, estimates }, view, variable, period) {
  const seriesOf = (columns) => toSeries(time.map(seconds), columns, 3 * Math.max(period, bucket ?? 0));
  const series = seriesOf(displayedColumns(variable, estimates[view.variable]));
  let [first, last] = [0, 0];
  series.x = seriesOf(estimates[view.elapsed]).value.map((elapsed, index) => {
    if (elapsed !== null && elapsed < last / 2) first = index;
    last = elapsed ?? last;
    return last;
  });
  return Object.fromEntries(Object.entries(series).map(([key, values]) => [key, values.slice(first)]));
}

export function utility(view, { model, signal, latest }) {
  const [variable, clock] = [view.variable, view.elapsed].map((name) => named(model.variables, name));
  const perUnit = SECONDS_IN[clock.modelUnit];
  const length = (time) => {
    if (time === null) return ABSENT;
    if (!perUnit) return withUnit(plain(clock.shown(time)), clock.unit);
    return duration(time * perUnit >= 300 ? Math.round((time * perUnit) / 60) * 60 : Math.round(time * perUnit));
  };
  const steps = perUnit && TICK_SECONDS.map((each) => each / perUnit);
  const curve = chart({ ...variable, title: `${view.title}, over this batch`, across: { isTime: false, steps, tick: length, text: length } });
  const [call, doubt] = [html("p.advice.live"), notices()];
  const facts = ["Running for", "Best stop at", "Best value"].map((text) => ({ term: html("dt", text), value: html("dd.live") }));
  const stale = staleMark(curve.element, "The curve is");
  let loaded = {};

  async function load() {
    const start = latest().batch?.started_at;
    if (!start) return;
    const query = { start, points: POINTS, variables: `${view.variable},${view.elapsed}` };
    loaded = { start, series: latestRun(await read(sensorPath(model.name, "/history"), query), view, variable, model.period) };
    if (!signal.aborted) drawCurve(latest().original);
  }

  /** At every step, so that neither a withdrawn forecast nor the last batch's curve stays until the next load. */
  function drawCurve({ batch, estimates }) {
    const series = batch?.started_at === loaded.start ? loaded.series : undefined;
    const [x, value] = [view.stop_time, view.best].map((name) => usable(estimates[name]));
    const marks = series && x !== null && value !== null ? [{ x, value: variable.shown(value), hollow: true, text: "best stop" }] : [];
    const to = Math.max(1.2 * (marks[0]?.x ?? 0), 1.05 * (series?.x.at(-1) ?? 0)) || 3600 / (perUnit ?? 3600);
    curve.draw({ series, from: 0, to, marks });
  }

  // Times stay in the model's unit, and the best value takes the display unit of the utility.
  function update({ original: sensor, estimates: shownEstimates }) {
    const { estimates, batch } = sensor;
    const value = (name) => usable(estimates[name]);
    const best = measured(variable.shown(value(view.best)), shownEstimates[view.variable].sd);
    write(call, advice(sensor, view, length));
    set(call, { "data-state": value(view.stop) >= 0.5 && "alert" });
    doubt.update(estimates[view.stop].quality === "uncertain" ? [{ state: "uncertain", text: "This advice rests on an uncertain estimate" }] : []);
    write(facts[0].term, batch ? `Batch ${batch.number} has run` : "Running for");
    [length(value(view.elapsed)), length(value(view.stop_time)), withUnit(best.value, variable.unit)].forEach((text, index) => write(facts[index].value, text));
    drawCurve(sensor);
  }

  signal.addEventListener("abort", curve.close);
  const list = html("dl.facts", facts.map(({ term, value }) => html("div", term, value)));
  return {
    element: card("When to stop", call, doubt.element, list, html("h3", view.title), stale.note, curve.element),
    update,
    refresh: poll(signal, () => Math.max(10 / model.speed, 1), () => stale.during(load)),
  };
}

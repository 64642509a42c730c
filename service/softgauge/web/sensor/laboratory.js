// The sensor's record against the laboratory: its figures, and a chart of each sample's error.

import { read, sensorPath } from "../api.js";
import { chart, legend } from "../charts/chart.js";
import { BAND_SDS } from "../charts/series.js";
import { button, card, follower, html, press, table, write } from "../dom.js";
import { ABSENT, exact, rounded, signed, unitText, withUnit } from "../numbers.js";
import { poll } from "../poll.js";
import { capital, label, notices, reasonsOf, staleMark } from "../quality.js";
import { clock, moment, seconds, shortDay } from "../times.js";
import { named, scaled } from "../units.js";
import { CONTROL_SIGNALS, isOutside, labVerdict } from "./verdict.js";

const REFRESH_SECONDS = 3;
const CHART_SAMPLES = 50;
const FEWEST_SLOTS = 8;

function displayedRecord(variable, record) {
  const scale = (from, keys) => Object.fromEntries(keys.map((key) => [key, scaled(variable, from[key])]));
  const samples = record.samples.map((each) => ({ ...each, ...scale(each, ["error", "limit"]), value: variable.shown(each.value), time: seconds(each.taken_at) }));
  return { ...record, ...scale(record, ["bias", "rmse", "last_value_bias", "last_value_rmse"]), unit: variable.unit, samples };
}

/** The samples stand evenly in their order, each with its own band around zero. */
function errorChart() {
  let [samples, unit] = [[], ""];

  function tick(place) {
    const time = samples[place]?.time;
    if (time === undefined) return "";
    return samples.at(-1).time - samples[0].time < 86400 ? clock(time).slice(0, 5) : shortDay(time);
  }

  function describe(point) {
    const sample = samples[point >> 1];
    const state = sample.held ? "held" : isOutside(sample) && "outside the band";
    return [moment(sample.time), `lab ${withUnit(exact(sample.value), unit)}`, `error ${signed(sample.error)}`, state].filter(Boolean).join(" · ");
  }

  const plot = chart({ title: "the error against the laboratory", across: { isTime: false, steps: [1, 2, 5, 10, 20, 50], tick }, describe });
  return {
    ...plot,
    draw(record) {
      samples = record.samples.slice(-CHART_SAMPLES);
      unit = record.unit;
      const x = samples.flatMap((_, place) => [place - 0.499, place + 0.499]);
      const sd = samples.flatMap(({ limit }) => Array(2).fill(limit === null ? null : limit / BAND_SDS));
      const marks = samples.map((each, place) => ({ x: place, value: each.error, hollow: each.held, offScale: each.held, flagged: isOutside(each) }));
      plot.draw({ series: { x, value: x.map(() => 0), sd, quality: x.map(() => "good") }, from: -0.5, to: Math.max(samples.length, FEWEST_SLOTS) - 0.5, marks });
    },
  };
}

function figures() {
  const rows = [["The sensor", ""], ["The last lab value", "last_value_"]].map(([text, prefix]) => {
    const cells = [1, 2, 3].map(() => html("td.right.live"));
    return { prefix, cells, element: html("tr", html("th", { scope: "row" }, text), cells) };
  });
  return {
    element: table(["As the estimate", ">Bias", ">RMSE", ">In the band"], html("tbody", rows.map((each) => each.element))),
    update(record) {
      for (const { prefix, cells } of rows) {
        const [bias, rmse, share] = ["bias", "rmse", "in_band"].map((key) => record[prefix + key]);
        [signed(bias), rounded(rmse), share === null ? ABSENT : `${Math.round(100 * share)} %`].forEach((text, index) => write(cells[index], text));
      }
    },
  };
}

/** `onNews` is called when the record has been read. */
export function laboratory({ model, signal, now }, onNews) {
  let records = null;
  let chosen = model.headline;
  const [caption, choices, warnings] = [html("p.muted"), html("div.segments", { role: "group", "aria-label": "Sampled variable" }), notices()];
  const [errors, numbers] = [errorChart(), figures()];
  const keys = legend(["error", "outside", "held", "errorBand"]);
  const content = html("div.record", { hidden: true }, html("div.spread", caption, choices), errors.element, keys, numbers.element);
  const empty = html("p.empty", { hidden: true }, "No sample has been scored yet. Each will be compared with what the sensor said before it knew the result.");
  const stale = staleMark(content, "The record is");
  const followChoices = follower(choices, (name) => name, (name) => {
    const element = button(name, () => {
      chosen = name;
      draw();
      onNews();
    });
    return { element, update: () => press(element, name === shownName()) };
  });
  const shownName = () => (records?.has(chosen) ? chosen : records?.keys().next().value);

  function draw() {
    const record = records.get(shownName());
    content.hidden = !record;
    empty.hidden = Boolean(record);
    if (!record) return;
    const count = `${record.count} ${record.count === 1 ? "sample" : "samples"}${record.held ? `, and ${record.held} held` : ""}`;
    const unit = unitText(record.unit) && `, in ${unitText(record.unit)}`;
    write(caption, `${label(named(model.variables, shownName()))}: estimate minus sample${unit} · ${count}`);
    choices.hidden = records.size < 2;
    followChoices([...records.keys()]);
    errors.draw(record);
    numbers.update(record);
  }

  async function load() {
    const { variables } = await read(sensorPath(model.name, "/validation"));
    if (signal.aborted) return;
    const sampled = model.variables.filter((each) => Object.hasOwn(variables, each.name));
    records = new Map(sampled.map((each) => [each.name, displayedRecord(each, variables[each.name])]));
    draw();
  }

  signal.addEventListener("abort", errors.close);
  return {
    element: card("Against the laboratory", stale.note, warnings.element, empty, content),
    refresh: poll(signal, () => REFRESH_SECONDS, () => stale.during(load).then(() => signal.aborted || onNews())),
    update(sensor) {
      const advice = "Check the samples; if they are right, have the model calibrated";
      const mismatches = reasonsOf(sensor, "lab_mismatch").map((reason) => `${capital(reason)}. ${advice}.`);
      const signals = records?.get(shownName())?.signals.map((name) => `Control chart: ${CONTROL_SIGNALS[name] ?? name}.`) ?? [];
      warnings.update([...mismatches, ...signals].map((text) => ({ state: "uncertain", text })));
    },
    /** For the headline. Null until the record has been read. */
    verdict(sensor) {
      if (stale.isStale()) return { state: null, text: "The record against the lab cannot be read" };
      const isContradicted = reasonsOf(sensor, "lab_mismatch").some((reason) => reason.split(/[ ,]+/).includes(model.headline));
      return records && labVerdict(records.get(model.headline), isContradicted, now());
    },
  };
}

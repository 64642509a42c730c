// What has happened to a sensor: lab samples, batches and events.

import { downloadCsv, read, sensorPath } from "../api.js";
import { toastFailure } from "../dialog.js";
import { button, card, follower, html, set, table, write } from "../dom.js";
import { exact, measured, plain, withUnit } from "../numbers.js";
import { poll } from "../poll.js";
import { capital, condition, icon, label, staleMark } from "../quality.js";
import { duration, moment, seconds } from "../times.js";
import { displayedSample, named } from "../units.js";
import { confirmSample, withdrawSample } from "./forms.js";

const REFRESH_SECONDS = 3;
const [FIRST_ROWS, MOST_ROWS] = [8, 1000];

const timeCell = (stamp) => html("td.time", moment(seconds(stamp)));

/** A card with the newest rows of one listing, and more on request. */
function listing({ model, signal }, { title, path, headings, none, csv = true, items = (reply) => reply, keyOf = (each) => each.id, row }) {
  let [limit, newest] = [FIRST_ROWS, []];
  const [body, empty] = [html("tbody"), html("p.empty", { hidden: true }, none)];
  const rows = table(headings, body);
  const follow = follower(body, keyOf, row);
  const stale = staleMark(rows, "This list is");
  const more = button("Show more", () => {
    limit = Math.min(4 * limit, MOST_ROWS - 1);
    refresh();
  });
  const save = () => downloadCsv(sensorPath(model.name, `/${path}`), { limit: 10_000 }, `${model.name}-${path}.csv`).catch(toastFailure);
  const buttons = html("div.tools.after", { hidden: true }, more, csv && button(["CSV", { "aria-label": `${title} as CSV` }], save));
  const refresh = poll(signal, () => REFRESH_SECONDS, () => stale.during(async () => {
    newest = items(await read(sensorPath(model.name, `/${path}`), { limit: limit + 1 }));
    follow(newest.slice(0, limit));
    rows.hidden = buttons.hidden = !newest.length;
    empty.hidden = newest.length > 0;
    more.hidden = newest.length <= limit || newest.length === MOST_ROWS;
  }));
  return { element: card(title, stale.note, rows, empty, buttons), refresh, newest: () => newest };
}

/** A typed result keeps its digits. One whose sd has many was computed or converted, and is rounded to that sd. */
function resultText({ value, sd }) {
  if (!sd) return exact(value);
  const isTyped = exact(sd) === exact(Number(sd.toPrecision(3)));
  const texts = isTyped ? { value: exact(value), sd: exact(sd) } : measured(value, sd);
  return `${texts.value} ± ${texts.sd}`;
}

function sampleRow(context, first) {
  let sample = first;
  const [value, estimate, status, remark] = [html("span"), html("small"), html("span.badge"), html("small")];
  const confirm = button("Confirm", () => confirmSample(context, sample));
  const withdraw = button("Withdraw", () => withdrawSample(context, sample));
  const cells = [html("td.result", value, estimate), html("td.wide", status, remark), html("td", html("div.tools.end", confirm, withdraw))];
  const element = html("tr", timeCell(sample.taken_at), cells);
  return {
    element,
    update(latest) {
      sample = latest;
      const said = measured(sample.estimate, sample.sd ?? Math.abs(sample.value) / 100).value;
      write(value, `${sample.variable} = ${withUnit(resultText(sample), sample.unit)}`);
      write(estimate, sample.estimate === null ? "" : `the sensor said ${said}`);
      write(status, capital(sample.status));
      write(remark, [sample.reason, sample.note].filter(Boolean).join(" · "));
      set(status, { "data-state": sample.status === "held" && "uncertain" });
      set(element, { "data-status": sample.status });
      confirm.hidden = sample.status !== "held";
      withdraw.hidden = sample.status === "withdrawn";
    },
  };
}

export function samples(context) {
  const list = listing(context, {
    title: "Lab samples",
    path: "samples",
    headings: ["Taken", "Result", "Status", ""],
    none: "None yet. A sample corrects the estimate from the time it was drawn.",
    items: (reply) => reply.map((each) => displayedSample(context.model, each)),
    row: (sample) => sampleRow(context, sample),
  });
  const lastReported = () => [...list.newest()].sort((a, b) => seconds(b.reported_at) - seconds(a.reported_at))[0];
  return { ...list, isHeld: () => lastReported()?.status === "held" };
}

function eventRow({ time, kind, text, actor, note, details }) {
  const state = kind === "quality" ? (details.alerts?.length && details.quality === "good" ? "alert" : condition(details)) : null;
  const local = text.replace(/\d{4}-\d\d-\d\dT[\d:.]+Z/g, (stamp) => moment(seconds(stamp)));
  const remark = [note, actor && `from ${actor}`].filter(Boolean).join(" · ");
  const mark = html("td.mark", { "data-state": state }, state && icon(state));
  return { element: html("tr", timeCell(time), mark, html("td.wide", capital(local), html("small", remark))) };
}

export function events(context) {
  return listing(context, { title: "Events", path: "events", headings: ["Time", "", "Event"], none: "None yet.", row: eventRow });
}

export function batches(context) {
  const { model } = context;
  const headline = named(model.variables, model.headline);
  const parameterText = ([name, value]) => {
    const parameter = named([...model.parameters, ...model.variables], name);
    return `${name} = ${parameter ? withUnit(exact(parameter.shown(value)), parameter.unit) : exact(value)}`;
  };
  const row = ({ number, started_at: started, ended_at: ended, parameters, estimates, doubt }) => {
    const own = Object.entries(parameters).map(parameterText).join(", ");
    return {
      element: html(
        "tr",
        html("td", String(number)),
        timeCell(started),
        html("td.time", duration(ended && seconds(ended) - seconds(started))),
        html("td.right", withUnit(plain(headline.shown(estimates[headline.name])), headline.unit)),
        html("td.wide", doubt && html("span.badge", { "data-state": "uncertain" }, `Uncertain: ${doubt}`), html("small", own)),
      ),
    };
  };
  return listing(context, {
    title: "Finished batches",
    path: "batch",
    headings: ["No.", "Started", "Took", `>Last ${headline.name}`, "Remarks"],
    none: `None yet. Each is listed with its last value of “${label(headline)}”.`,
    csv: false,
    items: (reply) => reply.finished,
    keyOf: (each) => each.started_at,
    row,
  });
}

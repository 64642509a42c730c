// One sensor: puts the parts together and feeds them its latest step.

import { read, sensorPath, serviceTime } from "../api.js";
import { FRESH_SECONDS, keepLive, setTitle } from "../connection.js";
import { button, html } from "../dom.js";
import { besideHeadline, condition, WORDS } from "../quality.js";
import { duration, seconds } from "../times.js";
import { displayedModel, displayedSensor } from "../units.js";
import { contributions } from "../views/contributions.js";
import { diagram } from "../views/diagram.js";
import { margin } from "../views/margin.js";
import { profile } from "../views/profile.js";
import { utility } from "../views/utility.js";
import { demoPanel } from "./demo.js";
import { endBatch, enterSample, reset, startBatch } from "./forms.js";
import { headline } from "./headline.js";
import { laboratory } from "./laboratory.js";
import { batches, events, samples } from "./records.js";
import { estimates, inputs, parameters } from "./tables.js";
import { trends } from "./trends.js";

const VIEWS = { contributions, margin, profile, utility };

/** Some estimators leave out estimates, and with them the views that need those. */
function canShow(model, { kind, variable, variables = [variable], elapsed }) {
  const isPublished = (name) => model.variables.some((each) => each.name === name);
  return kind in VIEWS && variables.every(isPublished) && (!elapsed || isPublished(elapsed));
}

function heading(context) {
  const { model, demo } = context;
  const facts = [`model ${model.model}`, `estimator ${model.estimator}`, `a step every ${duration(model.period)}`];
  if (demo) facts.push(`up to ${model.speed} times real time`);
  const end = button("End batch…", () => endBatch(context));
  const element = html(
    "div.heading",
    html("div", html("h1", model.name, " ", html("span", model.description)), html("p.muted", facts.join(" · "))),
    html(
      "div.tools",
      button("Lab sample…", () => enterSample(context), "button.primary"),
      model.batch !== "none" && [button("Start batch…", () => startBatch(context)), end],
      button("Reset…", () => reset(context)),
    ),
  );
  return { element, update: (sensor) => (end.disabled = !sensor.batch) };
}

/** Everything that depends on the model. It lasts until `signal` aborts. */
function build(model, demo, first, signal) {
  let sensor = displayedSensor(model, first);
  const context = {
    model,
    demo,
    signal,
    latest: () => sensor,
    // The last step may be long ago. Only a simulated plant's time stands still between steps.
    now: () => Math.max(seconds(sensor.time) ?? 0, demo && sensor.time ? 0 : serviceTime()),
    /** The demo's "truth" or "formula" for an estimate, in the display unit of `like`. Null if there is none. */
    simulated: (variable, kind = "truth", like = variable) => like.shown(plant?.values(kind)[variable.name]),
    trendEnds: () => charts.ends(),
    labVerdict: () => record.verdict(sensor),
    heldSample: () => lab.isHeld(),
    changed: () => parts.forEach((each) => each.refresh?.()),
  };
  const draw = () => parts.forEach((each) => each.update?.(sensor));
  const plant = demo ? demoPanel(context, draw) : null;
  const [top, lead, charts, lab, log] = [heading, headline, trends, samples, events].map((part) => part(context));
  const [wires, values, learned] = [inputs, estimates, parameters].map((part) => part(context, charts.toggle));
  const views = model.views.filter((each) => canShow(model, each)).map((each) => VIEWS[each.kind](each, context));
  const finished = model.batch === "none" ? null : batches(context);
  const record = laboratory(context, draw);
  const process = model.diagram && diagram(context);
  const side = [...views, plant].filter(Boolean);
  const parts = [top, lead, charts, wires, values, learned, lab, log, finished, record, process, ...side].filter(Boolean);
  const column = (...cards) => html("div.column", cards.map((each) => each?.element));
  return {
    elements: [
      top.element,
      html("div.stage", html("section.card.main", lead.element, charts.element), side.length > 0 && column(...side)),
      html("div.process", process?.element, record.element),
      wires.element,
      html("div.halves", column(values, learned), column(lab, finished, log)),
      html("footer", `Times are in ${Intl.DateTimeFormat().resolvedOptions().timeZone} · ± is one standard deviation`),
    ],
    beforeAsking: () => plant?.refresh(),
    update(next, unbroken) {
      const state = ({ quality, rules, alerts, batch }) => JSON.stringify([quality, rules, alerts, batch?.number]);
      const hasChanged = !unbroken || state(next) !== state(sensor);
      sensor = displayedSensor(model, next);
      if (hasChanged) context.changed();
      draw();
      const shown = besideHeadline(sensor, model.headline, sensor.estimates[model.headline]);
      const states = [condition(shown), sensor.alerts.length && "alert"].filter((each) => each && each !== "good");
      setTitle(model.name, states.map((each) => WORDS[each]).join(", "));
    },
  };
}

export function openSensor(main, name, signal) {
  let [page, lifetime, builtFor, lastStep] = [null, null, null, 0];
  const ask = (path) => read(path, {}, FRESH_SECONDS);

  async function load(unbroken) {
    page?.beforeAsking();
    const sensor = await ask(sensorPath(name));
    if (unbroken && sensor.step >= lastStep) return { sensor };
    // The service may have restarted, and with another model.
    const [model, { demo }] = await Promise.all([ask(sensorPath(name, "/model")), ask("overview")]);
    return { sensor, model, demo };
  }

  function show({ sensor, model, demo }) {
    const same = !model || builtFor === JSON.stringify([model, demo]);
    if (!same) {
      lifetime?.abort();
      lifetime = new AbortController();
      page = build(displayedModel(model), demo, sensor, lifetime.signal);
      builtFor = JSON.stringify([model, demo]);
      main.replaceChildren(...page.elements);
    }
    lastStep = sensor.step;
    page.update(sensor, !model || !same);
  }

  signal.addEventListener("abort", () => lifetime?.abort());
  setTitle(name);
  keepLive(signal, load, show);
}

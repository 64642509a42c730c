// Every estimate, parameter and signal of a sensor, as of its latest step.

import { card, html, table, write } from "../dom.js";
import { figure } from "../figure.js";
import { ABSENT, exact, measured, plain, unitText, withUnit } from "../numbers.js";
import { badge, capital, condition, label, notices, reasonsOf } from "../quality.js";
import { duration } from "../times.js";

const ORDER = ["output", "advice", "state", "rate"];
const MOST_ROWS = 12;

function named(quantity, detail = null) {
  return html("th", { scope: "row" }, label(quantity), html("small", html("code", quantity.name), detail));
}

function rowsOf(rows, headings) {
  return { element: table(headings, html("tbody", rows.map((each) => each.element))), update: (sensor) => rows.forEach((each) => each.update(sensor)) };
}

function estimateTable(variables, { demo, simulated }, toggle) {
  const rows = variables.map((variable) => {
    const [number, quality, truth] = [figure("small", variable.span), badge(), html("td.right.live.muted")];
    const cells = [html("td.right", number.element), demo && truth, html("td", quality.element), html("td.right", toggle(variable.name))];
    return {
      element: html("tr", named(variable), cells),
      update(sensor) {
        const estimate = sensor.estimates[variable.name];
        number.update(estimate);
        quality.update(condition({ ...sensor, quality: estimate.quality }));
        write(truth, measured(simulated(variable), estimate.sd, variable.span).value);
      },
    };
  });
  return rowsOf(rows, ["Name", ">Estimate ± sd", ...(demo ? [">Truth"] : []), "Quality", ">Trend"]);
}

export function estimates(context, toggle) {
  const all = ORDER.flatMap((kind) => context.model.variables.filter((each) => each.kind === kind));
  const cut = all.length > MOST_ROWS + 2 ? MOST_ROWS - 4 : all.length;
  const [first, rest] = [all.slice(0, cut), all.slice(cut)].map((part) => estimateTable(part, context, toggle));
  const more = cut < all.length && html("details", html("summary", `${all.length - cut} more`), rest.element);
  return { element: card("Estimates", first.element, more), update: (sensor) => [first, rest].forEach((each) => each.update(sensor)) };
}

export function parameters(context, toggle) {
  const { variables, parameters: fixed } = context.model;
  const learned = variables.filter((each) => each.kind === "parameter");
  const { element, update } = estimateTable(learned, context, toggle);
  const rows = fixed.map((each) => html("tr", named(each), html("td.right", withUnit(exact(each.shown(each.value)), each.unit))));
  const warnings = notices();
  const advice = "Look for a wrong unit or a faulty instrument, then reset the sensor";
  return {
    element: card(
      "Learned parameters",
      warnings.element,
      learned.length ? element : html("p.empty", "This sensor learns no parameter."),
      rows.length > 0 && html("details", html("summary", `Fixed parameters (${rows.length})`), table(["Name", ">Value"], html("tbody", rows))),
    ),
    update(sensor) {
      update(sensor);
      warnings.update(reasonsOf(sensor, "implausible").map((reason) => ({ state: "uncertain", text: `${capital(reason)}. ${advice}.` })));
    },
  };
}

function signalRow(wire, toggle) {
  const [number, quality, reason] = [figure("small", wire.span), badge(), html("small.live")];
  const [instrument, electrical, raw, age] = [html("small.live"), ...[1, 2, 3].map(() => html("td.right.live"))];
  const origin = html("td.origin", wire.source ?? "Constant", html("small", { title: wire.address }, wire.address));
  return {
    element: html(
      "tr",
      named(wire, wire.kind === "measurement" ? " · measured" : null),
      html("td.right", number.element, instrument),
      electrical,
      raw,
      age,
      html("td", quality.element, reason),
      origin,
      html("td.right", toggle(`signal.${wire.name}`)),
    ),
    update({ rules, signals: { [wire.name]: signal } }) {
      const { instrument: own, electrical: loop } = signal;
      const differs = own && signal.quality !== "bad" && unitText(own.unit) !== unitText(signal.unit);
      number.update(signal);
      quality.update(signal.quality);
      write(reason, signal.reason ?? "");
      write(instrument, differs ? withUnit(measured(own.value, null).value, own.unit) : "");
      write(electrical, loop?.value == null ? ABSENT : `${loop.value.toFixed(2)} ${loop.unit}`);
      write(raw, plain(signal.raw));
      // The age is as of the last step, so it says nothing once the steps have stopped.
      const known = wire.source && signal.age !== null && !rules.includes("stalled");
      write(age, known ? duration(Math.round(signal.age * 10) / 10) : ABSENT);
    },
  };
}

export function inputs({ model }, toggle) {
  const headings = ["Signal", ">Value", ">mA or V", ">Raw", ">Age at the step", "Quality", "Source", ">Trend"];
  const { element, update } = rowsOf(model.signals.map((each) => signalRow(each, toggle)), headings);
  return { element: card("Inputs", element), update };
}

// The forms that change a sensor.

import { order, sensorPath } from "../api.js";
import { field, input, openForm } from "../dialog.js";
import { html, write } from "../dom.js";
import { exact, parseNumber, unitText, withUnit } from "../numbers.js";
import { label } from "../quality.js";
import { duration, fieldTime, moment, seconds, stamp } from "../times.js";
import { named } from "../units.js";

/** A form with a note for the audit trail. `body(values)` is sent, and `done(reply)` says what happened. */
function orderForm({ model, changed }, { path, method, body = () => ({}), done, fields = [], ...form }) {
  openForm({
    ...form,
    fields: [...fields, field("Note", input("note", { maxlength: 500, placeholder: "Who, and why" }))],
    async submit(values) {
      const reply = await order(sensorPath(model.name, path), { ...body(values), note: values.note || null }, method);
      changed();
      return done(reply);
    },
  });
}

function sampleOutcome({ status, reason }) {
  if (status === "held") return `the sample is held and not used: ${reason}`;
  return status === "pending" ? "the sample is accepted, and is being worked in" : `the sample is ${status}`;
}

/** The service converts any other unit. The display unit may be one that only an instrument defines, such as barg. */
function typedResult(variable, typed) {
  const value = parseNumber(typed.value, "the value");
  const sd = typed.sd.trim() ? parseNumber(typed.sd, "the sd") : null;
  const unit = typed.unit.trim();
  return unit === variable.unit ? { value: variable.inModelUnit(value), sd: sd && sd / variable.scale } : { value, sd, unit };
}

/** `known` fills the form in: `{value, time}` of the headline. */
export function enterSample(context, known = {}) {
  const { model, now } = context;
  const variables = model.variables.filter((each) => each.kind !== "advice");
  const options = variables.map((each) => html("option", { value: each.name, selected: each.name === model.headline }, `${label(each)} (${each.name})`));
  const choice = html("select", { name: "variable", onchange: offerUnit }, options);
  const unit = input("unit", { required: true, maxlength: 40 });
  const taken = input("taken", { type: "datetime-local", step: 1, required: true, value: fieldTime(known.time ?? now()), oninput: showAge });
  const sd = input("sd");
  const age = html("span");

  function offerUnit() {
    const variable = named(variables, choice.value);
    unit.value = variable.unit;
    sd.placeholder = variable.display_offset ? `1 % in ${unitText(variable.modelUnit)}` : "1 % of the value";
  }

  function showAge() {
    const ago = Math.round(now() - seconds(taken.value));
    write(age, Number.isNaN(ago) || Math.abs(ago) <= 1 ? "" : ` That is ${duration(Math.abs(ago))} ${ago > 0 ? "ago" : "from now"}.`);
  }

  offerUnit();
  // A time left as offered is sent as it was, because the hour when summer time ends occurs twice.
  const [offered, offeredTime] = [taken.value, Math.floor(known.time ?? now())];
  orderForm(context, {
    title: `Lab sample for ${model.name}`,
    verb: "Enter the sample",
    path: "/samples",
    fields: [
      field("Variable", choice),
      html(
        "div.fields",
        field("Value", input("value", { required: true, autofocus: true, value: known.value })),
        field("Unit", unit),
        field("Sd", sd),
      ),
      field("Taken at", taken, ["When it was drawn, not when the result came.", age]),
    ],
    body: (values) => ({
      variable: values.variable,
      ...typedResult(named(variables, values.variable), values),
      taken_at: stamp(values.taken === offered ? offeredTime : seconds(values.taken)),
    }),
    done: sampleOutcome,
  });
}

const described = (sample) => `${sample.variable} = ${withUnit(exact(sample.value), sample.unit)}, taken ${moment(seconds(sample.taken_at))}`;

export function confirmSample(context, sample) {
  orderForm(context, {
    title: "Use this sample all the same?",
    text: `${described(sample)}. It was held: ${sample.reason}.`,
    verb: "Confirm the sample",
    path: `/samples/${encodeURIComponent(sample.id)}/confirm`,
    done: sampleOutcome,
  });
}

export function withdrawSample(context, sample) {
  orderForm(context, {
    title: "Withdraw this sample?",
    text: `${described(sample)}. The estimate becomes what it would have been without it.`,
    verb: "Withdraw the sample",
    path: `/samples/${encodeURIComponent(sample.id)}`,
    method: "DELETE",
    done: sampleOutcome,
  });
}

export function reset(context) {
  orderForm(context, {
    title: `Reset ${context.model.name}?`,
    text: "The sensor forgets its learned parameters and what lab samples taught it, and warms up again from its initial values. The history stays. This cannot be undone.",
    verb: "Reset the sensor",
    danger: true,
    path: "/reset",
    done: () => "the sensor is reset",
  });
}

export function startBatch(context) {
  const { model, latest } = context;
  const running = latest().batch;
  const wired = (name) => model.signals.some((each) => each.name === name);
  const fields = model.parameters.map((each) =>
    field(
      `${label(each)}${unitText(each.unit) && ` (${unitText(each.unit)})`}`,
      input(`parameter.${each.name}`, { placeholder: wired(each.name) ? "From its signal" : String(Number(each.shown(each.value).toPrecision(6))) }),
    ),
  );
  const typed = (values) => model.parameters.map((each) => [each, values[`parameter.${each.name}`]]).filter(([, text]) => text.trim());
  orderForm(context, {
    title: `Start a batch on ${model.name}`,
    text: [
      "This tells the sensor that there is a new charge. It does not start the process.",
      running && `Batch ${running.number} ends.`,
      model.batch === "signal" && "The PLC also starts and ends batches here.",
      "An empty field keeps its usual value.",
    ].filter(Boolean).join(" "),
    verb: "Start the batch",
    path: "/batch",
    fields: [html("div.fields.many", fields)],
    body: (values) => ({
      action: "start",
      parameters: Object.fromEntries(typed(values).map(([{ name, inModelUnit }, text]) => [name, inModelUnit(parseNumber(text, name))])),
    }),
    done: () => "the batch starts at the next step",
  });
}

export function endBatch(context) {
  orderForm(context, {
    title: `End the batch on ${context.model.name}?`,
    text: "The sensor gives no values until the next batch starts. This does not stop the process.",
    verb: "End the batch",
    danger: true,
    path: "/batch",
    body: () => ({ action: "end" }),
    done: () => "the batch is ended",
  });
}

// The number that the sensor is there for, and whether to believe it.

import { html, set, write } from "../dom.js";
import { figure } from "../figure.js";
import { measured } from "../numbers.js";
import { badge, besideHeadline, condition, icon, label, notices, remarks } from "../quality.js";
import { moment, seconds } from "../times.js";
import { named } from "../units.js";

export function headline({ model, demo, simulated, heldSample, labVerdict }) {
  const variable = named(model.variables, model.headline);
  const [number, quality, reasons, time] = [figure("huge", variable.span), badge(), notices(), html("span.muted")];
  const comparisons = Object.entries(demo ? { truth: "Simulated truth", formula: "Formula alone" } : {}).map(([kind, text]) => {
    const value = html("dd.live");
    return { kind, value, element: html("div", html("dt", text), value) };
  });
  const record = html("p.lab-verdict");
  set(reasons.element, { "aria-live": "polite" });
  const element = html(
    "div.headline",
    html("div.lead", html("h2", label(variable), " ", label(variable) !== variable.name && html("code", variable.name)), number.element),
    html("dl.comparisons", comparisons.map((each) => each.element)),
    html("div.verdict", quality.element, time),
    record,
    reasons.element,
  );

  function showRecord({ state, text }) {
    if (record.textContent === text) return;
    set(record, { "data-state": state });
    record.replaceChildren(...(state ? [icon(state)] : []), html("span.live", text));
  }

  return {
    element,
    update(sensor) {
      const estimate = sensor.estimates[variable.name];
      const held = heldSample() ? [{ state: "uncertain", text: "The last lab sample is held as implausible: confirm or withdraw it below" }] : [];
      const shown = besideHeadline(sensor, variable.name, estimate);
      number.update(estimate);
      quality.update(condition(shown));
      reasons.update([...remarks(shown), ...held]);
      showRecord(labVerdict() ?? { state: null, text: "\u00a0" });
      write(time, sensor.time ? `${demo ? "Plant time " : ""}${moment(seconds(sensor.time))}` : "No step yet");
      for (const { kind, value, element: box } of comparisons) {
        box.hidden = simulated(variable, kind) === null;
        write(value, measured(simulated(variable, kind), estimate.sd, variable.span).value);
      }
    },
  };
}

// The demo's buttons, and the simulated plant's true values.

import { order, read } from "../api.js";
import { FRESH_SECONDS } from "../connection.js";
import { withToken } from "../dialog.js";
import { button, card, follower, html, press, write } from "../dom.js";
import { plain, withUnit } from "../numbers.js";
import { poll } from "../poll.js";
import { label } from "../quality.js";
import { seconds } from "../times.js";
import { named } from "../units.js";
import { enterSample } from "./forms.js";

const SLIDER_STEPS = 200;
const MODEL_ERROR = "Make the model wrong";

export const demoPath = (name, rest = "") => `demo/${encodeURIComponent(name)}${rest}`;

/** One button for each name in `{name: isOn}`. */
function switches(textOf, change) {
  const element = html("div.switches");
  const follow = follower(element, ([name]) => name, ([name]) => {
    const own = button(textOf(name), () => change(name, own.getAttribute("aria-pressed") !== "true"), "button.switch");
    return { element: own, update: ([, on]) => press(own, on) };
  });
  return { element, update: (states) => follow(Object.entries(states)) };
}

/** The slider works in the model's unit, and its label is in the display unit of `wire`. */
function knob([name, { unit, description, span }], wire, hold) {
  const text = label({ name, description });
  const [low, high] = span;
  const chosen = () => Math.min(low + (slider.value / SLIDER_STEPS) * (high - low), high);
  const show = (value) => write(output, wire ? withUnit(plain(wire.shown(value), wire.span), wire.unit) : withUnit(plain(value, span), unit));
  let moving = false;
  const slider = html("input", {
    type: "range",
    max: SLIDER_STEPS,
    "aria-label": text,
    oninput() {
      moving = true;
      show(chosen());
    },
    onchange: () => hold(name, chosen()),
    onblur: () => (moving = false),
  });
  const output = html("span.live");
  const release = button("Let go", () => hold(name, null));
  return {
    element: html("div.knob", html("span", { title: text }, text), output, slider, release),
    update([, { value, held }]) {
      release.disabled = held === null;
      if (moving && held !== chosen()) return;
      moving = false;
      slider.value = (((held ?? value) - low) / (high - low)) * SLIDER_STEPS;
      show(held ?? value);
    },
  };
}

export function demoPanel(context, onNews) {
  const { model, signal } = context;
  let [plant, orders] = [null, 0];
  const disturb = (change) => withToken(async () => {
    show(await order(demoPath(model.name), change));
    orders += 1;
    context.changed();
  });
  const [upsets, errors] = [1, 2].map(() => switches((name) => name, (name, on) => disturb({ upsets: { [name]: on } })));
  const upsetPart = html("div.part", html("h3", "Upset the process"), upsets.element);
  const errorPart = html("div.part", html("h3", "Watch the lab put it right"), errors.element, html("small", "From the first press on, a simulated laboratory sends regular, late samples."));
  const wires = switches((name) => name, (name, on) => disturb({ broken_wires: { [name]: on } }));
  const link = switches(() => "Cut the link", (_, on) => disturb({ link_cut: on }));
  const [knobs, broken] = [html("div"), html("span")];
  const followKnobs = follower(knobs, ([name]) => name, (entry) => knob(entry, named(model.signals, entry[0]), (name, value) => disturb({ inputs: { [name]: value } })));
  const drawSample = () => enterSample(context, { value: context.simulated(named(model.variables, model.headline))?.toPrecision(4), time: seconds(plant?.time) });

  function show(reply) {
    plant = reply;
    if (plant) {
      const ofKind = (isError) => Object.fromEntries(Object.entries(plant.upsets).filter(([name]) => name.startsWith(MODEL_ERROR) === isError));
      upsets.update(ofKind(false));
      errors.update(ofKind(true));
      upsetPart.hidden = !upsets.element.firstChild;
      errorPart.hidden = !errors.element.firstChild;
      wires.update(plant.broken_wires);
      const count = Object.values(plant.broken_wires).filter(Boolean).length;
      write(broken, count ? `${count} broken` : "");
      link.update({ link: plant.link_cut });
      followKnobs(Object.entries(plant.inputs).filter(([, each]) => each.span));
    }
    onNews();
  }

  // The page asks for this together with the sensor, so that both are of the same moment.
  const refresh = poll(signal, () => FRESH_SECONDS, async () => {
    const before = orders;
    const reply = await read(demoPath(model.name), {}, FRESH_SECONDS).catch(() => null);
    if (orders === before) show(reply); // or it could undo what an order's reply has shown
  });
  const element = card(
    "Try to fool it",
    html("p.muted", "The sensor never sees the truth. “Formula alone” is the same model run with no feedback, as in a PLC."),
    upsetPart,
    errorPart,
    html("h3", "Hinder or help the sensor"),
    html("div.switches", link.element, button("Draw a lab sample…", drawSample)),
    html("details", { open: !model.views.length }, html("summary", "Break a wire", broken), wires.element),
    html("details", { open: !model.views.length }, html("summary", "Set an input or set point"), knobs),
  );
  element.classList.add("demo");
  return { element, refresh, values: (kind) => plant?.[kind] ?? {} };
}

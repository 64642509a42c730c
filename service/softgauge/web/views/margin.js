// The distance of an estimate from a limit, judged with its uncertainty.

import { BAND_SDS, bandEnd } from "../charts/series.js";
import { card, html, set, svg, write } from "../dom.js";
import { figure, usable } from "../figure.js";
import { exact } from "../numbers.js";
import { condition, notices } from "../quality.js";
import { named } from "../units.js";
import { scale } from "./scale.js";

const [WIDTH, LEFT, RIGHT, TOP, HEIGHT] = [360, 12, 348, 22, 26];

/** `distance` is positive on the safe side. */
export function verdict({ limit, warning }, { quality, sd }, distance) {
  const [worst, room] = [distance - BAND_SDS * (sd ?? 0), Math.abs(warning - limit)];
  if (distance === null) return { state: "bad", text: "The margin is not known" };
  if (distance <= 0) return { state: "bad", text: "Past the limit" };
  if (worst <= 0) return { state: "bad", text: "May be past the limit, given the uncertainty" };
  if (distance <= room) return { state: "uncertain", text: "In the warning zone" };
  if (worst <= room) return { state: "uncertain", text: "May be in the warning zone, given the uncertainty" };
  if (quality !== "good") return { state: "uncertain", text: "Seems clear, but the estimate is uncertain" };
  return { state: "good", text: "Clear of the warning zone" };
}

export function margin(view, { model }) {
  const { span, bounds, shown } = named(model.variables, view.variable);
  const [limit, warning] = [view.limit, view.warning].map(shown);
  const side = Math.sign(warning - limit);
  const [number, words, judgement] = [figure("large", span), html("span.muted"), notices()];
  const drawing = svg("svg.drawing", { viewBox: `0 0 ${WIDTH} 70`, "aria-hidden": "true" });
  const levels = html("p.muted", `Limit ${exact(limit)}, hatched beyond · warning at ${exact(warning)}`);

  function update(sensor) {
    const estimate = sensor.estimates[view.variable];
    const value = usable(estimate);
    const distance = value === null ? null : side * (value - limit);
    const { x, ticks } = scale([...(span ?? [2 * limit - warning, 4 * warning - 3 * limit]), limit, warning, value ?? limit], LEFT, RIGHT);
    const box = (selector, a, b, inset = 0) =>
      svg(`rect.${selector}`, { x: Math.min(x(a), x(b)), width: Math.abs(x(a) - x(b)), y: TOP + inset, height: HEIGHT - 2 * inset });
    const band = [-1, 1].map((end) => bandEnd(value, estimate.sd, end, bounds));
    const hatch = svg("pattern", { id: "hatch", width: 6, height: 6, patternUnits: "userSpaceOnUse" }, svg("path.hatch", { d: "M0 6L6 0" }));
    drawing.replaceChildren(
      hatch,
      box("track", -Infinity, Infinity),
      box("warning", limit, warning),
      box("beyond", -side * Infinity, limit),
      svg("path.limit", { d: `M${x(limit)} ${TOP - 4}v${HEIGHT + 8}` }),
      ...ticks.map((tick) => svg("text.middle", { x: tick.x, y: TOP + HEIGHT + 18 }, tick.text)),
      ...(value === null ? [] : [box("reach", ...band, 6), svg("path.pointer", { d: `M${x(value)} ${TOP + HEIGHT}V${TOP - 3}l-6 -10h12l-6 10` })]),
    );
    const judged = verdict({ limit, warning }, estimate, distance);
    if (condition(sensor) === "idle") judged.state = "idle";
    number.update({ ...estimate, value: distance === null ? null : Math.abs(distance) });
    write(words, distance === null ? "" : ` ${value >= limit ? "above" : "below"} the limit`);
    judgement.update([judged]);
    set(drawing, { "data-state": judged.state });
  }

  return { element: card(view.title, html("p", number.element, words), drawing, levels, judgement.element), update };
}

// Estimates along a piece of equipment, such as the composition on each tray, drawn from bottom to top.

import { legend } from "../charts/chart.js";
import { bandEnd } from "../charts/series.js";
import { card, html, svg } from "../dom.js";
import { usable } from "../figure.js";
import { measured, unitText } from "../numbers.js";
import { badge, condition } from "../quality.js";
import { displayedReading, named } from "../units.js";
import { scale } from "./scale.js";

const [WIDTH, LEFT, RIGHT] = [360, 82, 292];

export function profile(view, { model, demo, simulated }) {
  const variables = view.variables.map((name) => named(model.variables, name));
  const { unit, span } = variables[0];
  // All share one axis, so they take the first one's display unit.
  const scaleOf = (variable) => (variable.modelUnit === variables[0].modelUnit ? variables[0] : variable);
  const pitch = view.variables.length > 16 ? 15 : 21;
  const height = view.variables.length * pitch;
  const drawing = svg("svg.drawing", { viewBox: `0 0 ${WIDTH} ${height + 20}` });
  const verdict = badge();
  const caption = html("div.spread", html("span.muted", unitText(unit)), verdict.element);

  function update(sensor) {
    const points = variables.map((variable, index) => {
      const like = scaleOf(variable);
      const estimate = displayedReading(like, sensor.original.estimates[variable.name]);
      return {
        ...estimate,
        text: view.labels[index],
        y: height - (index + 0.5) * pitch,
        value: usable(estimate),
        bounds: variable.bounds.map((each) => like.shown(variable.inModelUnit(each))),
        truth: simulated(variable, "truth", like),
      };
    });
    const known = points.filter((each) => each.value !== null);
    const widestSd = Math.max(...known.map((each) => each.sd ?? 0)); // gives all rows the same digits
    const extent = span ?? known.map((each) => each.value);
    const { x, ticks } = scale(extent.length ? extent : [0, 1], LEFT, RIGHT);
    const line = (list, valueOf) => list.map((each) => `${x(valueOf(each))},${each.y}`).join(" ");
    const edge = (list, side) => line(list, (each) => bandEnd(each.value, each.sd, side, each.bounds));
    drawing.replaceChildren(
      ...ticks.flatMap((tick) => [
        svg("line.grid", { x1: tick.x, x2: tick.x, y2: height }),
        svg("text.middle", { x: tick.x, y: height + 15 }, tick.text),
      ]),
      ...points.flatMap(({ text, y, value, quality }) => [
        svg("line.grid", { x1: LEFT, x2: RIGHT, y1: y, y2: y }),
        svg("text.end", { x: LEFT - 8, y: y + 4 }, text),
        svg("text.end.strong.live", { x: WIDTH, y: y + 4, "data-quality": quality }, measured(value, widestSd, span).value),
      ]),
      svg("polygon.band", { points: `${edge(known, -1)} ${edge([...known].reverse(), 1)}` }),
      svg("polyline.line", { points: line(known, (each) => each.value) }),
      ...known.map(({ value, y }) => svg("circle.dot", { cx: x(value), cy: y, r: 3.5 })),
      svg("polyline.truth", { points: line(points.filter((each) => each.truth != null), (each) => each.truth) }),
    );
    verdict.update(condition(sensor));
  }

  return { element: card(view.title, caption, drawing, legend(["line", "band", ...(demo ? ["truth"] : [])])), update };
}

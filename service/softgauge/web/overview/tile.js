// One sensor on the overview. Style sheets make it a card or a row.

import { sensorLink } from "../address.js";
import { html, set, svg, write } from "../dom.js";
import { figure, usable } from "../figure.js";
import { badge, condition, label, notices, remarks } from "../quality.js";
import { displayed, displayedReading } from "../units.js";

const [WIDTH, HEIGHT, SLOTS] = [240, 48, 60];

/** The scale covers at least 4 sd, so that noise does not look like a movement. */
function sparkline(values, sd) {
  const known = values.filter((each) => each !== null);
  const [low, high] = [Math.min(...known), Math.max(...known)];
  const range = Math.max(high - low, 4 * (sd ?? 0), 1e-4 * Math.abs(high)) || 1;
  const spacing = WIDTH / Math.min(Math.max(values.length - 1, 1), SLOTS);
  const points = values.map((value, index) => {
    if (value === null) return "";
    const x = WIDTH - (values.length - 1 - index) * spacing;
    const y = HEIGHT / 2 - ((value - (low + high) / 2) / range) * (HEIGHT - 6);
    return `${values[index - 1] == null ? "M" : "L"}${x.toFixed(1)} ${y.toFixed(1)}h0`;
  });
  return points.join("");
}

/** The gravest reason stands for all: a lost PLC gives one for each of its signals. */
function briefly({ reasons: [first, ...rest], ...sensor }) {
  return remarks({ ...sensor, reasons: first ? [rest.length ? `${first}, and ${rest.length} more` : first] : [] });
}

export function tile({ name }) {
  const [about, variable, line] = [html("span.about"), html("span.variable"), svg("path")];
  const [number, quality, reasons] = [figure("large"), badge(), notices()];
  const link = html(
    "a.tile",
    { href: sensorLink(name) },
    html("span.name", name),
    about,
    variable,
    number.element,
    svg("svg.spark", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": "true" }, line),
    quality.element,
    reasons.element,
  );
  return {
    element: html("li", link),
    update(sensor) {
      const quantity = displayed(sensor.headline);
      const headline = displayedReading(quantity, sensor.headline);
      const trend = sensor.trend.map(quantity.shown);
      set(link, { "data-state": condition(sensor), "data-alert": sensor.alerts.length > 0 });
      write(about, sensor.description || sensor.model);
      write(variable, label(headline));
      number.update(headline);
      quality.update(condition(sensor));
      reasons.update(briefly(sensor));
      set(line, { d: sparkline([...trend, usable(headline)], headline.sd) });
    },
  };
}

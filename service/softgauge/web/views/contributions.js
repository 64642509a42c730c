// Which inputs moved a learned estimate: over the range that the trend shows, or away from its usual value.

import { read, sensorPath } from "../api.js";
import { button, card, follower, html, press, set, svg, write } from "../dom.js";
import { usable } from "../figure.js";
import { signed, withUnit } from "../numbers.js";
import { poll } from "../poll.js";
import { badge, condition, staleMark } from "../quality.js";
import { duration, moment, seconds } from "../times.js";
import { named } from "../units.js";

const REFRESH_SECONDS = 3;
const MOST_BARS = 8;

const sum = (bars) => bars.reduce((total, each) => total + each.size, 0);

/** The largest first, with the small ones as one bar. What the inputs leave of `total` is the samples' doing. */
export function ranked(labels, sizes, total = null) {
  const all = labels.map((text, key) => ({ key, text, size: sizes[key] })).sort((a, b) => Math.abs(b.size) - Math.abs(a.size));
  const small = all.length > MOST_BARS ? all.slice(MOST_BARS - 1) : [];
  const bars = all.slice(0, all.length - small.length);
  if (small.length) bars.push({ key: "others", text: `${small.length} others`, size: sum(small) });
  const rest = total === null ? 0 : total - sum(all);
  if (Math.abs(rest) > 1e-3 * Math.abs(all[0]?.size ?? 0)) bars.push({ key: "samples", text: "Lab samples", size: rest });
  return bars;
}

function barRow({ key }) {
  const [name, number, bar] = [html("span"), html("span.right.live"), svg("rect", { y: 3, height: 14 })];
  const drawing = svg("svg", { viewBox: "-100 0 200 20", preserveAspectRatio: "none", "aria-hidden": "true" }, bar, svg("path", { d: "M0 -4v28" }));
  return {
    element: html("li", { "data-input": typeof key === "number" }, name, drawing, number),
    update({ text, size, largest }) {
      const length = (100 * size) / largest;
      write(name, text);
      set(name, { title: text });
      set(bar, { x: Math.min(length, 0), width: Math.abs(length) });
      write(number, signed(size, largest));
    },
  };
}

export function contributions(view, { model, signal, latest, trendEnds }) {
  const target = named(model.variables, view.variable);
  const names = [view.variable, ...view.variables];
  let showsChange = true;
  let change = null;
  const modes = [["In the trend", true], ["From the usual", false]].map(([text, mode]) => {
    const element = button(text, () => {
      showsChange = mode;
      update(latest());
    });
    return { mode, element };
  });
  const [caption, list, quality] = [html("p.muted.live"), html("ul.bars"), badge()];
  const follow = follower(list, (each) => each.key, barRow);
  const stale = staleMark(list, "The bars are");

  async function stepAt(stamp) {
    const { estimates } = await read(sensorPath(model.name, "/history"), { start: stamp, end: stamp, variables: names.join(",") });
    return names.map((name) => estimates[name].value.at(-1) ?? null);
  }

  async function load() {
    const ends = trendEnds();
    const [first, last] = ends ? await Promise.all(ends.map(stepAt)) : [[null], []];
    const isKnown = ![...first, ...last].includes(null);
    change = isKnown ? { times: ends.map(seconds), sizes: last.map((value, index) => value - first[index]) } : null;
    update(latest());
  }

  // An effect is a difference, so it takes the scale of the target's display unit and not its offset.
  const inDisplayUnit = (sizes) => sizes.map((each) => each * target.scale);

  function changeBars() {
    if (!change) return { text: "The trend has no values to compare.", bars: [] };
    const [total, ...sizes] = inDisplayUnit(change.sizes);
    const [from, to] = change.times;
    const text = `The estimate moved by ${withUnit(signed(total), target.unit)} in the ${duration(to - from)} up to ${moment(to)}.`;
    return { text, bars: ranked(view.labels, sizes, total) };
  }

  function departureBars({ estimates }) {
    const sizes = view.variables.map((name) => usable(estimates[name]));
    if (sizes.includes(null)) return { text: "There is no estimate now.", bars: [] };
    const bars = ranked(view.labels, inDisplayUnit(sizes));
    return { text: `The inputs now put the estimate ${withUnit(signed(sum(bars)), target.unit)} from where their averages would.`, bars };
  }

  function update(sensor) {
    const { text, bars } = showsChange ? changeBars() : departureBars(sensor.original);
    // The scale covers at least one sd, so that noise does not look like a movement.
    const largest = Math.max(sensor.estimates[target.name].sd ?? 0, ...bars.map((each) => Math.abs(each.size))) || 1;
    for (const { mode, element } of modes) press(element, mode === showsChange);
    write(caption, text);
    follow(bars.map((each) => ({ ...each, largest })));
    quality.update(condition(sensor));
  }

  const choice = html("div.segments", { role: "group", "aria-label": "Compare" }, modes.map((each) => each.element));
  const note = html("small", "These are associations learned from history, not causes.");
  const element = card(view.title, html("div.spread", choice, quality.element), stale.note, caption, list, note);
  return { element, update, refresh: poll(signal, () => (change ? REFRESH_SECONDS : 1), () => stale.during(load)) };
}

// How quality and alerts look. Each has its own word and shape, so that nothing rests on colour.

import { follower, html, set, svg, write } from "./dom.js";

export const WORDS = { bad: "Bad", uncertain: "Uncertain", alert: "Alert", idle: "Not running", good: "Good" };
const SHAPES = {
  good: "M3 8.5l3.2 3.2L13 4.8",
  uncertain: "M8 2l6.5 11.5h-13zM8 6.5v3M8 11.4v.1",
  bad: "M5.3 1.5h5.4l3.8 3.8v5.4l-3.8 3.8H5.3l-3.8-3.8V5.3zM5.8 5.8l4.4 4.4m0-4.4l-4.4 4.4",
  idle: "M5.5 3.5v9M10.5 3.5v9",
  alert: "M2.5 11.5h11L12 9.5V6a4 4 0 0 0-8 0v3.5zM6.7 14h2.6",
  trend: "M1.5 11.5l4-5 3.5 3.5 5.5-6.5",
};

export function icon(name) {
  return svg("svg.icon", { viewBox: "0 0 16 16", "aria-hidden": "true" }, svg("path", { d: SHAPES[name] }));
}

/** A text that starts with a name such as `feed_flow` or `k0` keeps its spelling. */
export function capital(text) {
  return /^[a-z]+\b/.test(text) ? text[0].toUpperCase() + text.slice(1) : text;
}

export function sentence(text) {
  return `${capital(text)}${/[.!?]$/.test(text) ? "" : "."}`;
}

export const label = ({ name, description }) => description || capital(name.replaceAll("_", " "));

/** A sensor's quality, except that a process at rest is no fault and gets no colour. */
export function condition({ quality, rules }) {
  return quality === "bad" && rules.length === 1 && rules[0] === "shut_down" ? "idle" : quality;
}

/** A sensor as it is shown beside its headline, which can lack a value while the other estimates have one. */
export function besideHeadline(sensor, name, { quality }) {
  if (quality !== "bad" || sensor.quality === "bad") return sensor;
  return { ...sensor, quality, reasons: [`${name} has no value`, ...sensor.reasons] };
}

/** Style sheets show "Unknown" in its place whenever the page is not live. */
export function badge() {
  const known = html("span.known");
  const element = html("span.badge", known, html("span.unknown", "Unknown"));
  return {
    element,
    update(state) {
      if (element.dataset.state === state) return;
      set(element, { "data-state": state });
      known.replaceChildren(icon(state), WORDS[state]);
    },
  };
}

/** A list of `{state, text}`. */
export function notices() {
  const element = html("ul.notices");
  const update = follower(element, ({ state, text }) => `${state} ${text}`, ({ state, text }) => ({
    element: html("li", { "data-state": state }, icon(state), html("span", text)),
  }));
  return { element, update };
}

export const reasonsOf = ({ rules, reasons }, rule) => reasons.filter((_, index) => rules[index] === rule);

/** The reasons for a sensor's quality, and its alerts. */
export function remarks(sensor) {
  return [
    ...sensor.reasons.map((text) => ({ state: condition(sensor), text })),
    ...sensor.alerts.map((text) => ({ state: "alert", text })),
  ];
}

/** Greys a part of the page that has a request of its own, for as long as that request fails or is late. */
export function staleMark(element, what) {
  const note = html("p.stale-note", { hidden: true });
  const mark = (problem) => {
    element.classList.toggle("stale", Boolean(problem));
    note.hidden = !problem;
    write(note, problem ? `${what} not up to date: ${problem}.` : "");
  };
  return {
    note,
    isStale: () => !note.hidden,
    async during(work) {
      const late = setTimeout(mark, 5000, "the service is slow to answer");
      try {
        await work();
        mark(null);
      } catch (error) {
        mark(error.message);
        if (error.status === undefined) reportError(error);
      } finally {
        clearTimeout(late);
      }
    },
  };
}

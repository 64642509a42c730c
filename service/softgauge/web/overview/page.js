// All sensors at a glance, from one request a second however many there are.

import { option, setOptions } from "../address.js";
import { read } from "../api.js";
import { FRESH_SECONDS, keepLive, setTitle } from "../connection.js";
import { button, follower, html, press, set, write } from "../dom.js";
import { besideHeadline, condition, icon, notices, WORDS } from "../quality.js";
import { serviceProblems, sourceList } from "./sources.js";
import { tile } from "./tile.js";

/** More than this many start as a list with the problems first. Fewer keep their places. */
const MOST_CARDS = 12;
const STATES = Object.keys(WORDS);

const isIn = (sensor, state) => (state === "alert" ? sensor.alerts.length > 0 : condition(sensor) === state);
const urgency = (sensor) => STATES.findIndex((state) => isIn(sensor, state));

function matches(sensor, search) {
  const { name, description, model, headline, reasons, alerts } = sensor;
  const text = [name, description, model, headline.name, headline.description, ...reasons, ...alerts].join(" ");
  return search.toLowerCase().split(/\s+/).every((word) => text.toLowerCase().includes(word));
}

export function openOverview(main, signal) {
  let overview;
  const choose = (changes) => {
    setOptions(changes);
    draw();
  };
  const isOn = (name) => (option(name) ?? (overview.sensors.length > MOST_CARDS ? "1" : "0")) === "1";
  const toggle = (text, name) => button(text, () => choose({ [name]: isOn(name) ? "0" : "1" }));

  const filters = [null, ...STATES].map((state) => {
    const count = html("b.live");
    const element = button([state && icon(state), state ? WORDS[state] : "All", " ", count], () => choose({ show: state }));
    return { state, count, element };
  });
  const search = html("input", {
    type: "search",
    placeholder: "Find a sensor  ( / )",
    "aria-label": "Find a sensor",
    value: option("find"),
    oninput: () => choose({ find: search.value || null }),
    onkeydown: (event) => event.key === "Enter" && tiles.querySelector("a")?.click(),
  });
  const [asList, sorted] = [toggle("List", "list"), toggle("Problems first", "sorted")];
  const [problems, sources, tiles, version] = [notices(), sourceList(), html("ul.tiles"), html("span")];
  const nothing = html("p.empty", "No sensor matches.");
  const welcome = html("p.muted", "Simulated plants, read over real Modbus and OPC UA. Open one, and try to fool its sensor.");
  const follow = follower(tiles, (each) => each.name, tile);
  const parts = [
    html("div.heading", html("div", html("h1", "Sensors"), welcome)),
    problems.element,
    html(
      "div.toolbar",
      html("div.segments", { role: "group", "aria-label": "Show" }, filters.map((each) => each.element)),
      html("div.tools", search, sorted, asList),
    ),
    tiles,
    nothing,
    sources.element,
    html("footer", version, " · ± is one standard deviation · ", html("a", { href: "docs" }, "REST API")),
  ];

  function draw() {
    const { sensors } = overview;
    const wanted = STATES.includes(option("show")) ? option("show") : null;
    const summary = [];
    for (const { state, count, element } of filters) {
      const number = sensors.filter((each) => !state || isIn(each, state)).length;
      write(count, String(number));
      press(element, state === wanted);
      set(element, { "data-state": number > 0 && state, hidden: state === "idle" && !number && wanted !== state });
      if (number && ["bad", "uncertain", "alert"].includes(state)) summary.push(`${number} ${state}`);
    }
    setTitle("", summary.join(", "));
    const words = search.value;
    const shown = sensors.filter((each) => (!wanted || isIn(each, wanted)) && (!words || matches(each, words)));
    if (isOn("sorted")) shown.sort((a, b) => urgency(a) - urgency(b));
    press(sorted, isOn("sorted"));
    press(asList, isOn("list"));
    set(tiles, { "data-layout": isOn("list") ? "list" : "cards" });
    follow(shown);
    nothing.hidden = shown.length > 0;
    welcome.hidden = !overview.demo;
    problems.update(serviceProblems(overview));
    sources.update(overview.sources);
    write(version, `softgauge ${overview.version}`);
  }

  addEventListener("keydown", (event) => {
    if (event.key !== "/" || event.target.closest("input, dialog")) return;
    event.preventDefault();
    search.focus();
  }, { signal });

  setTitle("");
  keepLive(signal, () => read("overview", {}, FRESH_SECONDS), (reply) => {
    overview = { ...reply, sensors: reply.sensors.map((each) => besideHeadline(each, each.headline.name, each.headline)) };
    draw();
    if (!main.firstChild) main.append(...parts);
  });
}

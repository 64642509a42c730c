// The span of time that the trends show: the latest so many seconds, or an interval of the past.

import { option, setOptions } from "../address.js";
import { field, input, openForm } from "../dialog.js";
import { button, html, press, set, write } from "../dom.js";
import { duration, fieldTime, moment, seconds } from "../times.js";

const [HOUR, DAY] = [3600, 86400];
const LENGTHS = [60, 300, 900, HOUR, 4 * HOUR, DAY, 7 * DAY, 30 * DAY, 90 * DAY];

function positive(name) {
  const value = Number(option(name));
  return value > 0 && value < 1e11 ? value : null;
}

/** `now()` is the service's time, or the simulated plant's. */
export function rangePicker({ period, batch }, now, onChange) {
  const atLeast = (steps) => LENGTHS.find((each) => each >= steps * period) ?? LENGTHS.at(-1);
  const usual = atLeast(batch === "none" ? 500 : 5000);
  let [length, end] = [positive("last") ?? usual, positive("end")];
  let liveLength = end ? usual : length;

  function choose(newLength, newEnd) {
    [length, end] = [Math.max(Math.round(newLength), Math.ceil(5 * period)), newEnd && Math.round(newEnd)];
    if (!end) liveLength = length;
    setOptions({ last: length, end });
    draw();
    onChange();
  }

  const pastOrLive = (time) => (time < now() ? time : null);

  function bounds() {
    const to = end ?? now();
    return { from: to - length, to, live: end === null };
  }

  function askForDates() {
    const time = (name) => input(name, { type: "datetime-local", step: 1, required: true, value: fieldTime(bounds()[name]) });
    openForm({
      title: "Time range",
      fields: [field("From", time("from")), field("To", time("to"))],
      verb: "Show",
      guarded: false,
      submit(values) {
        const [from, to] = [seconds(values.from), Math.min(seconds(values.to), now())];
        if (!(from < to)) throw new Error("the range must start before it ends, and in the past");
        choose(to - from, pastOrLive(to));
      },
    });
  }

  const lengths = LENGTHS.filter((each) => each >= atLeast(50)).slice(0, 6);
  const presets = lengths.map((each) => button(duration(each), () => choose(each, null)));
  const shift = (text, name, sign) => button([text, { "aria-label": name, title: name }], () => choose(length, pastOrLive(bounds().to + (sign * length) / 2)));
  const [earlier, later] = [shift("‹", "Earlier", -1), shift("›", "Later", 1)];
  const dates = html("span");
  const past = html("p.past", dates, button("Back to live", () => choose(liveLength, null)));

  function draw() {
    presets.forEach((each, index) => press(each, !end && lengths[index] === length));
    set(later, { disabled: !end });
    past.hidden = !end;
    write(dates, end ? `These trends show the past: ${moment(end - length)} to ${moment(end)}.` : "");
  }

  draw();
  return {
    controls: [
      html("div.segments", { role: "group", "aria-label": "Time range" }, presets),
      html("div.segments", earlier, button("Dates…", askForDates), later),
    ],
    past,
    bounds,
    // What is drawn is past, though it may be later than `now()`: the trends and the numbers are fetched apart.
    zoom: (from, to) => choose(to - from, to),
  };
}

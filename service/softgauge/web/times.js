// Times are seconds since 1970, and are shown in the browser's time zone on a 24-hour clock.

import { ABSENT } from "./numbers.js";

const two = (number) => String(number).padStart(2, "0");
export const SECONDS_IN = { d: 86400, h: 3600, min: 60, s: 1 };

export const seconds = (stamp) => (stamp == null ? null : Date.parse(stamp) / 1000);
export const stamp = (time) => new Date(time * 1000).toISOString();

export function day(time) {
  const date = new Date(time * 1000);
  return `${date.getFullYear()}-${two(date.getMonth() + 1)}-${two(date.getDate())}`;
}

export const shortDay = (time) => new Date(time * 1000).toLocaleDateString("en-GB", { day: "numeric", month: "short" });

export function clock(time) {
  const date = new Date(time * 1000);
  return [date.getHours(), date.getMinutes(), date.getSeconds()].map(two).join(":");
}

export function moment(time) {
  return time == null ? ABSENT : `${day(time)} ${clock(time)}`;
}

/** The value of a `datetime-local` field; `seconds` reads it back. */
export function fieldTime(time) {
  return `${day(time)}T${clock(time)}`;
}

/** In at most two units, such as "2 h 5 min". */
export function duration(length) {
  if (length == null) return ABSENT;
  if (length < 9.95) return `${Number(length.toPrecision(2))} s`;
  const units = Object.entries(SECONDS_IN);
  const first = units.findIndex(([, size]) => Math.round(length) >= size);
  const finest = units[Math.min(first + 1, units.length - 1)][1];
  let rest = Math.round(length / finest) * finest;
  const parts = [];
  for (const [name, size] of units) {
    if (rest >= size) parts.push(`${Math.floor(rest / size)} ${name}`);
    rest %= size;
  }
  return parts.join(" ");
}

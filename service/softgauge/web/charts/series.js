// From the service's history to what a chart draws.

export const BAND_SDS = 2;

/**
 * Columns of one estimate or signal. The line breaks at bad values, and where steps over `gap` are missing.
 * Where the system clock was set back, times occur twice, and the later steps take the place of the earlier.
 */
export function toSeries(x, { value, sd, quality }, gap) {
  const series = { x: [], value: [], sd: [], quality: [] };
  const add = (...point) => Object.values(series).forEach((column, index) => column.push(point[index]));
  x.forEach((at, index) => {
    while (at <= series.x.at(-1)) Object.values(series).forEach((column) => column.pop());
    if (at - series.x.at(-1) > gap) add(series.x.at(-1) + gap / 3, null, null, "missing");
    add(at, quality[index] === "bad" ? null : value[index], sd?.[index] ?? null, quality[index]);
  });
  return series;
}

/** The upper (`side` 1) or lower (-1) end of a value's band, which stops at the variable's bounds. */
export function bandEnd(value, sd, side, [low, high] = [-Infinity, Infinity]) {
  return Math.min(Math.max(value + side * BAND_SDS * (sd ?? 0), Math.min(low, value)), Math.max(high, value));
}

export function bandEdge({ value, sd }, side, bounds) {
  return value.map((each, index) => (each === null || sd[index] === null ? null : bandEnd(each, sd[index], side, bounds)));
}

/** Intervals that are not good, as `{quality, from, to}`. */
export function doubtfulIntervals({ x, quality }) {
  const intervals = [];
  quality.forEach((each, index) => {
    if (each === "good" || each === "missing") return;
    if (each !== quality[index - 1]) intervals.push({ quality: each, from: x[index] });
    intervals.at(-1).to = x[index + 1] ?? x[index];
  });
  return intervals;
}

/** Room for the values, `others` and the usual band. The wide band after a start may run off the chart. */
export function valueRange({ value, sd }, others, bounds) {
  const sds = sd.filter((each) => each !== null).sort((a, b) => a - b);
  const widest = Math.max(1.5 * (sds[sds.length >> 1] ?? 0), sd.at(-1) ?? 0);
  const ends = (each, index) => [-1, 1].map((side) => bandEnd(each, Math.min(sd[index] ?? 0, widest), side, bounds));
  const all = value.flatMap((each, index) => (each === null ? [] : ends(each, index)));
  all.push(...others.filter((each) => each != null));
  if (!all.length) return null;
  const [low, high] = [Math.min(...all), Math.max(...all)];
  const room = Math.max(0.12 * (high - low), 1e-4 * Math.abs(high)) || 1;
  return [low - room, high + room];
}

// Numbers and units as people read them. A value shows no more digits than its sd supports.

export const ABSENT = "—";
const RAISED = { "-": "⁻", ...[..."⁰¹²³⁴⁵⁶⁷⁸⁹"] };
const SYMBOLS = { degC: "°C", degF: "°F", percent: "%" };
const MOST_DIGITS = 7;

const raised = (power) => [...String(power)].map((each) => RAISED[each]).join("");
const decade = (value) => Number(value.toExponential(9).split("e")[1]);

export function unitText(unit) {
  if (unit === "1") return "";
  return unit
    .replace(/degC|degF|percent/g, (word) => SYMBOLS[word])
    .replace(/^1\/([A-Za-z]+)$/, "$1^-1")
    .replace(/(?:\^|\*\*)(-?\d+)(?![\d.])/g, (_, power) => raised(power))
    .replace(/ *\/ */g, "/")
    .replace(/ *\* *| +/g, "·");
}

export function withUnit(text, unit) {
  return text === ABSENT ? text : `${text} ${unitText(unit)}`.trim();
}

/** The power of ten to write numbers of this size with; 0 for those that read well without. */
function powerFor(size) {
  return size >= 1e7 || (size > 0 && size < 1e-4) ? decade(size) : 0;
}

/** `place` is the decade of the last digit. */
function written(value, place, power) {
  const size = place > 0 ? Math.round(Math.abs(value) / 10 ** place) * 10 ** place : Math.abs(value);
  const digits = (size / 10 ** power).toFixed(Math.min(Math.max(power - place, 0), 20));
  const grouped = digits.replace(/^\d{5,}/, (whole) => whole.replace(/\B(?=(\d{3})+$)/g, "\u202f"));
  if (Number(digits) === 0) return grouped;
  return `${value < 0 ? "−" : ""}${grouped}${power ? `×10${raised(power)}` : ""}`;
}

/** For a value with no sd: a few thousand steps over its span, or else five digits. */
export function plain(value, span = null) {
  if (value == null) return ABSENT;
  const width = span ? span[1] - span[0] : 0;
  const size = Math.max(Math.abs(value), width);
  const mayBeCount = !span || (span[0] === 0 && span[1] === 1); // or a flag
  if (mayBeCount && Number.isInteger(value) && size < 1e7) return written(value, 0, 0);
  const place = width ? decade(width) - 3 - (leading(width) < 3) : decade(size) - 4;
  return written(value, Math.max(place, decade(size) - MOST_DIGITS + 1), powerFor(size));
}

function leading(value) {
  return value / 10 ** decade(value);
}

/** For a value that somebody typed: its own digits, with no zeros added. */
export function exact(value) {
  if (value == null) return ABSENT;
  const [digits, power] = Number(value.toPrecision(MOST_DIGITS)).toExponential().split("e");
  return written(value, Number(power) - (digits.split(".")[1] ?? "").length, powerFor(Math.abs(value)));
}

/** For an error or a change: to the place that gives `size` two digits, or three if it starts with a 1. */
export function rounded(value, size = Math.abs(value)) {
  if (!value) return value === 0 ? "0" : ABSENT;
  return written(value, decade(size) - 1 - (leading(size) < 2), powerFor(size));
}

export function signed(value, size) {
  const text = rounded(value, size);
  return value > 0 && /[1-9]/.test(text) ? `+${text}` : text;
}

/** The texts of a value and its sd. The sd has two digits up to 3.5 and one above, and the value ends with it. */
export function measured(value, sd, span = null) {
  if (value == null || !(sd > 0)) return { value: plain(value, span), sd: "" };
  const size = Math.max(Math.abs(value), sd);
  const place = Math.max(decade(sd) - (leading(sd) < 3.55), decade(size) - MOST_DIGITS + 1);
  const power = powerFor(size);
  return { value: written(value, place, power), sd: written(Math.max(sd, 10 ** place), place, power) };
}

/** Labels for evenly spaced ticks, all with the same digits. */
export function tickTexts(ticks, step) {
  const place = decade(step) - !Number.isInteger(Number(leading(step).toFixed(6)));
  const power = powerFor(Math.max(...ticks.map(Math.abs)));
  return ticks.map((tick) => written(tick, place, power));
}

/** Refuses a comma, which is a decimal sign to some and a separator of thousands to others. */
export function parseNumber(text, what) {
  const typed = text.trim().replace("−", "-");
  if (/^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(typed) && Number.isFinite(Number(typed))) return Number(typed);
  throw new Error(`${what} must be a number such as 12.5 or 4.7e9, with a point and no comma`);
}

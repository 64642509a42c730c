import { tickTexts } from "../numbers.js";

/** A linear scale over round numbers that hold `values`, drawn from `left` to `right`. */
export function scale(values, left, right) {
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const rough = (most - least || Math.abs(most) || 1) / 6;
  const step = [1, 2, 5, 10].map((each) => each * 10 ** Math.floor(Math.log10(rough))).find((each) => each >= rough * 0.999);
  const first = Math.floor(least / step + 1e-9);
  const count = Math.max(Math.ceil(most / step - 1e-9) - first, 1);
  const ticks = Array.from({ length: count + 1 }, (_, index) => (first + index) * step);
  const x = (value) => left + Math.min(Math.max((value / step - first) / count, 0), 1) * (right - left);
  return { x, ticks: tickTexts(ticks, step).map((text, index) => ({ text, x: x(ticks[index]) })) };
}

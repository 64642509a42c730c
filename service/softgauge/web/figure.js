import { html, set, write } from "./dom.js";
import { measured, unitText } from "./numbers.js";

/** The value of an estimate or a signal, or null if it must not be used. */
export const usable = (reading) => (reading && reading.quality !== "bad" ? reading.value : null);

export function readingTexts(reading, span) {
  const { value, sd } = measured(usable(reading), reading.sd, span);
  return { value, sd: sd && `± ${sd}`, unit: unitText(reading.unit) };
}

/** A live number with its sd and unit. It is struck through with the rest when the page is not live. */
export function figure(size, span = null) {
  const [value, sd, unit] = ["value", "sd", "unit"].map((name) => html(`span.${name}`));
  const element = html(`span.figure.${size}`, value, " ", html("span.rest", sd, " ", unit));
  return {
    element,
    update(reading) {
      const texts = readingTexts(reading, span);
      write(value, texts.value);
      write(sd, texts.sd);
      write(unit, texts.unit);
      set(element, { "data-quality": reading.quality });
    },
  };
}

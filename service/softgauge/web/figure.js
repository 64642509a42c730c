import { html, set, write } from "./dom.js";
import { measured, unitText } from "./numbers.js";

/** The value of an estimate or a signal, or null if it must not be used. */
export const usable = (reading) => (reading && reading.quality !== "bad" ? reading.value : null);

/** A live number with its sd and unit. Every one on the page is made here, and so greys with the rest. */
export function figure(size, span = null) {
  const [value, sd, unit] = ["value", "sd", "unit"].map((name) => html(`span.${name}`));
  const element = html(`span.figure.${size}`, value, " ", html("span.rest", sd, " ", unit));
  return {
    element,
    update(reading) {
      const texts = measured(usable(reading), reading.sd, span);
      write(value, texts.value);
      write(sd, texts.sd && `± ${texts.sd}`);
      write(unit, unitText(reading.unit));
      set(element, { "data-quality": reading.quality });
    },
  };
}

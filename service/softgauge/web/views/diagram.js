// The model's drawing of the process, with live values. The service has reduced it to shapes and text.

import { legend } from "../charts/chart.js";
import { card, html, set, svg, write } from "../dom.js";
import { readingTexts } from "../figure.js";
import { condition, icon, label, WORDS } from "../quality.js";
import { named } from "../units.js";

const MARK_WIDTHS = { uncertain: 84, bad: 50 };
const MARK_HEIGHT = 17;
const BOX_PADDING = 9;
const MOST_SQUEEZE = 1.5;

const build = (node) => (typeof node === "string" ? node : svg(node.tag, node.attributes, node.children.map(build)));

/** The word and shape of a quality, with its right end at the origin. */
function qualityMark(state) {
  const width = MARK_WIDTHS[state];
  const shape = icon(state);
  set(shape, { x: 5 - width, y: -6, width: 12, height: 12 });
  return [
    svg("rect", { x: -width, y: -MARK_HEIGHT / 2, width, height: MARK_HEIGHT, rx: MARK_HEIGHT / 2 }),
    shape,
    svg("text", { x: 20 - width, y: 4 }, WORDS[state]),
  ];
}

/** Digits and units vary in length, so a text that is a little too long for its box is narrowed. */
function fit(text, box) {
  set(text, { textLength: null });
  const room = box.getBBox().width - 2 * BOX_PADDING;
  const excess = text.getComputedTextLength() / room;
  if (excess > 1 && excess < MOST_SQUEEZE) set(text, { textLength: room, lengthAdjust: "spacingAndGlyphs" });
}

/** A marked text, or a group whose last text takes the value and whose first rectangle shows the quality. */
function liveValue(element, quantity, group) {
  const text = element.matches("text") ? element : [...element.querySelectorAll("text")].at(-1);
  const box = element.querySelector("rect");
  const [value, rest, tip, mark] = [svg("tspan.value"), svg("tspan.rest"), svg("title"), svg("g.quality-mark")];
  text.replaceChildren(value, rest);
  text.classList.add("live");
  box?.classList.add("value-box");
  element.prepend(tip);
  text.after(mark);

  function showQuality(state) {
    if (element.dataset.state !== state) mark.replaceChildren(...(state in MARK_WIDTHS ? qualityMark(state) : []));
    set(element, { "data-state": state });
    set(mark, { "data-state": state });
    if (!mark.firstChild) return;
    const anchor = box ?? text;
    const { x, y, width } = anchor.getBBox();
    const corner = box ? `${x + width - 4} ${y - 2}` : `${x + width} ${y - MARK_HEIGHT / 2}`;
    set(mark, { transform: `${anchor.getAttribute("transform") ?? ""} translate(${corner})` });
  }

  return (sensor) => {
    const reading = sensor[group][quantity.name];
    const texts = readingTexts(reading, quantity.span);
    const state = group === "signals" ? reading.quality : condition({ ...sensor, quality: reading.quality });
    write(value, texts.value);
    write(rest, ` ${texts.sd} ${texts.unit}`);
    write(tip, [`${label(quantity)} (${quantity.name})`, state !== "good" && WORDS[state], reading.reason].filter(Boolean).join(" · "));
    showQuality(state);
    if (box) fit(text, box);
  };
}

export function diagram({ model }) {
  const drawing = build(model.diagram);
  const updates = [];
  for (const [mark, quantities, group] of [["signal", model.signals, "signals"], ["estimate", model.variables, "estimates"]]) {
    for (const element of drawing.querySelectorAll(`[data-${mark}]`)) {
      const quantity = named(quantities, element.dataset[mark]);
      if (quantity) updates.push(liveValue(element, quantity, group));
      else element.remove(); // it is not wired, or this estimator does not publish it
    }
  }
  // Fixed colours were chosen for white paper, so only a drawing in `currentColor` follows the theme.
  const followsTheme = JSON.stringify(model.diagram).includes("currentColor");
  const sheet = html("div.diagram", { "data-sheet": followsTheme ? "themed" : "white", tabindex: 0 }, drawing);
  const keys = drawing.querySelector("[data-estimate] .diagram-tint") && legend(["measured", "estimated"]);
  return { element: card("Process", sheet, keys), update: (sensor) => updates.forEach((update) => update(sensor)) };
}

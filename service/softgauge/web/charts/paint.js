// What is drawn on a chart's canvas besides the line and its band.

import { doubtfulIntervals } from "./series.js";

export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

/** Calls `draw(context, x, y)` clipped to the plot, in CSS pixels. */
function onPlot(plot, draw) {
  const { ctx: context, bbox } = plot;
  const ratio = devicePixelRatio;
  context.save();
  context.beginPath();
  context.rect(bbox.left, bbox.top - 6 * ratio, bbox.width + 6 * ratio, bbox.height + 6 * ratio);
  context.clip();
  context.setTransform(ratio, 0, 0, ratio, bbox.left, bbox.top);
  draw(context, (value) => plot.valToPos(value, "x"), (value) => plot.valToPos(value, "y"), bbox.height / ratio);
  context.restore();
}

/** Uncertain intervals are tinted under a bar. Those with no value, idle ones among them, are hatched. */
export function paintQuality(plot, series) {
  onPlot(plot, (context, x, _, height) => {
    for (const { quality, from, to } of doubtfulIntervals(series)) {
      const [left, width] = [x(from), Math.max(x(to) - x(from), 2)];
      context.save();
      context.beginPath();
      context.rect(left, 0, width, height);
      context.clip();
      context.fillStyle = context.strokeStyle = colour(quality === "bad" ? "formula" : "uncertain-line");
      context.fillRect(left, 0, width, 3);
      context.globalAlpha = quality === "bad" ? 0.04 : 0.1;
      context.fill();
      if (quality === "bad") {
        context.beginPath();
        for (let at = left - height; at < left + width; at += 9) {
          context.moveTo(at, height);
          context.lineTo(at + height, 0);
        }
        Object.assign(context, { globalAlpha: 0.4, lineWidth: 1 });
        context.stroke();
      }
      context.restore();
    }
  });
}

const DASHES = { truth: [6, 4], formula: [1, 5] };

/** Each line is `{kind, x, value}`. */
export function paintLines(plot, lines) {
  onPlot(plot, (context, x, y) => {
    for (const line of lines) {
      context.beginPath();
      line.value.forEach((value, index) => {
        if (value !== null) context[line.value[index - 1] == null ? "moveTo" : "lineTo"](x(line.x[index]), y(value));
      });
      const dotted = line.kind === "formula";
      Object.assign(context, { strokeStyle: colour(line.kind), lineWidth: dotted ? 2 : 1.3, lineCap: dotted ? "round" : "butt" });
      context.setLineDash(DASHES[line.kind]);
      context.stroke();
    }
  });
}

const DIAMOND = [[0, -1], [1, 0], [0, 1], [-1, 0]];
const TRIANGLE = [[0, -1.1], [1.1, 0.8], [-1.1, 0.8]];

/** Each mark is a diamond `{x, value, hollow}`, or if `flagged` a triangle. It may have a whisker of `reach`, and a `text`. */
export function paintMarks(plot, marks) {
  onPlot(plot, (context, x, y, height) => {
    context.setLineDash([]);
    for (const mark of marks) {
      const [across, up, size] = [x(mark.x), Math.min(Math.max(y(mark.value), 0), height - 7), marks.length > 20 ? 4 : 6];
      const ink = colour(mark.flagged ? "uncertain-line" : "ink");
      Object.assign(context, { strokeStyle: ink, fillStyle: ink, lineWidth: 1.5 });
      if (mark.text) {
        Object.assign(context, { font: `12px ${colour("font")}`, textAlign: "center", textBaseline: "top" });
        context.fillText(mark.text, across, up + 2 * size);
      }
      context.beginPath();
      context.moveTo(across, y(mark.value - (mark.reach ?? 0)));
      context.lineTo(across, y(mark.value + (mark.reach ?? 0)));
      context.stroke();
      context.beginPath();
      for (const [dx, dy] of mark.flagged ? TRIANGLE : DIAMOND) context.lineTo(across + dx * size, up + dy * size);
      context.closePath();
      if (mark.hollow) context.fillStyle = colour("card");
      context.fill();
      context.stroke();
    }
  });
}

// A line with its band, on uPlot.

import { html, write } from "../dom.js";
import { measured, tickTexts, withUnit } from "../numbers.js";
import { clock, moment, shortDay } from "../times.js";
import uPlot from "../vendor/uplot/uPlot.esm.js";
import { colour, paintLines, paintMarks, paintQuality } from "./paint.js";
import { bandEdge, valueRange } from "./series.js";

const EMPTY = { x: [], value: [], sd: [], quality: [] };
const ARROWS = { ArrowLeft: -1, ArrowRight: 1 };

function timeTick(time, step) {
  if (step >= 86400 || clock(time) === "00:00:00") return shortDay(time);
  return clock(time).slice(0, step < 60 ? 8 : 5);
}

const TIME_AXIS = { isTime: true, tick: timeTick, text: moment };

function axis(more) {
  const grid = { stroke: () => colour("grid"), width: 1 };
  return { stroke: () => colour("muted"), font: `12px ${colour("font")}`, grid, ticks: { show: false }, ...more };
}

/**
 * `across` describes the x axis, which by default is time. `onZoom(from, to)` allows dragging over a range.
 * `describe(index)` gives the text for a point under the cursor. `draw` takes `{series, from, to, lines, marks}`.
 */
export function chart({ title, unit, span, bounds, across = TIME_AXIS, onZoom, describe }) {
  let shown = { series: EMPTY, from: 0, to: 1, lines: [], marks: [], range: null };
  const tip = html("div.tip", { role: "status" });
  const blank = html("div.blank", { hidden: true }, "No values in this range");
  const element = html("div.chart", { tabindex: 0, role: "group", "aria-label": `Trend of ${title}`, onkeydown, onblur }, tip, blank);
  const edge = { stroke: "transparent", width: 0, points: { show: false } };
  const options = {
    width: 300,
    height: 150,
    padding: [10, 18, 0, 0],
    legend: { show: false },
    cursor: { y: false, points: { show: false }, drag: { x: Boolean(onZoom), setScale: false, dist: 8 }, bind: { dblclick: () => null } },
    scales: {
      x: { time: across.isTime, range: () => [shown.from, shown.to] },
      y: { range: () => shown.range ?? [0, 1] },
    },
    axes: [
      axis({ size: 28, space: 76, ...(across.steps && { incrs: across.steps }), values: (_, ticks, _a, _s, step) => ticks.map((each) => across.tick(each, step)) }),
      axis({
        space: (_, _axis, _low, _high, height) => (height < 200 ? 23 : 38),
        values: (_, ticks, _a, _s, step) => (shown.range ? tickTexts(ticks, step) : ticks.map(() => "")),
        size: (_, texts) => 14 + 7.4 * Math.max(4, ...(texts ?? []).map((each) => each.length)),
      }),
    ],
    series: [{}, edge, { ...edge }, { stroke: () => colour("line"), width: 1.6, points: { show: false } }],
    bands: [{ series: [1, 2], fill: () => colour("band") }],
    hooks: {
      drawClear: [(plot) => paintQuality(plot, shown.series)],
      draw: [(plot) => paintLines(plot, shown.lines), (plot) => paintMarks(plot, shown.marks)],
      setCursor: [({ cursor }) => write(tip, cursor.left >= 0 && cursor.idx != null && cursor.idx < shown.series.x.length ? (describe ?? describeValue)(cursor.idx) : "")],
      setSelect: [zoom],
    },
  };
  const plot = new uPlot(options, [[], [], [], []], element);

  function describeValue(index) {
    const { x, value, sd, quality } = shown.series;
    const texts = measured(value[index], sd[index], span);
    const number = withUnit(texts.sd ? `${texts.value} ± ${texts.sd}` : texts.value, unit);
    return [across.text(x[index]), number, quality[index] !== "good" && quality[index]].filter(Boolean).join(" · ");
  }

  function zoom({ select: { left, width } }) {
    if (width > 0) onZoom(plot.posToVal(left, "x"), plot.posToVal(left + width, "x"));
    plot.setSelect({ left: 0, width: 0 }, false);
  }

  function onkeydown(event) {
    if (!ARROWS[event.key] || event.altKey) return;
    event.preventDefault();
    const width = plot.over.clientWidth;
    const left = plot.cursor.left < 0 ? width : plot.cursor.left + (ARROWS[event.key] * width) / 50;
    plot.setCursor({ left: Math.min(Math.max(left, 0), width), top: 0 });
  }

  function onblur() {
    plot.setCursor({ left: -10, top: -10 });
  }

  const repaint = () => plot.redraw(false);
  const resizer = new ResizeObserver(() => {
    if (element.clientWidth) plot.setSize({ width: element.clientWidth, height: element.clientHeight });
  });
  resizer.observe(element);
  addEventListener("themechange", repaint);

  return {
    element,
    draw({ series = EMPTY, from, to, lines = [], marks = [] }) {
      // A held sample may be far off, so it sits at the edge and leaves the scale alone.
      const others = [...lines.flatMap((each) => each.value), ...marks.filter((each) => !each.offScale).map((each) => each.value)];
      shown = { series, from, to, lines, marks, range: valueRange(series, others, bounds) };
      blank.hidden = shown.range !== null;
      plot.setData([series.x, bandEdge(series, 1, bounds), bandEdge(series, -1, bounds), series.value]);
    },
    close() {
      resizer.disconnect();
      removeEventListener("themechange", repaint);
      plot.destroy();
    },
  };
}

const KEYS = {
  line: "Estimate",
  band: "± 2 sd",
  sample: "Lab sample",
  truth: "Simulated truth",
  formula: "Formula alone",
  uncertain: "Uncertain",
  bad: "No value",
  error: "Error",
  outside: "Outside the band",
  held: "Held",
  errorBand: "95 % band",
  measured: "Measured",
  estimated: "Estimated",
};

export function legend(kinds) {
  return html("ul.legend", kinds.map((kind) => html("li", html(`i.key-${kind}`), KEYS[kind])));
}

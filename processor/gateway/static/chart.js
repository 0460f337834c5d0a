// A small line chart in SVG.
import { day, minute, number } from "./format.js";

const WIDTH = 340;
const HEIGHT = 170;
const PLOT = { left: 48, right: WIDTH - 8, top: 8, bottom: HEIGHT - 22 };
const DAY_MS = 86_400_000;

function shape(name, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) {
    element.setAttribute(key, value);
  }
  element.textContent = text;
  return element;
}

function linearTicks(highest) {
  const top = highest || 1;
  const rough = top / 4;
  const power = 10 ** Math.floor(Math.log10(rough));
  const round = [1, 2, 5, 10].find((factor) => factor * power >= rough) * power;
  const step = Number.isInteger(highest) ? Math.max(round, 1) : round;
  return Array.from({ length: Math.ceil(top / step) + 1 }, (_, place) => Number((place * step).toPrecision(6)));
}

function powerTicks(lowest, highest) {
  const first = Math.floor(Math.log10(lowest));
  const span = Math.max(1, Math.ceil(Math.log10(highest)) - first);
  const step = Math.ceil(span / 4);
  return Array.from({ length: Math.ceil(span / step) + 1 }, (_, place) => Number(`1e${first + place * step}`));
}

// A function that maps the values from `first` to `last` onto the pixels from `start` to `end`.
function linearScale({ first, last, start, end }) {
  return (value) => start + ((value - first) / (last - first || 1)) * (end - start);
}

// The events' times if they all have one, and otherwise the order of the records.
function horizontalAxis(points) {
  const timed = points.every((point) => point.time !== null) && points.at(-1).time > points[0].time;
  const along = (point) => (timed ? point.time : point.seq);
  const first = Math.min(...points.map(along));
  const last = Math.max(...points.map(along));
  const timeLabel = last - first > 2 * DAY_MS ? day : minute;
  const label = timed ? timeLabel : (seq) => `record ${number(seq)}`;
  const toPixels = linearScale({ first, last, start: PLOT.left, end: PLOT.right });
  return { along, x: (point) => toPixels(along(point)), firstLabel: label(first), lastLabel: label(last) };
}

function verticalAxis(values, logarithmic) {
  const highest = Math.max(...values);
  const ticks = logarithmic ? powerTicks(Math.min(...values), highest) : linearTicks(highest);
  const scale = logarithmic ? Math.log10 : (value) => value;
  const toPixels = linearScale({
    first: scale(ticks[0]),
    last: scale(ticks.at(-1)),
    start: PLOT.bottom,
    end: PLOT.top,
  });
  return { ticks, y: (value) => toPixels(scale(value)) };
}

// Draws `field` of each point. Returns null if no point has it.
export function chart(allPoints, { field, logarithmic = false }) {
  const points = allPoints.filter((point) => point[field] !== null && (!logarithmic || point[field] > 1e-300));
  if (!points.length) {
    return null;
  }
  const { along, x, firstLabel, lastLabel } = horizontalAxis(points);
  points.sort((a, b) => along(a) - along(b) || a.seq - b.seq);
  const values = points.map((point) => point[field]);
  const { ticks, y } = verticalAxis(values, logarithmic);
  const svg = shape("svg", {
    viewBox: `0 0 ${WIDTH} ${HEIGHT}`,
    role: "img",
    "aria-label": `${field}, now ${number(values.at(-1))}`,
  });
  for (const tick of ticks) {
    svg.append(shape("line", { x1: PLOT.left, x2: PLOT.right, y1: y(tick), y2: y(tick) }));
    svg.append(shape("text", { x: PLOT.left - 6, y: y(tick) + 4, "text-anchor": "end" }, number(tick)));
  }
  svg.append(shape("text", { x: PLOT.left, y: HEIGHT - 4 }, firstLabel));
  svg.append(shape("text", { x: PLOT.right, y: HEIGHT - 4, "text-anchor": "end" }, lastLabel));
  const corners = points.map((point) => `${x(point).toFixed(1)},${y(point[field]).toFixed(1)}`);
  svg.append(shape("polyline", { points: corners.join(" ") }));
  svg.append(shape("circle", { cx: x(points.at(-1)), cy: y(values.at(-1)), r: 2.5 }));
  return svg;
}

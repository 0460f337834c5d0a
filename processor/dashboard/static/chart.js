// A small line chart in SVG.
const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [340, 170, 48, 8, 8, 22];

export function number(value) {
  if (value === null || value === undefined) return "–";
  if (Number.isInteger(value)) return value.toLocaleString("en-US");
  return Math.abs(value) < 1e-4 ? value.toExponential(1) : String(Number(value.toPrecision(3)));
}

export const day = (time) => new Date(time).toISOString().slice(0, 10);
export const minute = (time) => (time === null ? "–" : new Date(time).toISOString().slice(0, 16).replace("T", " "));

function shape(name, attributes, text = "") {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  element.textContent = text;
  return element;
}

function linearTicks(highest) {
  const rough = (highest || 1) / 4, power = 10 ** Math.floor(Math.log10(rough));
  const step = Math.max([1, 2, 5, 10].find((factor) => factor * power >= rough) * power, Number.isInteger(highest) ? 1 : 0);
  return Array.from({ length: Math.ceil((highest || 1) / step) + 1 }, (_, place) => Number((place * step).toPrecision(6)));
}

function powerTicks(lowest, highest) {
  const first = Math.floor(Math.log10(lowest)), span = Math.max(1, Math.ceil(Math.log10(highest)) - first);
  const step = Math.ceil(span / 4);
  return Array.from({ length: Math.ceil(span / step) + 1 }, (_, place) => Number(`1e${first + place * step}`));
}

// Draws `field` against the events' times if they all have one, and otherwise against the order of the records.
export function chart(allPoints, field, logarithmic = false) {
  const points = allPoints.filter((point) => point[field] !== null && (!logarithmic || point[field] > 1e-300));
  if (!points.length) return null;
  const timed = points.every((point) => point.time !== null) && points.at(-1).time > points[0].time;
  const along = (point) => (timed ? point.time : point.seq);
  points.sort((a, b) => along(a) - along(b) || a.seq - b.seq);
  const values = points.map((point) => point[field]), scale = logarithmic ? Math.log10 : (value) => value;
  const ticks = logarithmic ? powerTicks(Math.min(...values), Math.max(...values)) : linearTicks(Math.max(...values));
  const [first, last, low, high] = [along(points[0]), along(points.at(-1)), scale(ticks[0]), scale(ticks.at(-1))];
  const x = (point) => LEFT + ((along(point) - first) / (last - first || 1)) * (WIDTH - LEFT - RIGHT);
  const y = (value) => HEIGHT - BOTTOM - ((scale(value) - low) / (high - low || 1)) * (HEIGHT - TOP - BOTTOM);
  const svg = shape("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `${field}, now ${number(values.at(-1))}` });
  for (const tick of ticks) {
    svg.append(shape("line", { x1: LEFT, x2: WIDTH - RIGHT, y1: y(tick), y2: y(tick) }));
    svg.append(shape("text", { x: LEFT - 6, y: y(tick) + 4, "text-anchor": "end" }, number(tick)));
  }
  const label = (value) => (!timed ? `record ${number(value)}` : last - first > 2 * 864e5 ? day(value) : minute(value));
  svg.append(shape("text", { x: LEFT, y: HEIGHT - 4 }, label(first)));
  svg.append(shape("text", { x: WIDTH - RIGHT, y: HEIGHT - 4, "text-anchor": "end" }, label(last)));
  svg.append(shape("polyline", { points: points.map((point) => `${x(point).toFixed(1)},${y(point[field]).toFixed(1)}`).join(" ") }));
  svg.append(shape("circle", { cx: x(points.at(-1)), cy: y(values.at(-1)), r: 2.5 }));
  return svg;
}

// Draws each canvas from its data-plot, with Chart.js.
const ROW_PIXELS = 34;
const AXIS_PIXELS = 76;
const ROOM_BEYOND_A_MARGIN = 1.25;
const MARKS = {
  wins: { colour: "good", shape: "rectRot" },
  safe: { colour: "good", shape: "rectRot" },
  better: { colour: "good", shape: "circle" },
  "within the margin": { colour: "good", shape: "circle" },
  "not shown safe": { colour: "warn", shape: "rect" },
  "also better": { colour: "good", shape: "circle" },
  "held back": { colour: "warn", shape: "rect" },
  "blocks the win": { colour: "warn", shape: "rect" },
  worse: { colour: "bad", shape: "triangle" },
};
const USUAL_MARK = { colour: "quiet", shape: "circle" };
// In the order in which they cover each other.
const BOUNDARIES = {
  harm: { label: "does harm", colour: "bad", fill: "start", borderDash: [] },
  wins: { label: "wins", colour: "good", fill: "end", borderDash: [] },
  safe: { label: "within the margin", colour: "good", fill: "end", borderDash: [] },
  futile: { label: "unlikely to win", colour: "warn", fill: "start", borderDash: [6, 4] },
};
const VARIANT_COLOURS = ["link", "ink", "quiet"];
const VARIANT_SHAPES = ["circle", "rect", "triangle", "rectRot", "crossRot", "star"];
const LEAST_Z_SHOWN = 6;
const MOST_POINTS_MARKED = 40;
const SPAN_THAT_NEEDS_NO_HOURS_MS = 5 * 86_400_000;

function colour(name) {
  return getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);
}

function figure(value) {
  const notation = value && Math.abs(value) < 1e-6 ? "scientific" : "standard";
  return value.toLocaleString("en", { maximumSignificantDigits: 4, notation });
}

// The line of no effect, and the good side in shade and in words.
function sides(goodSign) {
  return {
    id: "sides",
    beforeDraw({ ctx, chartArea, scales }) {
      const zero = scales.x.getPixelForValue(0);
      ctx.save();
      if (goodSign) {
        const edge = goodSign > 0 ? chartArea.right : chartArea.left;
        ctx.fillStyle = colour("good-shade");
        ctx.fillRect(zero, chartArea.top, edge - zero, chartArea.height);
        ctx.fillStyle = colour("good");
        ctx.font = `600 12px ${Chart.defaults.font.family}`;
        ctx.textAlign = goodSign > 0 ? "right" : "left";
        ctx.fillText(goodSign > 0 ? "better →" : "← better", edge, chartArea.top - 6);
      }
      ctx.restore();
    },
    beforeDatasetsDraw({ ctx, chartArea, scales }) {
      ctx.fillStyle = colour("ink");
      ctx.fillRect(scales.x.getPixelForValue(0) - 0.75, chartArea.top, 1.5, chartArea.height);
    },
  };
}

// The worst effect that is allowed, and in shade what lies beyond it.
function margin(edge) {
  return {
    id: "margin",
    beforeDraw({ ctx, chartArea, scales }) {
      const at = scales.x.getPixelForValue(edge);
      ctx.save();
      ctx.fillStyle = colour("bad-shade");
      ctx.fillRect(at, chartArea.top, (edge > 0 ? chartArea.right : chartArea.left) - at, chartArea.height);
      ctx.fillStyle = colour("bad");
      ctx.fillRect(at - 1, chartArea.top, 2, chartArea.height);
      ctx.font = `600 12px ${Chart.defaults.font.family}`;
      ctx.textAlign = "center";
      ctx.fillText("margin", at, chartArea.top - 6);
      ctx.restore();
    },
  };
}

function effects({ rows, goodSign, edge, axis }) {
  const marks = rows.map((row) => MARKS[row.reading] ?? USUAL_MARK);
  const colours = marks.map((mark) => colour(mark.colour));
  const shown = [ROOM_BEYOND_A_MARGIN * edge, ...rows.flatMap((row) => [row.effect, ...(row.interval ?? [])])];
  const reach = 1.05 * Math.max(...shown.map(Math.abs)) || 1;
  const points = {
    type: "line",
    data: rows.map((row) => row.effect),
    showLine: false,
    pointStyle: marks.map((mark) => mark.shape),
    pointRadius: 7,
    pointBackgroundColor: colours,
    pointBorderColor: colours,
  };
  const intervals = { data: rows.map((row) => row.interval), backgroundColor: colours, barThickness: 3 };
  return {
    type: "bar",
    data: { labels: rows.map((row) => row.name), datasets: [points, intervals] },
    options: {
      indexAxis: "y",
      events: [],
      layout: { padding: { top: 20 } },
      scales: {
        x: {
          suggestedMin: -reach,
          suggestedMax: reach,
          title: { display: true, text: axis },
          ticks: { callback: figure, maxRotation: 0, maxTicksLimit: 9 },
        },
        y: { grid: { display: false }, ticks: { autoSkip: false, color: colour("ink") } },
      },
    },
    plugins: [sides(goodSign), ...(edge ? [margin(edge)] : [])],
  };
}

function line({ points, axis, across, isLogarithmic }) {
  const data = points.map(([x, y]) => ({ x, y }));
  const heights = points.map(([, y]) => y);
  // Over a narrow range, the ticks of a logarithmic axis overlap.
  const isWide = isLogarithmic && Math.max(...heights) > 3 * Math.min(...heights);
  return {
    type: "line",
    data: { datasets: [{ label: axis, data, borderColor: colour("link"), borderWidth: 2, pointRadius: 0 }] },
    options: {
      interaction: { intersect: false, mode: "index" },
      plugins: { tooltip: { displayColors: false, callbacks: { label: (item) => figure(item.parsed.y) } } },
      scales: {
        x: {
          type: "linear",
          min: 0,
          max: points.at(-1)[0],
          title: { display: true, text: across },
          ticks: { precision: 0, maxRotation: 0, maxTicksLimit: 6, includeBounds: false },
        },
        y: {
          type: isWide ? "logarithmic" : "linear",
          title: { display: true, text: axis },
          ticks: { callback: figure, maxTicksLimit: 6, ...(isLogarithmic ? {} : { precision: 0 }) },
        },
      },
    },
  };
}

function looks({ variants, lines, until }) {
  const xy = (points) => points.map(([x, y]) => ({ x, y }));
  const paths = variants.map(({ name, points }, place) => {
    const ink = colour(VARIANT_COLOURS[place % VARIANT_COLOURS.length]);
    const radius = points.length > MOST_POINTS_MARKED ? 0 : 3;
    return {
      label: name,
      data: xy(points),
      borderColor: ink,
      backgroundColor: ink,
      borderWidth: 2,
      pointStyle: VARIANT_SHAPES[place],
      pointRadius: points.map((_, look) => (look === points.length - 1 ? 6 : radius)),
      clip: false,
    };
  });
  const boundaries = Object.entries(BOUNDARIES)
    .filter(([name]) => lines[name]?.length)
    .map(([name, { colour: tone, ...style }]) => ({
      ...style,
      data: xy(lines[name]),
      borderColor: colour(tone),
      backgroundColor: colour(`${tone}-shade`),
      borderWidth: 1.5,
      pointRadius: 0,
      pointStyle: "rect",
    }));
  const evidence = variants.flatMap(({ points }) => points.map(([, z]) => z));
  return {
    type: "line",
    data: { datasets: [...paths, ...boundaries] },
    options: {
      events: [],
      layout: { padding: { right: 8 } },
      plugins: {
        filler: { drawTime: "beforeDraw" },
        legend: { display: true, position: "bottom", labels: { usePointStyle: true } },
      },
      scales: {
        x: {
          type: "linear",
          min: 0,
          max: until,
          title: { display: true, text: "Share of the planned size" },
          ticks: { callback: (value) => `${figure(value)}%`, maxRotation: 0, maxTicksLimit: 7, includeBounds: false },
        },
        y: {
          min: Math.min(-LEAST_Z_SHOWN, Math.floor(1.1 * Math.min(...evidence))),
          max: Math.max(LEAST_Z_SHOWN, Math.ceil(1.1 * Math.max(...evidence))),
          title: { display: true, text: "Evidence (z)" },
          ticks: { callback: figure, maxTicksLimit: 7, includeBounds: false },
          grid: { color: ({ tick }) => colour(tick?.value ? "line" : "edge") },
        },
      },
    },
  };
}

// Each point is a time, and the sum so far: as measured, as expected, and the ends of that one's interval.
function impact({ points }) {
  const path = (column, style) => ({
    data: points.map((point) => ({ x: point[0], y: point[column] })),
    stepped: true,
    borderWidth: 2,
    pointRadius: 0,
    pointStyle: "line",
    ...style,
  });
  const band = { borderWidth: 0, backgroundColor: colour("link-shade"), pointStyle: "rect" };
  const datasets = [path(1, { label: "measured", borderColor: colour("quiet"), borderDash: [6, 4] })];
  if (points[0][2] !== null) {
    datasets.push(path(2, { label: "expected", borderColor: colour("link") }));
    datasets.push(path(3, { ...band, label: "90% interval", fill: "+1" }), path(4, band));
  }
  const [first, last] = [points[0][0], points.at(-1)[0]];
  const dateLength = last - first < SPAN_THAT_NEEDS_NO_HOURS_MS ? 16 : 10;
  const date = (time) => new Date(time).toJSON()?.slice(0, dateLength).replace("T", " ");
  return {
    type: "line",
    data: { datasets },
    options: {
      events: [],
      plugins: {
        legend: { display: true, position: "bottom", labels: { usePointStyle: true, filter: ({ text }) => text } },
      },
      scales: {
        x: {
          type: "linear",
          min: first,
          max: last,
          title: { display: true, text: "Decided, in UTC" },
          ticks: { callback: date, maxRotation: 0, count: 5, align: "inner" },
        },
        y: {
          beginAtZero: true,
          title: { display: true, text: "Sum of the lifts" },
          ticks: { callback: (value) => `${figure(value)}%`, maxTicksLimit: 6 },
        },
      },
    },
  };
}

export function drawPlots(root) {
  for (const canvas of root.querySelectorAll("canvas")) {
    Object.assign(Chart.defaults, {
      animation: false,
      maintainAspectRatio: false,
      color: colour("quiet"),
      borderColor: colour("line"),
    });
    Chart.defaults.font.family = getComputedStyle(canvas).fontFamily;
    Chart.defaults.plugins.legend.display = false;
    const plot = JSON.parse(canvas.dataset.plot);
    if (plot.kind === "effects") {
      canvas.parentElement.style.height = `${AXIS_PIXELS + ROW_PIXELS * plot.rows.length}px`;
    }
    new Chart(canvas, ({ effects, looks, impact }[plot.kind] ?? line)(plot));
  }
}

export function removePlots(root) {
  for (const canvas of root.querySelectorAll("canvas")) {
    Chart.getChart(canvas)?.destroy();
  }
}

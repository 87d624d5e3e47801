// A job's charts. Plotly is large, so it is loaded only when a job is opened.

import { plural, precise } from "./format.js";

// Past this many unknowns, bars get too thin to tell apart and a line reads better.
const MOST_BARS = 60;
// An objective that falls by more than this factor hides its tail on a linear axis.
const LOG_SCALE_RATIO = 20;
// Past this ratio of its sides, an image with square pixels would be a sliver.
const WIDEST_SQUARE_PIXELS = 4;
// A history this short is marked row by row, so that a single row still shows.
const MOST_MARKERS = 20;
// In powers of ten: room for a marker, or the tolerance's line, at the end of an axis.
const LOG_MARGIN = 0.15;
// On a linear axis, what is a thousandth of the largest value is under a pixel from zero.
const WIDE_RATIO = 1e3;
// Points shrink once there are so many that they would hide each other.
const MOST_LARGE_POINTS = 150;
// Those of the report.
const COLOURS = ["#3b6fd8", "#d9730d", "#1e9468", "#c2408f", "#7e5bd0", "#b58900", "#1b9ab3", "#d2463c"];
const CONFIG = { displayModeBar: false, responsive: true, showTips: false };

let loading;

export function loadPlotly() {
  loading ??= new Promise((resolve, reject) => {
    const script = Object.assign(document.createElement("script"), { src: "static/plotly.min.js" });
    script.onload = resolve;
    script.onerror = () => {
      loading = undefined;
      script.remove();
      reject(new Error("The chart library didn't load."));
    };
    document.head.append(script);
  });
  return loading;
}

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

function draw(node, label, traces, { xaxis, yaxis, yaxis2, ...layout }) {
  const axis = {
    gridcolor: colour("line"),
    zerolinecolor: colour("line"),
    exponentformat: "e",
    automargin: true,
    ticklabelstandoff: 4,
    // On a touch screen, a drag must scroll the page.
    fixedrange: matchMedia("(pointer: coarse)").matches,
  };
  node.setAttribute("aria-label", label);
  return Plotly.react(
    node,
    [traces].flat().map((trace) => ({ marker: { color: colour("accent") }, line: { color: colour("accent") }, ...trace })),
    {
      margin: { l: 8, r: 8, t: 6, b: 8 },
      font: { family: "system-ui, sans-serif", size: 11, color: colour("muted") },
      paper_bgcolor: "rgba(0,0,0,0)",
      plot_bgcolor: "rgba(0,0,0,0)",
      uirevision: "kept", // The reader's zoom outlasts a refresh.
      xaxis: { ...axis, exponentformat: "SI", ...xaxis },
      yaxis: { ...axis, ...yaxis },
      ...(yaxis2 && { yaxis2: { ...axis, ...yaxis2 } }),
      ...layout,
    },
    CONFIG,
  );
}

// Plotly reads tags in its labels.
const asText = (text) => text.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);

function traceOf({ style, x, y, label, colour: index }, yaxis) {
  const color = COLOURS[index % COLOURS.length];
  const shared = { yaxis, name: asText(label), showlegend: Boolean(label) };
  if (style === "band") {
    const outline = { x: [...x, ...x.toReversed()], y: [...y[0], ...y[1].toReversed()] };
    return { ...shared, ...outline, mode: "none", fill: "toself", fillcolor: `${color}59`, hoverinfo: "skip" };
  }
  return {
    ...shared,
    x,
    y,
    mode: style === "line" ? "lines" : "markers",
    line: { color, width: 1.8 },
    marker: { color, size: x.length > MOST_LARGE_POINTS ? 3 : 6 },
    hovertemplate: "%{y:.6~g} at %{x:.6~g}<extra></extra>",
  };
}

function scaleOf(log, label, values) {
  const known = values.flat(Infinity).filter((value) => value > 0);
  const decades = Math.log10(known.reduce((a, b) => Math.max(a, b), 0) / known.reduce((a, b) => Math.min(a, b), Infinity));
  return {
    type: log ? "log" : "linear",
    title: { text: asText(label), standoff: 4 },
    exponentformat: "e",
    zeroline: false,
    dtick: log && decades > 1.5 ? Math.ceil(decades / 7) : undefined,
  };
}

// A chart, and perhaps a lower one with the same x axis.
export function drawFigure(node, { title, chart, below }) {
  const upright = ({ log_y, y_label, series }) => scaleOf(log_y, y_label, series.map(({ y }) => y));
  const across = chart.series.flatMap(({ x }) => x);
  const dashed = { color: colour("muted"), width: 1, dash: "dot" };
  const traces = [
    ...chart.series.map((series) => traceOf(series, "y")),
    ...(below?.series ?? []).map((series) => traceOf(series, "y2")),
  ];
  const labels = chart.series.map(({ label }) => label).filter(Boolean);
  return draw(node, [title, ...labels].join(", "), traces, {
    xaxis: {
      ...scaleOf(chart.log_x, chart.x_label, across),
      ...(chart.counts && across.every((x) => x < 12) && { dtick: 1 }),
      anchor: below ? "y2" : "y",
    },
    yaxis: { ...upright(chart), domain: [below ? 0.34 : 0, 1] },
    yaxis2: below && { ...upright(below), domain: [0, 0.27] },
    shapes: (below?.levels ?? []).map((y) => ({ type: "line", xref: "paper", yref: "y2", x0: 0, x1: 1, y0: y, y1: y, line: dashed })),
    showlegend: labels.length > 0,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
  });
}

// Whether all are positive, and a linear axis would hide a tenth of them or more.
function suitsLog(values) {
  const sorted = Float64Array.from(values).sort();
  return sorted[0] > 0 && WIDE_RATIO * sorted[Math.floor((sorted.length - 1) / 10)] < sorted.at(-1);
}

function drawHistory(node, history, field, counter, { log, level, fromZero }) {
  const y = history.map((row) => (log && !(row[field] > 0) ? null : row[field]));
  const known = y.filter((value) => value != null);
  const marks = level ? [...known, level] : known;
  const [low, high] = [Math.floor(Math.log10(Math.min(...marks))), Math.ceil(Math.log10(Math.max(...marks)))];
  // Whole powers of ten, and at least two of them, so that a flat line still has a scale.
  const logAxis = {
    type: "log",
    dtick: Math.max(1, Math.ceil((high - low) / 5)),
    range: [low - LOG_MARGIN, Math.max(high, low + 1) + LOG_MARGIN],
  };
  const plainAxis = { type: "linear", rangemode: fromZero ? "tozero" : "normal" };
  const unit = counter === "iteration" ? "iterations" : counter;
  const dashed = { color: colour("good"), width: 1, dash: "dash" };
  return draw(
    node,
    `${field.replace("_", " ")} against ${unit}: from ${precise(known[0])} to ${precise(known.at(-1))}`,
    {
      x: history.map((row) => row[counter]),
      y,
      mode: known.length > MOST_MARKERS ? "lines" : "lines+markers",
      connectgaps: true,
      hovertemplate: `%{y:.7~g} after %{x:,} ${unit}<extra></extra>`,
    },
    {
      xaxis: { title: { text: unit, standoff: 4 }, rangemode: "tozero" },
      yaxis: { ...(log && marks.length ? logAxis : plainAxis), visible: marks.length > 0 },
      annotations: known.length ? [] : [{ text: "not known yet", showarrow: false, xref: "paper", yref: "paper", x: 0.5, y: 0.5 }],
      shapes: level ? [{ type: "line", xref: "paper", x0: 0, x1: 1, y0: level, y1: level, line: dashed }] : [],
    },
  );
}

function drawSolution(node, shape, x) {
  const values = x.flat(Infinity);
  const [height, ...others] = shape.filter((side) => side > 1);
  if (!others.length) {
    const [few, log] = [values.length <= MOST_BARS, suitsLog(values)];
    const form = log ? "points on a log axis" : few ? "bars" : "a line";
    return draw(
      node,
      `${plural(values.length, "unknown")} as ${form}`,
      {
        y: values,
        ...(form === "bars" ? { type: "bar" } : { mode: log ? "markers" : "lines" }),
        hovertemplate: "x[%{x}] = %{y:.7~g}<extra></extra>",
      },
      {
        xaxis: { title: { text: "index", standoff: 4 }, showgrid: false, zeroline: !log, dtick: values.length < 12 ? 1 : undefined },
        yaxis: log ? scaleOf(log, "", values) : { type: "linear" },
      },
    );
  }
  const width = values.length / height;
  const square = Math.max(width / height, height / width) <= WIDEST_SQUARE_PIXELS;
  const plain = { showgrid: false, zeroline: false, constrain: "domain" };
  return draw(
    node,
    `${shape.join(" × ")} unknowns as an image`,
    {
      type: "heatmap",
      z: Array.from({ length: height }, (_, row) => values.slice(row * width, (row + 1) * width)),
      colorscale: "Viridis",
      colorbar: { thickness: 10, outlinewidth: 0 },
      hovertemplate: "x[%{y}, %{x}] = %{z:.7~g}<extra></extra>",
    },
    { xaxis: plain, yaxis: { ...plain, autorange: "reversed", scaleanchor: square ? "x" : undefined } },
  );
}

// With no `x`, a table shows the solution, and the run's own charts are cut down to two.
export async function drawCharts(parts, job, history, x) {
  const sampled = job.plan.estimator !== null;
  const counter = sampled ? "evaluations" : "iteration";
  const objectives = history.map((row) => row.objective).filter((value) => value != null);
  const least = Math.min(...objectives);
  const steep = least > 0 && Math.max(...objectives) > LOG_SCALE_RATIO * least;
  parts.charts.hidden = false;
  parts.charts.classList.toggle("exact", !sampled);
  parts.charts.classList.toggle("pair", !x);
  parts.solutionChart.parentElement.hidden = !x;
  parts.deltaChart.parentElement.hidden = parts.samplesChart.parentElement.hidden = !(sampled && x);
  await drawHistory(parts.objectiveChart, history, "objective", counter, { log: steep });
  if (x) await drawSolution(parts.solutionChart, job.shape, x);
  await drawHistory(parts.residualChart, history, "residual", counter, { log: true, level: job.options.tolerance });
  if (sampled && x) {
    await drawHistory(parts.deltaChart, history, "delta", counter, { log: true });
    await drawHistory(parts.samplesChart, history, "effective_samples", counter, { fromZero: true });
  }
}

export function removeCharts(parent) {
  for (const node of parent.querySelectorAll(".js-plotly-plot")) Plotly.purge(node);
}

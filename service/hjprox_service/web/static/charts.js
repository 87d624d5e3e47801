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
const CONFIG = { displayModeBar: false, responsive: true, showTips: false };

let loading;

export function loadPlotly() {
  loading ??= new Promise((resolve, reject) => {
    const script = Object.assign(document.createElement("script"), { src: "static/plotly.min.js" });
    script.onload = resolve;
    script.onerror = () => {
      loading = undefined;
      script.remove();
      reject();
    };
    document.head.append(script);
  });
  return loading;
}

const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);

function draw(node, label, trace, { xaxis, yaxis, ...layout }) {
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
    [{ marker: { color: colour("accent") }, line: { color: colour("accent") }, ...trace }],
    {
      margin: { l: 8, r: 8, t: 6, b: 8 },
      font: { family: "system-ui, sans-serif", size: 11, color: colour("muted") },
      paper_bgcolor: "rgba(0,0,0,0)",
      plot_bgcolor: "rgba(0,0,0,0)",
      uirevision: "kept", // The reader's zoom outlasts a refresh.
      xaxis: { ...axis, exponentformat: "SI", ...xaxis },
      yaxis: { ...axis, ...yaxis },
      ...layout,
    },
    CONFIG,
  );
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
    const bars = values.length <= MOST_BARS;
    return draw(
      node,
      `${plural(values.length, "unknown")} as ${bars ? "bars" : "a line"}`,
      {
        y: values,
        ...(bars ? { type: "bar" } : { mode: "lines" }),
        hovertemplate: "x[%{x}] = %{y:.7~g}<extra></extra>",
      },
      { xaxis: { title: { text: "index", standoff: 4 }, showgrid: false, dtick: values.length < 12 ? 1 : undefined } },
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

export async function drawCharts(parts, job, history, x) {
  const sampled = job.plan.estimator !== null;
  const counter = sampled ? "evaluations" : "iteration";
  const objectives = history.map((row) => row.objective).filter((value) => value != null);
  const least = Math.min(...objectives);
  const steep = least > 0 && Math.max(...objectives) > LOG_SCALE_RATIO * least;
  parts.charts.hidden = false;
  parts.charts.classList.toggle("exact", !sampled);
  parts.deltaChart.parentElement.hidden = parts.samplesChart.parentElement.hidden = !sampled;
  await drawHistory(parts.objectiveChart, history, "objective", counter, { log: steep });
  await drawSolution(parts.solutionChart, job.shape, x);
  await drawHistory(parts.residualChart, history, "residual", counter, { log: true, level: job.options.tolerance });
  if (sampled) {
    await drawHistory(parts.deltaChart, history, "delta", counter, { log: true });
    await drawHistory(parts.samplesChart, history, "effective_samples", counter, { fromZero: true });
  }
}

export function removeCharts(parts) {
  for (const node of parts.charts.querySelectorAll(".js-plotly-plot")) Plotly.purge(node);
}

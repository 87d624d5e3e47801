// One job, live.

import { download, get, getJob, keepFresh, post } from "./api.js";
import { drawCharts, loadPlotly, removeCharts } from "./charts.js";
import { action, announce, element, fill, instantiate, list, prose } from "./dom.js";
import { count, date, duration, plural, precise, rough } from "./format.js";
import { showNextStep, wireNextStep } from "./next-step.js";
import { isActive, secondsLeft, showState, tightestBudget, verdict } from "./progress.js";
import { showFigures, showTables } from "./view.js";

// About one for each pixel of a chart. The service thins a longer history down to this.
const HISTORY_POINTS = 600;
// More numbers than this are no use as text; the download has them all.
const MOST_LISTED_VALUES = 1000;
const MOST_POINT_VALUES = 50;
// These can be large, and come laid out and thinned from another route.
const OMITTED = ["learned", "outputs", "comparisons", "uncertainty", "minima"];
const NO_VIEW = { tables: [], figures: [] };

export function jobView(id, signal) {
  const [root, parts] = instantiate("job");
  const path = `v1/jobs/${id}`;
  let job;
  let history = [];
  let result;
  let shown;
  let plotting = "wanted";

  const refreshNow = keepFresh(async () => {
    try {
      job = await getJob(path);
    } catch (error) {
      if (error.status !== 404) throw error;
      parts.body.hidden = true;
      return announce(parts.error, `There is no job ${id} that this token may see.`);
    }
    if (signal.aborted) return;
    showJob(parts, job, history, result);
    if (plotting === "wanted") loadCharts();
    const version = [job.state, job.history_rows, job.failed_evaluations, job.ended_at, plotting].join();
    if (version === shown) return;
    const [page, latest] = await Promise.all([
      get(`${path}/history?points=${HISTORY_POINTS}`),
      get(`${path}/result?history=false&omit=${OMITTED.join("&omit=")}`).catch((error) => {
        if (error.status !== 409) throw error; // It has not started yet.
      }),
    ]);
    [history, result] = [page.rows, latest];
    if (!result || signal.aborted) return;
    showJob(parts, job, history, result);
    showResult(parts, result);
    const mayFit = job.needs_workers || result.estimates?.length || job.options.starts > 1;
    const [view, { runs }] = await Promise.all([
      mayFit ? get(`${path}/view`) : NO_VIEW,
      job.needs_workers ? get(`${path}/runs`) : { runs: [] },
    ]);
    if (signal.aborted) return;
    showTables(parts.answer, view.tables.filter(comesFirst));
    showTables(parts.tables, view.tables.filter((table) => !comesFirst(table)));
    list(parts.downloads, downloadsOf(view, runs), ([label, route, name]) => {
      const button = element("button", label);
      onClick(button, () => download(`${path}/${route}`, `${id}${name}`));
      return button;
    });
    if (plotting === "ready") {
      await showFigures(parts.figures, view.figures.filter(({ below }) => below));
      await showFigures(parts.draws, view.figures.filter(({ below }) => !below));
    }
    const x = view.tables.some(({ title }) => title === "Parameters") ? null : result.x;
    if (plotting === "ready" && history.length) await drawCharts(parts, job, history, x);
    shown = version;
  }, signal);

  // The figures stay live while the library loads.
  async function loadCharts() {
    plotting = "loading";
    plotting = await loadPlotly().then(() => "ready", () => "wanted");
    if (plotting === "ready") refreshNow();
  }

  const onClick = (button, work) => (button.onclick = action(parts.error, work));
  onClick(parts.cancel, () => post(`${path}/cancel`).then(refreshNow));
  onClick(parts.saveResult, () => download(`${path}/result`, `${id}-result.json`));
  onClick(parts.saveEvaluations, () =>
    download(`${path}/evaluations?format=csv`, `${id}-evaluations.csv`),
  );
  onClick(parts.saveReport, () => download(`${path}/report`, `${id}-report.html`));
  wireNextStep(parts, () => job, refreshNow);
  signal.addEventListener("abort", () => removeCharts(parts.body));
  return root;
}

// The answer and its cautions stand above the charts.
const comesFirst = ({ title }) => title === "Parameters" || title === "Notes";

// Each one's label, its route, and the end of its file's name.
function downloadsOf(view, runs) {
  const formats = [["Workbook", "xlsx"], ["Answer as CSV", "csv"], ["NumPy arrays", "npz"]];
  if (view.tables.some(({ title }) => title === "Goodness of fit")) {
    formats.splice(2, 0, ["Outputs as CSV", "outputs.csv"]);
  }
  return [
    ...formats.map(([label, format]) => [label, `report?format=${format}`, `.${format}`]),
    ...runs.map((run) => [`Folder of run: ${run}`, `run?name=${encodeURIComponent(run)}`, `-${run}.zip`]),
  ];
}

function showJob(parts, job, history, result) {
  const name = job.name.trim() || job.id;
  // The result also counts what was spent after the last row of the history.
  const evaluations = Math.max(job.progress?.evaluations ?? 0, result?.nfev ?? 0);
  const budget = tightestBudget({ ...job, progress: { ...job.progress, evaluations } });
  const left = secondsLeft(job, history);
  document.title = `${name} · hjprox`;
  fill(parts, {
    name,
    about: [
      job.id,
      `submitted ${date(job.created_at)} by ${job.owner}`,
      `${job.shape.map(count).join(" × ")} unknowns`,
      `seed ${job.options.seed ?? "in the result"}`,
    ].join(" · "),
    residual: rough(job.progress?.residual),
    evaluations: count(evaluations),
    iterations: count(job.progress?.iteration ?? 0),
    time: duration(job.seconds),
    left: Number.isFinite(left) ? `about ${duration(left)}` : "not known yet",
    budget: budget
      ? `Budget used: ${count(budget.used)} of ${count(budget.limit)} ${budget.unit}`
      : job.kind === "prox" ? "" : `No budget was set. It converges at a residual of ${rough(job.options.tolerance)}.`,
  });
  if (!result) fill(parts, { objective: precise(job.progress?.objective) });
  showState(parts.state, job);
  // That a job is running, its badge says already.
  const news = isActive(job) && !job.message.startsWith("Waiting") ? "" : verdict(job);
  parts.message.hidden = !news;
  list(parts.message, [news], job.state === "failed" ? (text) => text : (text) => prose("span", text));
  parts.message.dataset.tone = parts.state.dataset.tone;
  parts.bar.value = budget?.share ?? 0;
  parts.bar.hidden = !budget;
  parts.leftBox.hidden = job.state !== "running";
  parts.cancel.hidden = !isActive(job);
  parts.saveEvaluations.hidden = !job.needs_workers;
  showNextStep(parts, job, result);
  list(parts.summary, [job.plan.summary], (text) => prose("span", text));
  list(parts.terms, job.plan.terms, termRow);
  parts.body.hidden = false;
}

function termRow(term) {
  const blocks = term.blocks > 1 ? ` in ${count(term.blocks)} blocks` : "";
  const cost = term.evaluations_per_batch ? `, ${plural(term.evaluations_per_batch, "evaluation")} a batch` : "";
  const sampled = `sampled${blocks}${cost}`;
  const cells = [term.term, term.kind, term.role, term.sampled ? sampled : "exactly"];
  return element("tr", ...cells.map((text) => element("td", text)));
}

function showResult(parts, result) {
  const error = result.standard_error ? ` ± ${result.standard_error.toPrecision(2)}` : "";
  const listed = result.failures.length;
  const which = listed < result.failed_evaluations ? ` (the first ${count(listed)} shown)` : "";
  fill(parts, {
    objective: precise(result.fun) + error,
    violation: rough(result.violation),
    failureCount: plural(result.failed_evaluations, "failed evaluation") + which,
    values: numbers(result.x, MOST_LISTED_VALUES, "\n"),
  });
  parts.violationBox.hidden = result.violation === 0;
  parts.warnings.hidden = !result.warnings.length;
  parts.failureBox.hidden = !result.failed_evaluations;
  parts.saveResult.hidden = parts.saveReport.hidden = false;
  parts.downloadBox.hidden = parts.valuesBox.hidden = false;
  list(parts.warnings, result.warnings, (warning) => prose("li", warning));
  list(parts.failures, result.failures, failurePanel);
}

function failurePanel({ term, point, message }, index) {
  const panel = element(
    "details",
    element("summary", `Term ${term}: ${message.trim().split("\n").at(-1)}`),
    element("p", `At ${numbers(point, MOST_POINT_VALUES, ", ")}`),
    Object.assign(element("pre", message), { tabIndex: 0 }),
  );
  panel.open = index === 0;
  return panel;
}

function numbers(array, most, separator) {
  const values = [array].flat(Infinity);
  const rest = values.length > most ? [`and ${count(values.length - most)} more`] : [];
  return [...values.slice(0, most).map((value) => value ?? "NaN"), ...rest].join(separator);
}

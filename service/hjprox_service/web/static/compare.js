// Two jobs side by side, live.

import { get, getJob, keepFresh } from "./api.js";
import { loadPlotly, removeCharts } from "./charts.js";
import { announce, fill, instantiate } from "./dom.js";
import { count, date, duration, rough } from "./format.js";
import { showState } from "./progress.js";
import { showFigures, showTables } from "./view.js";

export function compareView(ids, signal) {
  const [root, parts] = instantiate("compare");
  let shown;
  keepFresh(async () => {
    try {
      const jobs = await Promise.all(ids.map((id) => getJob(`v1/jobs/${id}`)));
      jobs.forEach((job, index) => showSide(parts, "ab"[index], job));
      const version = jobs.map((job) => [job.state, job.history_rows, job.ended_at]).join();
      if (version === shown) return;
      const { tables, figures } = await get(`v1/jobs/${ids[0]}/view?beside=${ids[1]}`);
      announce(parts.error, "");
      showTables(parts.tables, [...tables, ...differingOptions(jobs)]);
      await loadPlotly();
      if (signal.aborted) return;
      await showFigures(parts.figures, figures);
      shown = version;
    } catch (error) {
      if (![404, 409].includes(error.status)) throw error;
      announce(parts.error, `These can't be compared: ${error.message}`);
    }
  }, signal);
  signal.addEventListener("abort", () => removeCharts(parts.figures));
  return root;
}

function showSide(parts, side, job) {
  fill(parts, {
    [`${side}Name`]: job.name.trim() || job.id,
    [`${side}About`]: `${job.id} · submitted ${date(job.created_at)} · ran ${duration(job.seconds)}`,
  });
  parts[`${side}Name`].href = `#/jobs/${job.id}`;
  showState(parts[`${side}State`], job);
}

function differingOptions([a, b]) {
  const word = (name, value) =>
    name === "tolerance" ? rough(value) : name === "seed" ? `${value}` : count(value);
  const rows = Object.keys({ ...a.options, ...b.options })
    .map((name) => [name, word(name, a.options[name]), word(name, b.options[name])])
    .filter(([name]) => JSON.stringify(a.options[name]) !== JSON.stringify(b.options[name]));
  const table = { title: "Options that differ", header: ["", "A", "B"], rows, words: [0], marked: [], notes: [] };
  return rows.length ? [table] : [];
}

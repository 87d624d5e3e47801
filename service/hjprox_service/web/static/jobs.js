// The list of jobs, one page at a time, and the cluster.

import { get, keepFresh } from "./api.js";
import { announce, element, fill, instantiate, list } from "./dom.js";
import { count, date, duration, plural, precise, rough } from "./format.js";
import { shareDone, showState } from "./progress.js";

const PAGE_SIZE = 50;

// `chosen` is a job that is already ticked, to be compared with another.
export function jobsView(signal, chosen) {
  const [root, parts] = instantiate("jobs");
  const rows = new Map();
  // The cursor of each page before this one, and of this one last.
  let cursors = [""];
  let next = null;
  // The last two that were ticked, on whichever page.
  let picked = chosen ? [chosen] : [];

  const refreshNow = keepFresh(async () => {
    const asked = cursors;
    const filters = { name: parts.name.value, state: parts.state.value, cursor: asked.at(-1) };
    const query = new URLSearchParams(Object.entries(filters).filter(([, value]) => value));
    const [page, cluster] = await Promise.all([
      get(`v1/jobs?limit=${PAGE_SIZE}&${query}`),
      get("v1/cluster"),
    ]);
    showCluster(parts, cluster);
    if (asked !== cursors) return;
    next = page.next;
    showRows(parts.rows, rows, page.jobs);
    showPicks();
    const before = (cursors.length - 1) * PAGE_SIZE;
    const range = `${count(before + 1)}–${count(before + page.jobs.length)} of ${count(page.total)}`;
    fill(parts, { range: page.jobs.length ? range : "" });
    parts.empty.hidden = page.jobs.length > 0 || query.size > 0;
    parts.noMatch.hidden = page.jobs.length > 0 || query.size === 0;
    parts.newer.hidden = parts.older.hidden = !before && !next;
    parts.newer.disabled = !before;
    parts.older.disabled = !next;
  }, signal);

  function showPicks() {
    for (const [id, { cells }] of rows) cells.pick.checked = picked.includes(id);
    parts.compare.disabled = picked.length < 2;
    fill(parts, { picking: picked.length === 1 ? "Tick one more job." : "" });
  }
  parts.rows.onchange = ({ target }) => {
    picked = target.checked ? [...picked, target.value].slice(-2) : picked.filter((id) => id !== target.value);
    showPicks();
  };
  parts.compare.onclick = () => (location.hash = `#/compare/${picked.join("/")}`);

  function turnTo(pages) {
    cursors = pages;
    next = null;
    refreshNow();
  }
  parts.name.oninput = parts.state.onchange = () => turnTo([""]);
  parts.older.onclick = () => next && turnTo([...cursors, next]);
  parts.newer.onclick = () => cursors.length > 1 && turnTo(cursors.slice(0, -1));
  return root;
}

function showCluster(parts, cluster) {
  fill(parts, {
    ready: cluster.ready ? "Ready" : "Not ready",
    workers: `${count(cluster.busy_workers)} of ${count(cluster.workers)}`,
    running: count(cluster.running_jobs),
    queued: count(cluster.queued_jobs),
    nodeCount: plural(cluster.nodes.length, "machine"),
  });
  announce(parts.trouble, cluster.message);
  list(parts.nodes, cluster.nodes, ({ address, resources }) => {
    const amounts = Object.entries(resources).map(([name, amount]) =>
      name.endsWith("memory") ? `${(amount / 2 ** 30).toFixed(1)} GiB ${name}` : `${amount} ${name}`,
    );
    return element("li", `${address}: ${amounts.join(", ")}`);
  });
}

// Rows are changed in place, since replacing one would take the keyboard's focus from it.
function showRows(body, rows, jobs) {
  const ids = new Set(jobs.map((job) => job.id));
  for (const [id, { row }] of rows) {
    if (!ids.has(id)) {
      row.remove();
      rows.delete(id);
    }
  }
  jobs.forEach((job, index) => {
    if (!rows.has(job.id)) {
      const [root, cells] = instantiate("job-row");
      cells.name.href = `#/jobs/${job.id}`;
      cells.pick.value = job.id;
      cells.pick.ariaLabel = `Compare ${job.id}`;
      rows.set(job.id, { row: root.firstElementChild, cells });
    }
    const { row, cells } = rows.get(job.id);
    if (body.children[index] !== row) body.insertBefore(row, body.children[index] ?? null);
    fill(cells, {
      name: job.name.trim() || job.id,
      evaluations: count(job.progress?.evaluations ?? job.failed_evaluations),
      objective: precise(job.progress?.objective),
      residual: rough(job.progress?.residual),
      time: duration(job.seconds),
      submitted: date(job.created_at),
    });
    showState(cells.state, job);
    cells.bar.hidden = job.state !== "running";
    cells.bar.value = shareDone(job);
  });
}

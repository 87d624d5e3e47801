// How far a job has come, and how it is doing.

import { announce } from "./dom.js";

const TONES = { running: "active", converged: "good", failed: "error", queued: "", cancelled: "" };
const LABELS = { budget: "out of budget" };
// Fewer rows than this show no trend worth extending.
const LEAST_TREND_ROWS = 6;

export const isActive = (job) => job.state === "queued" || job.state === "running";

// "finished" would hide whether the answer can be trusted, so such a job shows its status.
export function showState(badge, job) {
  const state = job.state === "finished" ? job.status : job.state;
  announce(badge, LABELS[state] ?? state);
  badge.dataset.tone = TONES[state] ?? "warning";
}

// A message starts with its status, which the badge beside it shows already.
export function verdict({ status, message }) {
  const rest = message.replace(new RegExp(`^${status}[:.] ?`, "i"), "");
  return rest !== message && /^[a-z]+ /.test(rest) ? rest[0].toUpperCase() + rest.slice(1) : rest;
}

// The budget that is nearest to its end, if the job has any.
export function tightestBudget({ options, progress, seconds }) {
  return [
    { unit: "evaluations", used: progress?.evaluations ?? 0, limit: options.max_evaluations },
    { unit: "iterations", used: progress?.iteration ?? 0, limit: options.max_iterations },
    { unit: "seconds", used: Math.round(seconds), limit: options.max_seconds },
  ]
    .filter(({ limit }) => limit)
    .map((budget) => ({ ...budget, share: Math.min(1, budget.used / budget.limit) }))
    .sort((a, b) => b.share - a.share)[0];
}

// A run ends at a budget or at its tolerance. The way there from 1 is measured in digits.
export function shareDone(job) {
  const residual = job.progress?.residual ?? 1;
  const digits = Math.log(residual) / Math.log(job.options.tolerance) || 0;
  return Math.min(1, Math.max(0, digits, tightestBudget(job)?.share ?? 0));
}

// Seconds until the nearer of the budget and, if the residual keeps its pace, the tolerance.
export function secondsLeft(job, history) {
  const share = tightestBudget(job)?.share;
  const toBudget = share ? (job.seconds * (1 - share)) / share : Infinity;
  const known = history.filter((row) => row.residual > 0);
  if (known.length < LEAST_TREND_ROWS) return toBudget;
  const [middle, last] = [known[known.length >> 1], known.at(-1)];
  const pace = Math.log(middle.residual / last.residual) / (last.iteration - middle.iteration);
  if (!(pace > 0)) return toBudget;
  const iterations = Math.max(0, Math.log(last.residual / job.options.tolerance)) / pace;
  return Math.min(toBudget, (iterations * job.seconds) / last.iteration);
}

// What can follow a job that has ended: more of the same run, or a new one from its answer.

import { post } from "./api.js";
import { action, announce, fill } from "./dom.js";
import { isActive } from "./progress.js";

const ADVICE = {
  converged: "Resume for more digits, or start again to check the answer.",
  budget: "Resume with a larger budget. Its evaluations are kept.",
  stalled: "Start again from its answer, or resume with a tolerance that its values allow.",
  cancelled: "Resume where it stopped. Its evaluations are kept.",
  failed: "Mend the cause, then resume. Evaluations that worked are kept.",
};
const OTHER_ADVICE = "Check the problem first: resuming helps only with another tolerance.";
const WORDS = {
  resume: {
    dialogTitle: "Resume",
    dialogHint: "Budgets count from the job's start. An empty field stays as it is.",
    confirm: "Resume job",
  },
  restart: {
    dialogTitle: "Start again from its answer",
    dialogHint: "This makes a new job, with budgets of its own. An empty budget is no limit.",
    confirm: "Start new job",
  },
};
// A converged job is offered two more digits.
const TIGHTER = 1e-2;

export function showNextStep(parts, job, result) {
  const isCall = job.kind === "prox";
  parts.nextStep.hidden = isActive(job) || (isCall && job.state === "finished");
  parts.restart.hidden = isCall || !result;
  parts.compare.hidden = !result;
  parts.compare.href = `#/compare/${job.id}`;
  fill(parts, { advice: ADVICE[job.state === "finished" ? job.status : job.state] ?? OTHER_ADVICE });
}

// `currentJob` gives the job as it is when a button is pressed.
export function wireNextStep(parts, currentJob, refreshNow) {
  const inputs = [...parts.budgets.querySelectorAll("input")];
  let step;

  async function take(changes) {
    const job = await post(`v1/jobs/${currentJob().id}/${step}`, JSON.stringify(changes));
    parts.dialog.close();
    if (step === "restart") location.hash = `#/jobs/${job.id}`;
    else refreshNow();
  }

  for (const name of Object.keys(WORDS)) {
    parts[name].onclick = action(parts.error, async () => {
      step = name;
      if (currentJob().kind === "prox") return take({});
      for (const input of inputs) input.value = offer(currentJob(), input.name, step);
      fill(parts, WORDS[step]);
      announce(parts.resumeError, "");
      parts.dialog.showModal();
    });
  }
  parts.close.onclick = () => parts.dialog.close();
  parts.budgets.onsubmit = action(parts.resumeError, () => {
    // A tolerance that is sent counts as the user's own, and would no longer rise to the noise.
    const changes = inputs
      .map(({ name, value }) => [name, value ? Number(value) : null])
      .filter(([name, value]) => value !== currentJob().options[name])
      .filter(([name, value]) => value !== null || (step === "restart" && name !== "tolerance"));
    return take(Object.fromEntries(changes));
  });
}

// To be resumed, a job needs more of whatever ended it.
function offer({ options, status }, name, step) {
  const ending = step === "resume" ? status : null;
  if (name === "tolerance") {
    const tighter = Number((options.tolerance * TIGHTER).toPrecision(2));
    return (ending === "converged" ? tighter : options.tolerance).toExponential();
  }
  return options[name] ? options[name] * (ending === "budget" ? 2 : 1) : "";
}

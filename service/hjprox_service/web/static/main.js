// Signing in, and choosing the view that the address names.

import { request, session } from "./api.js";
import { compareView } from "./compare.js";
import { action, announce, instantiate } from "./dom.js";
import { jobView } from "./job.js";
import { jobsView } from "./jobs.js";
import { newJobView } from "./new-job.js";

const main = document.querySelector("main");
let leaving = new AbortController();

function signInView(reason) {
  const [root, parts] = instantiate("sign-in");
  const field = root.querySelector("input");
  announce(parts.error, reason);
  root.querySelector("form").onsubmit = action(parts.error, async () => {
    const token = field.value.trim();
    const refusal = new Error("The service doesn't accept this token.");
    if (/[^ -~]/.test(token)) throw refusal;
    await request("v1/jobs?limit=1", { token }).catch((error) => {
      throw error.status === 401 ? refusal : error;
    });
    session.start(token);
  });
  return root;
}

function chooseView(reason) {
  if (!session.token) return signInView(reason);
  const [, id] = location.hash.match(/^#\/jobs\/([\w-]+)$/) ?? [];
  if (id) return jobView(id, leaving.signal);
  const [, first, second] = location.hash.match(/^#\/compare\/([\w-]+)(?:\/([\w-]+))?$/) ?? [];
  if (second) return compareView([first, second], leaving.signal);
  return location.hash === "#/new" ? newJobView() : jobsView(leaving.signal, first);
}

function route(reason) {
  leaving.abort();
  leaving = new AbortController();
  document.title = "hjprox";
  document.getElementById("menu").hidden = !session.token;
  document.getElementById("offline").hidden = true;
  main.replaceChildren(chooseView(reason));
  main.querySelector("h1[tabindex], input").focus();
}

document.getElementById("sign-out").onclick = () => session.end();
addEventListener("session", (event) => route(event.detail));
addEventListener("hashchange", () => route());
route();

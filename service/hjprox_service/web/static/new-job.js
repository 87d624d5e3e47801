// Submitting a job file, or one of the examples.

import { post } from "./api.js";
import { action, instantiate } from "./dom.js";

// The service would take these two for a module's name and for a parameter.
const SURE_POINTER = /\.py:\w|["'\s{,]file["']?\s*:/;
const ARRAY_FILE = /\.(csv|tsv|txt|dat|xlsx|npy|npz|mat)\b|\b(templates|files)["']?\s*:/i;
const USE_THE_COMMAND =
  "This job file points to other files, which a browser can't read. Use: hjprox submit FILE";

export function newJobView() {
  const [root, parts] = instantiate("new-job");
  parts.form.onsubmit = action(parts.error, () => submitFile(parts.file.files[0]));
  for (const button of root.querySelectorAll("[data-example]")) {
    button.onclick = action(parts.error, async () => {
      const example = await fetch(`static/examples/${button.dataset.example}.json`);
      await submit(await example.text());
    });
  }
  return root;
}

async function submit(body, type) {
  location.hash = `#/jobs/${(await post("v1/jobs", body, type)).id}`;
}

async function submitFile(file) {
  const text = decode(new Uint8Array(await file.arrayBuffer()));
  const isJson = /\.json$/i.test(file.name);
  const content = isJson ? text : text.replace(/(^|\s)#.*/g, "");
  if (SURE_POINTER.test(content)) throw new Error(USE_THE_COMMAND);
  const name = JSON.stringify(file.name.replace(/\.\w+$/, ""));
  try {
    await submitNamed(text, name, isJson);
  } catch (error) {
    const hint = error.status === 422 && ARRAY_FILE.test(content) ? `\n${USE_THE_COMMAND}` : "";
    throw new Error(`${file.name}: ${error.message}${hint}`);
  }
}

// The file's name is spliced into the text, since parsing and rewriting it would round a long seed.
// A job's own name wins: in JSON as it comes later, and in YAML as a repeated key doesn't parse.
async function submitNamed(text, name, isJson) {
  const type = isJson ? "application/json" : "application/yaml";
  try {
    await submit(isJson ? text.replace("{", () => `{"name":${name},`) : `${text}\nname: ${name}\n`, type);
  } catch (error) {
    if (error.status !== 400) throw error;
    await submit(text, type); // Now any error is about the file as it was written.
  }
}

function decode(bytes) {
  const encoding = { 0xff: "utf-16le", 0xfe: "utf-16be" }[bytes[0]] ?? "utf-8";
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    throw new Error("The file is in an unknown code page. Save it as UTF-8.");
  }
}

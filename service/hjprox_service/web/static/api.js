// The REST API, with the token of this tab. URLs are relative, so a proxy may add a prefix.

const TOKEN_KEY = "hjprox-token";
const POLL_MS = 1000;
// A slow refresh, as for a large image, is followed by a rest as long as itself, up to this.
const LONGEST_REST_MS = 5000;

export class ApiError extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export const session = {
  get token() {
    return sessionStorage.getItem(TOKEN_KEY);
  },
  start(token) {
    sessionStorage.setItem(TOKEN_KEY, token);
    dispatchEvent(new CustomEvent("session"));
  },
  end(reason) {
    sessionStorage.removeItem(TOKEN_KEY);
    dispatchEvent(new CustomEvent("session", { detail: reason }));
  },
};

export async function request(path, { token = session.token, headers, ...init } = {}) {
  let response;
  try {
    response = await fetch(path, {
      ...init,
      cache: "no-store",
      headers: { ...headers, Authorization: `Bearer ${token}` },
    });
  } catch {
    throw new ApiError(0, "The service isn't answering.");
  }
  if (response.ok) return response;
  if (response.status === 401 && token === session.token) {
    session.end("The service no longer accepts your token.");
  }
  const problem = await response.json().catch(() => ({}));
  throw new ApiError(response.status, problem.detail ?? `The service answered ${response.status}.`);
}

// A seed can have more digits than a JavaScript number holds.
function keepSeed(key, value, context) {
  return key === "seed" && !Number.isSafeInteger(value) ? (context?.source ?? null) : value;
}

export async function get(path) {
  return (await request(path)).json();
}

export async function getJob(path) {
  return JSON.parse(await (await request(path)).text(), keepSeed);
}

export async function post(path, body, type = "application/json") {
  return (await request(path, { method: "POST", body, headers: { "Content-Type": type } })).json();
}

export async function download(path, name) {
  const href = URL.createObjectURL(await (await request(path)).blob());
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

// Runs `refresh` now and then until `signal` aborts, never two at once. Returns "do it now".
export function keepFresh(refresh, signal) {
  const offline = document.getElementById("offline");
  let wanted = true;
  let wake = () => {};
  (async () => {
    while (!signal.aborted) {
      const started = performance.now();
      if (wanted || !document.hidden) {
        wanted = false;
        try {
          await refresh();
          offline.hidden = true;
        } catch (error) {
          offline.textContent = `${error.message} Trying again.`;
          offline.hidden = signal.aborted;
        }
      }
      if (wanted) continue;
      const rest = Math.min(Math.max(POLL_MS, performance.now() - started), LONGEST_REST_MS);
      await new Promise((resolve) => {
        wake = resolve;
        setTimeout(resolve, rest);
      });
    }
  })();
  return () => {
    wanted = true;
    wake();
  };
}

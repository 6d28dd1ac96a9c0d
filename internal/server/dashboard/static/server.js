import { byId, dialog } from "./dom.js";

/**
 * Keeps a number that a double cannot hold as it was written, where the browser can.
 * @type {(key: string, value: unknown, context?: {source?: string}) => unknown}
 */
function keepDigits(key, value, context) {
  const { rawJSON } = /** @type {{rawJSON?: (text: string) => unknown}} */ (JSON);
  const lossy = typeof value === "number" && context?.source && context.source !== String(value);
  return lossy && rawJSON ? rawJSON(context.source ?? "") : value;
}

/**
 * Returns the PAYLOAD of an answer, or throws its error.
 * @param {string} method
 * @param {string} path
 * @param {unknown} [body]
 * @returns {Promise<any>}
 */
export async function call(method, path, body) {
  const response = await fetch(path, { method, body: JSON.stringify(body), signal: AbortSignal.timeout(30_000) })
    .catch(() => Promise.reject(new Error("Freshet cannot be reached")));
  if (response.status === 401) location.reload(); // to the sign-in form
  if (!response.headers.get("Content-Type")?.includes("json")) throw new Error(`Freshet answered with HTTP ${response.status}`);
  const { PAYLOAD } = JSON.parse(await response.text(), path.startsWith("/v1/outbox") ? keepDigits : undefined);
  if (!response.ok) throw new Error(PAYLOAD.error);
  return PAYLOAD;
}

/** @type {(source: string, route: string) => string} */
export const sourcePath = (source, route) => `/v1/sources/${encodeURIComponent(source)}/${route}`;

/** @param {unknown} error */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

let toastTimer = 0;

/**
 * Makes a change, says how it went, and has the page refreshed.
 * @param {string} done what to say on success
 * @param {string} method
 * @param {string} path
 * @param {unknown} [body]
 */
export async function act(done, method, path, body) {
  const problem = await call(method, path, body).then(() => "", messageOf);
  if (problem && dialog.open) {
    Object.assign(byId("dialog-error"), { textContent: problem, hidden: false });
    return;
  }
  dialog.close();
  const toast = Object.assign(byId("toast"), { textContent: problem || done, className: problem && "bad", hidden: false });
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (toast.hidden = true), problem ? 10_000 : 4000);
  dispatchEvent(new Event("freshet:changed"));
}

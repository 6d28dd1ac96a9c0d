import { button, h, meter, table, tag } from "./dom.js";
import { ago, count, plural, span } from "./format.js";
import { act } from "./server.js";

/** @import { Run, Step } from "../types.d.ts" */

/** @type {Record<string, string>} */
const looks = { complete: "good", incomplete: "bad", running: "busy" };

/** @param {Run} run */
const status = (run) => tag(looks[run.status] ?? "idle", run.status);

/** @param {Run} run */
const title = (run) => (run.entity ? `${run.kind} of ${run.entity}` : run.kind);

/** @param {Run} run */
function outcome(run) {
  const kinds = /** @type {const} */ (["inserted", "updated", "deleted", "skipped_fresh", "failed"]);
  return kinds.filter((kind) => run[kind]).map((kind) => `${count(run[kind])} ${kind.replace("_", " as ")}`).join(" · ");
}

/** @param {Run} run */
export function openRun(run) {
  const running = run.steps.filter((step) => step.status === "running");
  const ended = run.steps.filter((step) => step.status !== "running" && step.status !== "queued");
  return h("div.run", { "data-key": run.id },
    h("div.line", {},
      status(run), h("b", {}, title(run)),
      h("span.dim.grow", {}, [
        run.steps.length > 0 && `${ended.length} of ${plural(run.steps.length, "step")} done`,
        plural(run.requests, "request"), outcome(run),
      ].filter(Boolean).join(" · ")),
      button("Cancel", () => act("Cancelled the run", "POST", `/v1/runs/${run.id}/cancel`))),
    run.waiting && h("p.note.warn", {}, `Waiting: ${run.waiting}`),
    running.map(progress));
}

/** @param {Step} step */
function progress({ entity, loader, done, total, elapsed_ns }) {
  const rate = elapsed_ns ? done / (elapsed_ns / 1e9) : 0;
  return h("div.step", { "data-key": `${entity}.${loader}` },
    h("span.name", {}, `${entity}.${loader}`),
    meter(`${entity}.${loader}`, total ? done / total : NaN),
    h("span.dim", {},
      total ? `${count(done)} of ${count(total)}` : `${count(done)} so far`,
      rate > 0 && ` · ${count(Number(rate.toPrecision(2)))}/s`,
      rate > 0 && total > done && [" · ", h("b", {}, `${span(Math.ceil((total - done) / rate))} left`)]));
}

/** @param {Run[]} runs that have ended, newest first */
export function recentRuns(runs) {
  const rows = runs.map((run) => [
    status(run), h("span.nowrap", { title: run.id }, title(run)),
    [outcome(run) || h("span.dim", {}, "nothing changed"),
      ...(run.errors ?? []).map((error) => h("p.message.alarm", {}, error)),
      ...(run.warnings ?? []).map((warning) => h("p.message.dim", {}, warning))],
    count(run.requests),
    span((Date.parse(run.ended_at ?? "") - Date.parse(run.started_at ?? run.created_at)) / 1000),
    h("span.nowrap", {}, ago(run.ended_at ?? "")),
  ]);
  return runs.length > 0 && h("details", { "data-key": "runs" },
    h("summary", {}, "Recent runs ", h("span.dots", {}, runs.map((run) => h(`i.${looks[run.status] ?? "idle"}`, { title: run.status })).reverse()),
      runs[0].status === "incomplete" && h("span.dim.clip", {}, runs[0].errors?.[0])),
    table(["Status", "Run", "Outcome", ">Requests", ">Took", ">Ended"], rows));
}

import { button, h, meter, openDialog, table, tag } from "./dom.js";
import { ago, count, plural, sum } from "./format.js";
import { act, sourcePath } from "./server.js";

/** @import { Finding, Source, Verified } from "../types.d.ts" */

/** @type {Record<string, string>} */
const looks = { equal: "good", incomplete: "warn", behind: "warn", wrong: "bad", running: "busy" };

/** @param {Source} source */
export function doubts(source) {
  const rows = source.entities.flatMap(({ entity, doubts }) => doubts.map((doubt) => [
    h("b.nowrap", {}, `${entity}.${doubt.loader}`), h("span.message", {}, doubt.message), h("span.nowrap", {}, ago(doubt.since)),
  ]));
  return rows.length > 0 && h("details", { "data-key": "doubts", open: true },
    h("summary", {}, "Doubts ", tag("warn", count(rows.length)), h("span.dim.clip", {}, " the mirror may not equal the source")),
    table(["About", "Why", ">Raised"], rows));
}

/** @param {Source} source */
export function askToVerify(source) {
  /** @type {(done: string, body: object) => () => Promise<void>} */
  const start = (done, body) => () => act(`${done} ${source.name}`, "POST", sourcePath(source.name, "verify"), body);
  openDialog(`Verify ${source.name}`,
    h("p.note.idle", {}, "Compares the mirror with the source. All records take as many requests as a first sync. Only a repair changes rows."),
    h("footer", {},
      button("Repair all", start("Started a repair of", { all: true, repair: true })),
      button("All records", start("Verifying all of", { all: true })),
      button("A sample", start("Verifying a sample of", {}), "primary")));
}

/** @param {Verified} result */
const verdict = (result) => (result.wrong ? "wrong" : result.behind ? "behind" : result.status);

/** @param {Source} source */
export function verified(source) {
  const ended = source.verified.filter((result) => result.ended_at);
  const running = source.verified.filter((result) => !result.ended_at);
  const findings = ended.flatMap((result) => result.findings ?? []);
  const worst = running.length ? "running" : ["wrong", "behind", "incomplete", "equal"].find((word) => ended.map(verdict).includes(word));
  return worst && h("details", { "data-key": "verified", open: worst !== "equal" },
    h("summary", {}, "Verification ", tag(looks[worst], worst),
      h("span.dim", {}, ` ${plural(sum(running.length ? running : ended, (result) => result.checked), "record")} compared`)),
    running.length > 0 && h("div.run", {}, running.map(progress)),
    ended.length > 0 && table(["Entity", "Result", ">Compared", ">Different", ">Missing", ">Extra", ">Requests", ">Ended"], ended.map((result) => [
      h("b", {}, result.entity),
      [tag(looks[verdict(result)], verdict(result)), result.repaired > 0 && ` ${count(result.repaired)} repaired`,
        ...(result.errors ?? []).map((error) => h("p.message.alarm", {}, error)),
        ...(result.notes ?? []).map((note) => h("p.message.dim", {}, note))],
      ...[result.checked, result.different, result.missing, result.extra, result.requests].map(count),
      h("span.nowrap", {}, ago(result.ended_at ?? "")),
    ])),
    findings.length > 0 && table(["Finding", "Likely cause", "Examples"], findings.map(findingRow)));
}

/** @param {Verified} result */
const progress = ({ entity, step, done = 0, total = 0, waiting }) =>
  h("div.step", {},
    h("span.name", {}, `${entity} ${step ?? ""}`),
    meter(`Verification of ${entity}`, total ? done / total : NaN),
    h("span.dim", {}, waiting || (total ? `${count(done)} of ${count(total)}` : `${count(done)} so far`)));

/** @param {Finding} finding */
const findingRow = ({ entity, loader, kind, verdict, cause, records, fields, examples }) => [
  [h("p.nowrap", {}, tag(looks[verdict], verdict), " ", h("b", {}, `${count(records)} ${kind}`)),
    h("p.message.dim", {}, `${entity}, by ${loader}`, fields.length > 0 && `: ${fields.join(", ")}`)],
  h("span.message", {}, cause),
  examples.map(({ id, parent, values }) => h("code.value", {}, [
    parent ? `${id} in ${parent}` : id,
    ...values.map(({ field, mirror, source }) => `${field}: ${mirror || "nothing"} here, ${source || "nothing"} at the source`),
  ].join(" · "))),
];

import { button, h, meter, table, tag } from "./dom.js";
import { ago, count, percent, plural, secondsSince, span, sum } from "./format.js";
import { askToInvalidate, inspect } from "./record.js";
import { openRun, recentRuns } from "./runs.js";
import { act, sourcePath } from "./server.js";
import { askToVerify, doubts, verified } from "./verify.js";

/** @import { Budget, Entity, Loader, Replication, Source } from "../types.d.ts" */

const states = /** @type {const} */ ([
  ["fresh", "fresh"], ["expired", "stale"], ["invalidated", "invalidated"], ["never_synced", "never synced"],
]);

/** @param {Source} source */
export function sourceCard(source) {
  const last = source.runs.find((run) => run.ended_at);
  const [made, saved] = [sum(source.hours, (hour) => hour.made), sum(source.hours, (hour) => hour.saved)];
  const facts = source.local ? ["local"] : [
    source.interval_ns ? `every ${span(source.interval_ns / 1e9)}` : `schedule ${source.schedule}`,
    last?.ended_at ? `last run ${ago(last.ended_at)}` : "no run has ended",
    `${plural(made, "request")} made, ${count(saved)} saved`,
  ];
  return h("section.card.source", { "data-key": source.name },
    h("header", {},
      h("div.grow", {}, h("h2", {}, source.name), h("p.dim", {}, facts.join(" · "))),
      source.budget && budget(source.budget),
      !source.local && h("div.actions", {},
        button("Verify", () => askToVerify(source)), button("Heal", () => start(source, "heal")), button("Sync", () => start(source, "sync"), "primary"))),
    h("div", {}, source.runs.filter((run) => !run.ended_at).reverse().map(openRun)),
    entities(source),
    doubts(source),
    verified(source),
    failures(source),
    setAside(source),
    source.replication && replication(source.replication),
    recentRuns(source.runs.filter((run) => run.ended_at)));
}

/** @type {(source: Source, kind: string, entity?: string) => Promise<void>} */
const start = (source, kind, entity) =>
  act(`Started a ${kind} of ${entity ? `${source.name}.${entity}` : source.name}`, "POST", sourcePath(source.name, kind), { entity });

/** @param {Budget} budget */
function budget({ rate, per_ns, used, max_concurrency, in_flight, paused_until }) {
  /** @type {(label: string, n: number, limit: number) => HTMLElement} */
  const gauge = (label, n, limit) =>
    h("div.gauge", {}, h("span.dim", {}, h("b", {}, count(n)), ` of ${count(limit)} ${label}`), meter(label, n / limit));
  return h("div.budget", {},
    paused_until && tag("warn", `paused for ${span(-secondsSince(paused_until))}`),
    rate > 0 && gauge(`requests / ${span(per_ns / 1e9)}`, used, rate),
    max_concurrency > 0 && gauge("in flight", in_flight, max_concurrency));
}

/** @param {Source} source */
function entities(source) {
  if (!source.counted_at) return h("p.empty", {}, "Counting…");
  if (source.entities.length === 0) return h("p.empty", {}, `No tables yet. The first ${source.local ? "exchange" : "sync"} makes them.`);
  const age = secondsSince(source.counted_at);
  return h("div.entities", {},
    !source.local && h("div.legend", {},
      states.map(([state, label]) => h("span", {}, h(`i.${state}`), label)),
      age > 5 && h("span", {}, `counted ${ago(source.counted_at)}`)),
    source.entities.map((entity) => h("div.entity", { "data-key": entity.entity },
      h("div", {}, h("h3", {}, entity.entity),
        h("p.dim", {}, plural(entity.refs, "ref"), entity.deleted > 0 && ` · ${count(entity.deleted)} deleted`)),
      h("div.loaders", {}, entity.loaders.map((loader) => loaderRow(entity, loader))),
      h("div.actions", {},
        button("Inspect", () => inspect(source, entity.entity), "quiet"),
        !source.local && button("Invalidate", () => askToInvalidate(source, entity), "quiet"),
        !source.local && button("Sync", () => start(source, "sync", entity.entity), "quiet")))));
}

/** @type {(entity: Entity, loader: Loader) => HTMLElement} */
function loaderRow(entity, loader) {
  const present = states.filter(([state]) => loader[state] > 0);
  const words = present.map(([state, label]) => `${count(loader[state])} ${label}`);
  const ttl = loader.static ? "static" : loader.ttl_ns ? `TTL ${span(loader.ttl_ns / 1e9)}` : "no TTL";
  const notFresh = words.slice(loader.fresh ? 1 : 0);
  // Without a TTL a ref is always stale, and only its age says how it is doing.
  if (loader.oldest && (notFresh.length === 0 || ttl === "no TTL")) notFresh.push(`oldest ${ago(loader.oldest)}`);
  return h("div.loader", { "data-key": loader.loader },
    h("span.name", { title: loader.loader }, loader.loader, h("span.dim", {}, ` ${ttl}`)),
    h("div.bar", { role: "img", "aria-label": words.join(", ") || "no refs", title: words.join(", ") },
      states.map(([state]) => h(`i.${state}`, { hidden: !loader[state], style: `flex-grow:${loader[state]}` }))),
    h("b.right", {}, percent(loader.fresh, entity.refs)),
    h("span.dim", { title: loader.oldest && `Oldest sync ${ago(loader.oldest)}` }, notFresh.join(" · ")));
}

/** @param {Source} source */
function failures(source) {
  const total = sum(source.entities, (entity) => entity.failing_refs);
  const rows = source.entities.flatMap(({ entity, failures = [] }) => failures.map((failure) => [
    button(`${entity} ${failure.id}`, () => inspect(source, entity, failure.id), "link"),
    failure.loader, h("span.message", {}, failure.error), count(failure.attempts), h("span.nowrap", {}, ago(failure.failed_at)),
  ]));
  return total > 0 && h("details", { "data-key": "failures", open: total <= 5 },
    h("summary", {}, "Failing refs ", tag("bad", count(total)), rows.length < total && h("span.dim", {}, ` the latest ${rows.length}`)),
    table(["Ref", "Loader", "Error", ">Attempts", ">Last tried"], rows));
}

/** @param {Source} source */
function setAside(source) {
  const total = sum(source.entities, (entity) => entity.set_aside_records);
  return total > 0 && h("details", { "data-key": "set-aside" },
    h("summary", {}, "Records without a usable id ", tag("warn", count(total))),
    table(["Entity", "Reason", "Record", ">Seen"], source.entities.flatMap(({ entity, set_aside = [] }) => set_aside.map((found) => [
      entity, h("span.message", {}, found.reason), h("code.value", {}, found.record), h("span.nowrap", {}, ago(found.seen_at)),
    ]))));
}

/** @param {Replication} replication */
const replication = ({ exchanged_at, error, sites }) =>
  h("details", { "data-key": "replication", open: true },
    h("summary", {}, "Replication ", h("span.dim", {}, exchanged_at ? `last exchange ${ago(exchanged_at)}` : "no exchange has ended")),
    error && h("p.note.bad", {}, error),
    table(["Site", ">Lag", ">Changes waiting", ">Cannot be applied"], sites.map((site) => [
      [h("code", {}, site.site), " ", site.self && tag("idle", "this site")],
      span(Math.round(site.lag_seconds)), count(site.pending), site.kept ? tag("bad", count(site.kept)) : "0",
    ])));

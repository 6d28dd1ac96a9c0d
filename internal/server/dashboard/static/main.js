import { byId, h, patch, tag } from "./dom.js";
import { count, percent, plural, secondsSince, setClock, span, sum } from "./format.js";
import { outboxPanel, readOutbox } from "./outbox.js";
import { call, messageOf } from "./server.js";
import { sourceCard } from "./source.js";

/** @import { Operation, Overview, Source } from "../types.d.ts" */
/** @import { Child } from "./dom.js" */

let timer = 0;
let latest = 0;

async function refresh() {
  clearTimeout(timer);
  const turn = ++latest;
  let busy = false;
  try {
    /** @type {[Overview, Operation[] | string]} */
    const [overview, operations] = await Promise.all([call("GET", "/dashboard/overview"), readOutbox().catch(messageOf)]);
    if (turn !== latest) return;
    setClock(overview.now);
    if (typeof operations === "string") overview.problems.push(`The outbox cannot be read: ${operations}`);
    patch(byId("page"), page(overview, typeof operations === "string" ? [] : operations));
    byId("sign-out").hidden = !overview.signed_in;
    showConnection("");
    busy = overview.sources.some((source) => [...source.runs, ...source.verified].some((work) => !work.ended_at));
  } catch (error) {
    if (turn !== latest) return;
    showConnection(messageOf(error));
  }
  if (!document.hidden) timer = setTimeout(refresh, busy ? 1000 : 2000);
}

/** @param {string} problem */
function showConnection(problem) {
  Object.assign(byId("live"), { textContent: problem ? `Not live: ${problem}` : "Live", className: `tag ${problem ? "bad" : "good"}` });
  byId("page").classList.toggle("outdated", problem !== "");
}

/** @type {(overview: Overview, operations: Operation[]) => HTMLElement} */
function page(overview, operations) {
  const { sources, problems } = overview;
  return h("main", {},
    h("div.problems", {}, problems.map((problem) => h("p.note.bad", { role: "alert" }, problem))),
    h("div.tiles", {}, freshTile(sources), requestTile(sources), attentionTile(sources, operations), fleetTile(overview)),
    h("div.stack", {}, sources.map(sourceCard)),
    h("div.stack", {}, outboxPanel(operations)),
    h("div.pair", {}, workersPanel(overview), queuesPanel(overview)));
}

/** @type {(title: string, figure: Child, detail: string, picture?: Child) => HTMLElement} */
const tile = (title, figure, detail, picture) =>
  h("section.card.tile", {}, h("div", {}, h("h2", {}, title), h("strong", {}, figure), h("p.dim", {}, detail)), picture);

/** @param {Source[]} sources */
function freshTile(sources) {
  const entities = sources.flatMap((source) => source.entities);
  const fresh = sum(entities, (entity) => sum(entity.loaders, (loader) => loader.fresh));
  const all = sum(entities, (entity) => entity.refs * entity.loaders.length);
  return tile("Fresh", percent(fresh, all), `${plural(sum(entities, (entity) => entity.refs), "ref")} in ${plural(entities.length, "table")}`,
    h("div.ring", { style: `--share:${all ? (fresh / all) * 100 : 0}%` }));
}

/** @param {Source[]} sources */
function requestTile(sources) {
  const hours = Array.from({ length: 24 }, () => ({ made: 0, saved: 0 }));
  for (const { at, made, saved } of sources.flatMap((source) => source.hours)) {
    const hour = hours[Math.min(Math.max(23 - Math.floor(secondsSince(at) / 3600), 0), 23)];
    hour.made += made;
    hour.saved += saved;
  }
  const most = Math.max(1, ...hours.map(({ made, saved }) => made + saved));
  const [made, saved] = [sum(hours, (hour) => hour.made), sum(hours, (hour) => hour.saved)];
  return tile("Requests, 24h", count(made), `${count(saved)} saved${saved ? ` (${percent(saved, made + saved)})` : ""}`,
    h("div.hours", { role: "img", "aria-label": "Requests made and saved, by hour" }, hours.map((hour) =>
      h("span", { title: `${count(hour.made)} made, ${count(hour.saved)} saved` },
        h("i.saved", { style: `height:${(hour.saved / most) * 100}%` }),
        h("i.made", { style: `height:${(hour.made / most) * 100}%` })))));
}

/** @type {(sources: Source[], operations: Operation[]) => HTMLElement} */
function attentionTile(sources, operations) {
  const missed = sources.filter((source) => source.runs.find((run) => run.ended_at)?.status === "incomplete");
  /** @type {[number, string][]} */
  const kinds = [
    [sum(sources.flatMap((source) => source.entities), (entity) => entity.failing_refs), "failing ref"],
    [sum(sources.flatMap((source) => source.entities), (entity) => entity.doubts.length), "doubt"],
    [sum(sources.flatMap((source) => source.verified), (result) => (result.ended_at ? result.wrong : 0)), "wrong record"],
    [missed.length, "incomplete run"],
    [operations.filter((operation) => operation.state !== "pending").length, "stuck edit"],
    [sources.filter((source) => source.replication?.error).length, "failed exchange"],
  ];
  const total = sum(kinds, ([n]) => n);
  return tile("Needs attention", h(total ? "span.alarm" : "span", {}, count(total)),
    kinds.filter(([n]) => n).map(([n, noun]) => plural(n, noun).replaceAll(" ", "\u00a0")).join(", ") || "Nothing is failing");
}

/** @param {Overview} overview */
const fleetTile = ({ workers }) =>
  tile("Workers", h(workers.length ? "span" : "span.alarm", {}, count(workers.length)),
    workers.length ? `${plural(sum(workers, (worker) => worker.tasks), "task")} running` : "Start freshet worker or freshet serve");

/** @param {Overview} overview */
const workersPanel = ({ workers }) =>
  h("section.card", { id: "workers" }, h("header", {}, h("h2", {}, "Workers")),
    h("ul.rows", {},
      workers.length === 0 && h("li.dim", {}, "No worker is running, so nothing is loaded."),
      workers.map((worker) => h("li", { title: worker.id },
        h("span.grow", {}, h("b", {}, worker.host), h("span.dim", {}, ` pid ${worker.pid} · up ${span(secondsSince(worker.started_at))}`)),
        h("span.dim", {}, `concurrency ${count(worker.concurrency)}`),
        worker.tasks ? tag("busy", plural(worker.tasks, "task")) : tag("idle", "idle")))));

/**
 * asynqmon does not decode a colon in a queue's name.
 * @param {string} queue
 */
const queuePage = (queue) => `/queues/queues/${encodeURIComponent(queue).replaceAll("%3A", ":")}`;

/** @param {Overview} overview */
const queuesPanel = ({ queues }) =>
  h("section.card", { id: "queues" }, h("header", {}, h("h2", {}, "Queues")),
    h("ul.rows", {}, queues.map((queue) => h("li", {},
      h("span.grow", {}, h("a", { href: queuePage(queue.name) }, queue.name), " ", queue.paused && tag("warn", "paused")),
      h("span.dim", {}, Object.entries(queue.tasks).filter(([, n]) => n).map(([state, n]) => `${count(n)} ${state}`).join(" · ") || "empty")))));

addEventListener("freshet:changed", refresh);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
refresh();

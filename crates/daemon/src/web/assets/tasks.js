// Polls the daemon and draws its tasks. Whatever a task has written reaches the page only as text.

import { $, date, get, html, number, patch, poll, stateName, table, wake } from "./page.js";

/**
 * The parts of tasks.proto that the page reads.
 * @typedef {{number: number, vm_id: string, start_time?: string, end_time?: string, reason: string,
 *   peak_memory_bytes?: number, cpu_time?: string, granted: Record<string, string>}} Attempt
 * @typedef {{task_id: string, array: string, state: string, reason: string, exit_code?: number, attempts: Attempt[],
 *   resources: Record<string, string>}} Task
 * @typedef {{id: string, pool: string, created_ms: number, counts: Record<string, number>, task: Task | null,
 *   obstacle: string | null}} Summary
 * @typedef {{tasks: Task[], next_page_token: string}} Page
 * @typedef {{text: string, is_whole: boolean}} Stream
 * @typedef {{stdout: Stream, stderr: Stream} | string} Log A string says why the log cannot be shown.
 * @typedef {Node | string} Child
 */

/** @type {Record<string, string>} */
const TONES = { queued: "stopped", starting: "warning", running: "open", succeeded: "good", failed: "bad", cancelled: "stopped" };

/** What the user asked to see. It is kept in the URL, so that a link can be shared. */
const asked = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));

/** @type {(text: string, view: Record<string, string>) => HTMLElement} */
const link = (text, view) => html("a", { href: `#${new URLSearchParams(view)}` }, text);
/** @type {(state: string, ...words: Child[]) => HTMLElement} */
const badge = (state, ...words) => html("span", { class: `state ${TONES[state] ?? ""}` }, ...words);
/** @type {(seconds: number) => string} */
const span = (seconds) => (seconds < 120 ? `${number(seconds, 1)} s` : seconds < 7200 ? `${number(seconds / 60)} min` : `${number(seconds / 3600, 1)} h`);

/** @type {(resources: Record<string, string>) => string} */
const amounts = (resources) => Object.entries(resources).sort().map(([name, amount]) => `${name}=${amount}`).join(" ");

/** A task's state or, for an array, a link for each state that its tasks are in. @param {Summary} summary */
function standing({ id, counts, task }) {
  if (task) return badge(stateName(task.state), stateName(task.state));
  const states = Object.keys(TONES).filter((state) => counts[state]);
  return html("span", {}, ...states.map((state) => badge(state, link(`${number(counts[state])} ${state}`, { id, state }))));
}

/** @param {Summary[]} newest */
function drawNewest(newest) {
  const rows = newest.map((it) => [link(it.id, { id: it.id }), standing(it), it.pool, date(it.created_ms), it.task?.reason ?? it.obstacle ?? ""]);
  const empty = html("p", { class: "empty" }, "There are no tasks. Start one with fleetfit submit.");
  patch($("newest"), [rows.length ? table(["Task", "State", "Pool", "Submitted", "Reason"], rows) : empty]);
}

/** @param {Page} page @returns {Child[]} */
function arrayTasks({ tasks, next_page_token }) {
  const rows = tasks.map((task) => [
    link(task.task_id, { id: task.task_id }), badge(stateName(task.state), stateName(task.state)),
    String(task.exit_code ?? ""), String(task.attempts.length), task.reason,
  ]);
  const more = next_page_token ? [link("Next page", { ...asked(), page: next_page_token })] : [];
  return [table(["Task", "State", "Exit code", "Attempts", "Reason"], rows), ...more];
}

/** @param {Task} task @param {number} shown @param {Log} log @returns {Child[]} */
function oneTask(task, shown, log) {
  const rows = task.attempts.map((it) => [
    it.number === shown ? html("b", {}, String(it.number)) : link(String(it.number), { id: task.task_id, attempt: String(it.number) }),
    it.vm_id,
    it.start_time ? date(it.start_time) : "",
    it.start_time ? span(Math.max(0, (it.end_time ? Date.parse(it.end_time) : Date.now()) - Date.parse(it.start_time)) / 1000) : "",
    amounts(it.granted) === amounts(task.resources) ? "" : amounts(it.granted),
    it.cpu_time ? span(parseFloat(it.cpu_time)) : "",
    it.peak_memory_bytes ? `${number(it.peak_memory_bytes / 2 ** 20)} MiB` : "",
    it.reason,
  ]);
  /** @type {(name: string, stream: Stream) => Child[]} */
  const stream = (name, { text, is_whole }) => [
    html("h3", {}, name, html("small", {}, is_whole ? "" : " Only its end is shown; fleetfit logs prints all of it.")),
    text ? html("pre", { tabindex: "0" }, html("code", {}, text)) : html("p", { class: "empty" }, "Nothing was written."),
  ];
  const logs = typeof log === "string"
    ? [html("p", { class: "empty" }, log)]
    : [...stream("Standard output", log.stdout), ...stream("Standard error", log.stderr)];
  const headings = ["Attempt", "VM", "Started", "Time", "Granted", "CPU time", "Peak memory", "Why it ended"];
  return [html("p", {}, `It asked for ${amounts(task.resources)}.`), html("p", {}, task.reason), ...(rows.length ? [table(headings, rows)] : []), ...logs];
}

async function refresh() {
  const { id = "", state, page = "", attempt } = asked();
  /** @type {{newest: Summary[], chosen: Summary | null, page: Page}} */
  const answer = await get("api/tasks", { id, state: state ? `TASK_STATE_${state.toUpperCase()}` : "", page_token: page });
  const { chosen } = answer;
  /** @type {Child[]} */
  let parts = [html("p", {}, `There is no task ${id}. It was never submitted, or has expired.`)];
  if (chosen) {
    const shown = Number(attempt) || chosen.task?.attempts.length || 0;
    /** @type {Log} */
    const log = shown
      ? await get("api/task-log", { id, attempt: String(shown) }).catch((error) => `The log cannot be shown: ${error.message}`)
      : "It has no log yet.";
    const array = chosen.task?.array ? [link(`All of ${chosen.task.array}`, { id: chosen.task.array })] : [];
    const heading = html("div", { class: "heading" }, html("h2", {}, id), standing(chosen), ...array, link("Close", {}));
    parts = [heading, ...(chosen.task ? oneTask(chosen.task, shown, log) : arrayTasks(answer.page))];
  }
  $("found").hidden = !id;
  patch($("found"), parts);
  drawNewest(answer.newest);
}

$("search").addEventListener("submit", (event) => {
  event.preventDefault();
  location.hash = String(new URLSearchParams({ id: /** @type {HTMLInputElement} */ ($("query")).value.trim() }));
});
addEventListener("hashchange", () => {
  scrollTo(0, 0);
  wake();
});
poll(refresh);

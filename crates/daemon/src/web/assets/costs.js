// Polls the daemon and draws who spent what. Whatever the daemon says reaches the page only as text.

import { $, get, html, money, number, patch, poll, svg, table, wake } from "./page.js";

/**
 * The parts of fleetfit.proto that the page reads.
 * @typedef {{name: string, cost: number}} Row
 * @typedef {{rows: Row[], idle: number, total: number}} Sums
 * @typedef {Sums & {days: (Sums & {start_time: string})[], labels: string[]}} Costs
 */

const DAY_MS = 86_400_000;
const PAUSE_MS = 10_000;
/** This many of the most expensive rows each get their own colour from the style sheet. The rest share one. */
const COLOURS = 7;

const [preset, by] = ["preset", "by"].map((id) => /** @type {HTMLSelectElement} */ ($(id)));
const [from, to, spread] = ["from", "to", "spread"].map((id) => /** @type {HTMLInputElement} */ ($(id)));

/** @type {(time: number) => string} */
const dayName = (time) => new Date(time).toLocaleDateString("en-GB", { day: "numeric", month: "short", timeZone: "UTC" });
/** @type {(rank: number) => string} */
const colour = (rank) => (rank >= 0 && rank < COLOURS ? `series-${rank}` : "series-rest");

/**
 * The parts of one day's bar, from the bottom up. Each has a CSS class, a name and a cost.
 * @param {Sums} day @param {string[]} names
 */
function parts({ rows, idle }, names) {
  const cost = (/** @type {(row: Row) => boolean} */ wanted) => rows.filter(wanted).reduce((sum, row) => sum + row.cost, 0);
  return [
    ...names.map((name, rank) => ({ tone: colour(rank), name, cost: cost((row) => row.name === name) })),
    { tone: colour(-1), name: "the rest", cost: cost((row) => !names.includes(row.name)) },
    { tone: "bound", name: "idle", cost: idle },
  ].filter((part) => part.cost > 0);
}

/** @param {Costs} costs @param {number} start @param {number} end @param {{width: number, height: number}} size */
function chart({ rows, days }, start, end, { width, height }) {
  const peak = Math.max(0, ...days.map((day) => day.total));
  if (!peak) return [svg("text", { x: 0, y: 20 }, "Nothing was spent on these days")];
  const magnitude = 10 ** Math.floor(Math.log10(peak / 4));
  const step = magnitude * ([1, 2, 5].find((factor) => 4 * factor * magnitude >= peak) ?? 10);
  const ticks = Array.from({ length: Math.ceil(peak / step) + 1 }, (_, index) => index * step);
  const top = ticks[ticks.length - 1];
  const left = 12 + 7 * Math.max(...ticks.map((tick) => money(tick).length));
  const count = (end - start) / DAY_MS;
  const slot = (width - left) / count;
  const x = (/** @type {number} */ time) => left + (slot * (time - start)) / DAY_MS;
  const y = (/** @type {number} */ cost) => 8 + (height - 28) * (1 - cost / top);
  const names = rows.slice(0, COLOURS).map((row) => row.name);
  const bars = days.map((day) => {
    const time = Date.parse(day.start_time);
    let sum = 0;
    return svg("g", {}, ...parts(day, names).map(({ tone, name, cost }) => {
      sum += cost;
      return svg("rect", { class: tone, x: x(time) + 0.1 * slot, width: 0.8 * slot, y: y(sum), height: y(0) - y(cost) },
        svg("title", {}, `${dayName(time)}, ${name}: ${money(cost)} of ${money(day.total)}`));
    }));
  });
  const every = Math.ceil(52 / slot);
  const labelled = Array.from({ length: Math.ceil(count / every) }, (_, index) => start + index * every * DAY_MS);
  return [
    ...ticks.map((cost) => svg("g", {},
      svg("line", { x1: left, x2: width, y1: y(cost), y2: y(cost) }),
      svg("text", { x: left - 8, y: y(cost) + 4, "text-anchor": "end" }, money(cost)))),
    ...bars,
    ...labelled.filter((time) => x(time) + slot / 2 < width - 16).map((time) =>
      svg("text", { x: x(time) + slot / 2, y: height - 3, "text-anchor": "middle" }, dayName(time))),
  ];
}

/** @param {Costs} costs */
function totals({ rows, idle, total }) {
  /** @type {(name: Node, cost: number) => (Node | string)[]} */
  const line = (name, cost) => [name, money(cost), total ? `${number((100 * cost) / total, 1)}%` : ""];
  return table([by.selectedOptions[0].text, "Cost", "Share"], [
    ...rows.map(({ name, cost }, rank) => line(html("span", { class: `key ${colour(rank)}` }, name), cost)),
    ...(idle ? [line(html("span", { class: "key bound" }, "idle"), idle)] : []),
    line(html("b", {}, "Total"), total),
  ]);
}

async function refresh() {
  const [start, end] = [from.valueAsNumber, to.valueAsNumber + DAY_MS];
  if (!(start < end)) {
    patch($("chart"), []);
    return patch($("rows"), [html("p", { class: "empty" }, "Choose a first date, and a last that is not before it.")]);
  }
  /** @type {Costs} */
  const costs = await get("api/costs", { by: by.value, since: `${start / 1000}`, until: `${end / 1000}`, spread_idle: `${spread.checked}` });
  const choices = [["team", "Team"], ["pool", "Pool"], ["vm-type", "VM type"], ...costs.labels.map((key) => [`label:${key}`, `Label ${key}`])];
  patch(by, choices.map(([value, text]) => html("option", { value, "data-key": value }, text)));
  patch($("chart"), chart(costs, start, end, $("chart").getBoundingClientRect()));
  patch($("rows"), [totals(costs)]);
}

/** Fills in the dates of the range that is chosen. A week begins on Monday. */
function usePreset() {
  const now = new Date();
  const today = Math.floor(now.getTime() / DAY_MS) * DAY_MS;
  const monday = today - ((now.getUTCDay() + 6) % 7) * DAY_MS;
  const month = (/** @type {number} */ back) => Date.UTC(now.getUTCFullYear(), now.getUTCMonth() - back);
  /** @type {Record<string, number[]>} */
  const named = { week: [monday - 7 * DAY_MS, monday - DAY_MS], month: [month(1), month(0) - DAY_MS] };
  if (preset.value) [from.valueAsNumber, to.valueAsNumber] = named[preset.value] ?? [today - (Number(preset.value) - 1) * DAY_MS, today];
}

$("range").addEventListener("change", ({ target }) => {
  if (target === from || target === to) preset.value = "";
  usePreset();
  wake();
});
$("range").addEventListener("submit", (event) => event.preventDefault());
addEventListener("resize", wake);
usePreset();
poll(refresh, PAUSE_MS);

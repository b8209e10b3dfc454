// Polls the daemon and draws one pool. Whatever the daemon says reaches the page only as text.

import { $, clock, count, date, fill, get, html, money, number, patch, poll, stateName, svg, table, wake } from "./page.js";

/**
 * The parts of fleetfit.proto that the page reads.
 * @typedef {Record<string, string>} Pairs
 * @typedef {{job_id: string, resources: Pairs, labels: Pairs}} Tenant
 * @typedef {Tenant & {pool: string, state: string, vm_id: string, create_time: string, reason: string, team: string,
 *   priority: number}} Job
 * @typedef {{vm_id: string, pool: string, vm_type: string, state: string, capacity: Pairs, used: Pairs,
 *   job_count: number, price_per_hour: number, spot: boolean, reason: string, address: string,
 *   provider_id: string, zone: string, open_time: string, labels: Pairs, jobs: Tenant[],
 *   stray: string, held: boolean, deadline?: string}} Vm
 * @typedef {{revision: number, event_time: string, type: string, job?: Job, vm?: Vm, reason: string}} Decision
 * @typedef {{setting: string, rule: string, followed: boolean, cost: number}} RuleCost
 * @typedef {{message: string, time: string, count: number}} Trouble
 * @typedef {{vm_type: string, zone: string, reason: string, failure_count: number, retry_time: string}} Doubt
 * @typedef {{name: string, policy: string, provider: string, job_count: number, vm_count: number,
 *   vm_seconds: number, lower_bound_vm_seconds: number, lower_bound_ratio: number,
 *   lower_bound_vm_count: number, starting_vm_count: number, ready_vm_count: number,
 *   draining_vm_count: number, stopping_vm_count: number, vms_opened: number, money_spent: number,
 *   price_per_hour: number, utilisation: Record<string, number>, shut_down: boolean,
 *   launch_trouble?: Trouble, list_trouble?: Trouble, stop_trouble?: Trouble, probe_trouble?: Trouble,
 *   doubts: Doubt[], launch_pause: string, credentials_warning: string, stray_count: number, stranded_job_count: number, held_vm_count: number,
 *   queued_job_count: number, team_limited_job_count: number, first_queued_job?: Job, limit: string, moves_made: number,
 *   max_vms?: number, max_price_per_hour?: number,
 *   money_ratio: number, lower_bound_money: number, rule_costs: RuleCost[], compared_seconds: number,
 *   strangers: {vm_id: string}[], stranger_count: number, vm_types: {price_per_hour: number}[]}} Pool
 * @typedef {{server: string, pool: string, wanted_count: number, ready_count: number, starting_count: number,
 *   outdated_count: number, claimed_count: number, waiting_claim_count: number, idle: boolean, claims_served: number,
 *   claims_refused: number, claims_waited: number, wait_seconds: number, obstacle: string, trouble?: Trouble,
 *   failed_task_id: string}} Servers
 * @typedef {{name: string, job_count: number, queued_job_count: number, used: Pairs, max_resources: Pairs,
 *   budgets: {period: string, limit: number, spent: number}[]}} Team
 * @typedef {[time: number, open: number, bound: number]} Point
 * @typedef {{fleet: {pools: Pool[], servers: Servers[], teams: Team[], team: string}, pool: string, queue: Job[],
 *   timeline: Point[], events: Decision[], vms: Vm[],
 *   next_page_token: string}} Overview
 * @typedef {{job: Job | null, vm: Vm | null}} Found
 * @typedef {Node | string} Child
 */

const DOUBTS_SHOWN = 4;
const RULES_SHOWN = 6;
/**
 * At this ratio to the lower bound or above, a pool's VMs have been almost empty, and the ratio says nothing about how
 * well the pool packs.
 */
const MOSTLY_IDLE = 10;
/** @type {Record<string, number>} */
const SUFFIXES = {
  n: 1e-9, u: 1e-6, m: 1e-3, k: 1e3, M: 1e6, G: 1e9, T: 1e12, P: 1e15, E: 1e18,
  Ki: 2 ** 10, Mi: 2 ** 20, Gi: 2 ** 30, Ti: 2 ** 40, Pi: 2 ** 50, Ei: 2 ** 60,
};
/** @type {Record<string, [words: string, tone: string]>} */
const VERBS = {
  JOB_PLACED: ["placed on", "open"], JOB_RUNNING: ["running on", ""], JOB_RELEASED: ["left", ""],
  JOB_MOVE_ASKED: ["is asked to leave", "warning"], JOB_MOVED: ["moved to", "good"], JOB_MOVE_CALLED_OFF: ["stays on", ""],
  JOB_ADOPTED: ["was adopted on", ""],
  JOB_LOST: ["lost with", "bad"], JOB_FAILED: ["failed on", "bad"], VM_OPENED: ["opened", "warning"],
  VM_READY: ["is ready", "good"], VM_DRAINING: ["is draining", "warning"], VM_CLOSED: ["closed", "good"],
  VM_STOPPED: ["stopped", ""], VM_LOST: ["was lost", "bad"], VM_LAUNCH_FAILED: ["failed to launch", "bad"],
  RULE_SWITCHED: ["switched rules", "good"],
};
/** @type {typeof VERBS} */
const QUEUE_VERBS = {
  JOB_PLACED: ["joined the queue", "warning"], JOB_RELEASED: ["left the queue", ""], JOB_FAILED: ["failed in the queue", "bad"],
};

/** What the user asked to see. `pages` holds the token of each page turned to. */
let view = { pool: poolInUrl(), pages: /** @type {string[]} */ ([]), search: "" };
let nextPage = "";

const poolField = /** @type {HTMLSelectElement} */ ($("pool"));
const queryField = /** @type {HTMLInputElement} */ ($("query"));

// Words and numbers

/** @type {(seconds: number) => string} */
const hours = (seconds) => number(seconds / 3600, seconds < 360_000 ? 2 : 0);
/** @type {(map: Pairs) => string} */
const pairs = (map) => Object.keys(map).sort().map((key) => `${key}=${map[key]}`).join(", ");

/** Reads a Kubernetes quantity, such as 500m or 4Gi. @param {string} [text] */
function quantity(text = "0") {
  const [, digits, suffix] = /^(.*?)([a-zA-Z]*)$/.exec(text) ?? [];
  return Number(digits) * (SUFFIXES[suffix] ?? 1) || 0;
}

/** Formats a quantity: exactly if that is short, and otherwise rounded. @param {string} [text] */
function readable(text = "0") {
  const units = quantity(text);
  if (units < 2 ** 20 || text.length <= 6) return text;
  const round = ["P", "T", "G", "M"].find((suffix) => units % SUFFIXES[suffix] === 0 && units / SUFFIXES[suffix] < 10_000);
  const suffix = round ?? ["Pi", "Ti", "Gi"].find((binary) => units >= SUFFIXES[binary]) ?? "Mi";
  return `${round ? "" : "~"}${Number((units / SUFFIXES[suffix]).toFixed(2))}${suffix}`;
}
/** @type {(resources: Pairs) => string} */
const sizes = (resources) => pairs(Object.fromEntries(Object.entries(resources).map(([name, text]) => [name, readable(text)])));

// Building and patching the page

/** @type {(id: string) => HTMLElement} */
const link = (id) => html("button", { class: "id", "data-find": id }, id);
// The parts of the page

/** @param {number} share @param {Pairs} [attributes] */
function segment(share, attributes = {}) {
  const element = html("i", attributes);
  element.style.width = `${(100 * share).toFixed(3)}%`;
  return element;
}

/** @type {(name: string, share: number, segments: Child[], title?: string) => Child[]} */
const meter = (name, share, segments, title = "") => [
  html("small", {}, name),
  html("span", { class: "bar", title }, ...segments),
  html("small", { title }, `${number(100 * share)}%`),
];

/**
 * The meter for one resource of a VM. It has a segment for each listed job, and one for all the others.
 * @param {Vm} vm @param {string} name
 */
function vmMeter(vm, name) {
  const share = (/** @type {Pairs} */ amounts) => quantity(amounts[name]) / quantity(vm.capacity[name]) || 0;
  const segments = vm.jobs.map((job) => segment(share(job.resources), {
    class: job.job_id === view.search ? "match" : "",
    title: [job.job_id, sizes(job.resources), pairs(job.labels)].join("\n").trim(),
    "data-find": job.job_id,
  }));
  const unlisted = vm.job_count - vm.jobs.length;
  const rest = vm.jobs.reduce((left, job) => left - share(job.resources), share(vm.used));
  if (rest > 1e-6) segments.push(segment(rest, { class: "rest", title: unlisted > 0 ? count(unlisted, "more job") : "jobs that are moving here" }));
  return meter(name, share(vm.used), segments, `${readable(vm.used[name])} of ${readable(vm.capacity[name])}`);
}

/** @param {Vm} vm */
function vmCard(vm) {
  const state = stateName(vm.state);
  const notes = [count(vm.job_count, "job"), vm.vm_type, vm.held && "held", vm.spot && "spot", vm.price_per_hour && `${money(vm.price_per_hour)}/h`];
  return html("li", { class: `vm ${state}`, "data-key": vm.stray.endsWith("UNSPECIFIED") ? vm.vm_id : `${vm.vm_id} ${vm.provider_id}` },
    html("p", {}, link(vm.vm_id), html("span", { class: "state" }, state)),
    html("small", {}, notes.filter(Boolean).join(" · ")),
    html("div", { class: "meters" }, ...Object.keys(vm.capacity).sort().flatMap((name) => vmMeter(vm, name))),
    html("small", {}, vm.reason + (vm.deadline ? ` (by ${date(vm.deadline)})` : "")));
}

/** @type {(name: string, ...value: Child[]) => HTMLElement} */
const fact = (name, ...value) => html("div", { "data-key": name }, html("dt", {}, name), html("dd", {}, ...value));
/** @type {(name: string, value: string, note: string) => HTMLElement} */
const figure = (name, value, note) => fact(name, html("b", {}, value), html("small", {}, note));

/** @param {Pool} pool */
function figures(pool) {
  const priced = pool.money_spent > 0 || pool.vm_types.some((type) => type.price_per_hour > 0);
  const ratio = pool.money_ratio || pool.lower_bound_ratio;
  const against = pool.money_ratio
    ? `${money(ratio * pool.lower_bound_money)} spent against ${money(pool.lower_bound_money)}`
    : `${hours(pool.vm_seconds)} VM-hours against ${hours(pool.lower_bound_vm_seconds)}`;
  const meters = Object.keys(pool.utilisation).sort().flatMap((name) =>
    meter(name, pool.utilisation[name], [segment(pool.utilisation[name])]));
  return [
    figure("Spent so far", priced ? money(pool.money_spent) : "–",
      priced ? `${count(pool.vms_opened, "VM")} opened in all` : "no VM type has a price"),
    figure("Rate per hour", priced ? money(pool.price_per_hour) : "–",
      `${count(pool.job_count - pool.queued_job_count, "job")} on ${count(pool.vm_count, "VM")}${pool.moves_made ? `, after ${count(pool.moves_made, "move")}` : ""}`),
    figure("Ratio to the lower bound", ratio >= MOSTLY_IDLE ? "Mostly idle" : ratio ? `${number(ratio, 2)}×` : "–", ratio ? against : "no job has run yet"),
    pool.vm_count ? fact("Utilisation", html("div", { class: "meters" }, ...meters)) : figure("Utilisation", "–", "no VM is open"),
  ];
}

/** @param {Pool} pool @returns {{tone: string, title: string, text: string, note: string}[]} */
function problems(pool) {
  /** @type {(title: string, trouble?: Trouble) => ReturnType<typeof problems>} */
  const failure = (title, trouble) => trouble
    ? [{ tone: "bad", title, text: trouble.message, note: `${count(trouble.count, "failure")} in a row, the last on ${date(trouble.time)}.` }]
    : [];
  /** @type {(applies: unknown, title: string, text: string, note: string) => ReturnType<typeof problems>} */
  const warning = (applies, title, text, note) => (applies ? [{ tone: "warning", title, text, note }] : []);
  const strangers = pool.strangers.slice(0, 5).map((stranger) => stranger.vm_id).join(", ");
  const doubts = pool.doubts.slice(0, DOUBTS_SHOWN).flatMap(({ vm_type, zone, reason, failure_count, retry_time }) =>
    warning(true, `${vm_type}${zone && ` in ${zone}`} is in doubt`, reason, `${count(failure_count, "failure")} in a row. ${
      new Date(retry_time).getTime() > Date.now() ? `Passed over until ${date(retry_time)}.` : "Due to be tried again."}`));
  const first = pool.first_queued_job;
  const atLimit = pool.queued_job_count - pool.team_limited_job_count;
  const strays = pool.stray_count - pool.stranger_count;
  return [
    ...warning(pool.launch_pause, "No VM is launched", pool.launch_pause, "Jobs that need a new VM wait until this is mended."),
    ...warning(pool.credentials_warning, "The cloud's login will expire", pool.credentials_warning, "VMs that are running then go on being billed."),
    ...failure("VMs fail to start", pool.launch_trouble),
    ...failure("VMs cannot be listed", pool.list_trouble),
    ...failure("VMs fail to stop", pool.stop_trouble),
    ...warning(pool.shut_down, "Shut down", "This pool refuses new jobs.", "To take jobs again, run fleetfit resume."),
    ...failure("VMs cannot be reached", pool.probe_trouble),
    ...doubts,
    ...warning(pool.doubts.length > DOUBTS_SHOWN, "More are in doubt", count(pool.doubts.length - DOUBTS_SHOWN, "offering"), "Run fleetfit status to see them all."),
    ...warning(pool.held_vm_count, "Held after a restore", count(pool.held_vm_count, "VM"), "These take no jobs and do not close until you run fleetfit lift."),
    ...warning(pool.stranded_job_count, "At the limit", count(pool.stranded_job_count, "job"), "These wait for a VM to be gone before another can open."),
    ...warning(pool.limit && atLimit, "Queued at the limit", count(atLimit, "job"), first
      ? `The next is ${first.job_id} (${sizes(first.resources)}), which has waited since ${date(first.create_time)}.`
      : "The pool's limits allow no VM for any of them."),
    ...warning(strays, "Still on the bill", count(strays, "lost or leftover instance"), "Each is terminated until it is seen gone."),
    ...warning(pool.stranger_count, count(pool.stranger_count, "stranger"), strangers + (pool.stranger_count > 5 ? ", …" : ""),
      "These VMs carry this fleet's id but are not in its history. They run until closed with fleetfit close --force."),
  ];
}

/** @param {Servers} servers @returns {ReturnType<typeof problems>} */
function serverProblems({ server, obstacle, trouble, failed_task_id }) {
  const failures = trouble?.count ? [trouble] : [];
  return [
    ...(obstacle ? [{ tone: "warning", title: `No ${server} server starts`, text: obstacle, note: "" }] : []),
    ...failures.map(({ message, count: times, time }) => ({ tone: "bad", title: `${server} servers fail`, text: message,
      note: `${count(times, "failure")} in a row, the last on ${date(time)}. Run fleetfit logs ${failed_task_id} to see why.` })),
  ];
}

/** @type {(pool: Pool, servers: Servers[]) => ReturnType<typeof problems>} */
const allProblems = (pool, servers) => [...problems(pool), ...servers.filter((it) => it.pool === pool.name).flatMap(serverProblems)];

/** @type {(it: {job_count: number, queued_job_count: number}) => string} */
const jobCounts = (it) => number(it.job_count) + (it.queued_job_count ? ` (${number(it.queued_job_count)} queued)` : "");
/** @type {(text: string, most: string | undefined, isReached: boolean) => HTMLElement} */
const upTo = (text, most, isReached) => html("span", { class: isReached ? "limit warning" : "limit" }, most ? `${text} of ${most}` : text);

/** @param {Overview["fleet"]} fleet @param {Pool} chosen */
function poolTable({ pools, servers, team }, chosen) {
  return table(["Pool", "Jobs", "VMs", "Per hour", "Trouble"], pools.map((pool) => {
    const [trouble, { max_vms, max_price_per_hour }] = [allProblems(pool, servers), pool];
    return [
      html("a", { href: `#${new URLSearchParams({ pool: pool.name })}`, "aria-current": String(pool === chosen) }, pool.name),
      jobCounts(pool),
      team ? "" : upTo(number(pool.vm_count), max_vms?.toString(), pool.vm_count >= (max_vms ?? Infinity)),
      team ? "" : upTo(money(pool.price_per_hour), max_price_per_hour?.toString(), pool.limit.includes("max_price")),
      html("span", {}, ...(trouble.length ? trouble : [{ tone: "good", title: "None" }]).map(({ tone, title }) => html("span", { class: `state ${tone}` }, title))),
    ];
  }));
}

/** @param {Team[]} teams */
function teamTable(teams) {
  const cell = (/** @type {HTMLElement[]} */ parts) => (parts.length ? html("span", {}, ...parts) : "");
  return table(["Team", "Jobs", "Uses", "Budget"], teams.map((team) => [
    team.name,
    jobCounts(team),
    cell(Object.keys({ ...team.used, ...team.max_resources }).sort().map((name) => {
      const [used, most] = [team.used[name], team.max_resources[name]];
      return upTo(`${name} ${readable(used)}`, most && readable(most), Boolean(most && used) && quantity(used) >= quantity(most));
    })),
    cell(team.budgets.map(({ period, limit, spent }) => upTo(money(spent), `${money(limit)} this ${period}`, spent >= limit))),
  ]));
}

/** The time since `since`, in its two largest units, such as "3 min 20 s". @param {string} since */
function age(since) {
  const seconds = Math.max(0, Math.floor((Date.now() - Date.parse(since)) / 1000));
  const [minutes, hoursPast] = [Math.floor(seconds / 60), Math.floor(seconds / 3600)];
  return hoursPast ? `${hoursPast} h ${minutes % 60} min` : minutes ? `${minutes} min ${seconds % 60} s` : `${seconds} s`;
}

/** @param {Job[]} jobs @param {Pool} pool */
function drawQueue(jobs, pool) {
  $("queued").hidden = !jobs.length;
  patch($("length"), [jobs.length < pool.queued_job_count ? `${jobs.length} of ${count(pool.queued_job_count, "job")}` : count(jobs.length, "job")]);
  patch($("queue"), [table(["Job", "Team", "Needs", "Priority", "Waited", "Why"], jobs.map((job) =>
    [link(job.job_id), job.team, sizes(job.resources), job.priority ? String(job.priority) : "", age(job.create_time), job.reason]))]);
}

/** @param {Pool} pool @param {Overview["fleet"]} fleet */
function banners(pool, { pools, servers }) {
  const all = allProblems(pool, servers);
  const others = pools.filter((other) => other !== pool && allProblems(other, servers).length).map((other) => other.name);
  if (others.length) all.push({ tone: "warning", title: "Other pools need attention", text: others.join(", "), note: "" });
  return all.map(({ tone, title, text, note }) =>
    html("p", { class: tone, "data-key": title }, html("strong", {}, title), text, html("small", {}, note)));
}

/** @param {Point[]} points @param {{width: number, height: number}} size */
function chart(points, { width, height }) {
  if (points.length < 2) return [svg("text", { x: 0, y: 20 }, "Gathering the first readings")];
  const [start, end] = [points[0][0], points[points.length - 1][0]];
  const peak = Math.max(1, ...points.flatMap(([, open, bound]) => [open, bound]));
  const magnitude = 10 ** Math.max(0, Math.floor(Math.log10(peak / 4)));
  const step = magnitude * ([1, 2, 5].find((factor) => 4 * factor * magnitude >= peak) ?? 10);
  const ticks = Array.from({ length: Math.ceil(peak / step) + 1 }, (_, index) => index * step);
  const top = ticks[ticks.length - 1];
  const left = 10 + 7 * number(top).length;
  const x = (/** @type {number} */ time) => left + ((width - left - 1) * (time - start)) / (end - start || 1);
  const y = (/** @type {number} */ vms) => 8 + (height - 28) * (1 - vms / top);
  const steps = (/** @type {1 | 2} */ series) => points.map((point, index) =>
    `${x(point[0])},${y(points[Math.max(0, index - 1)][series])} ${x(point[0])},${y(point[series])}`).join(" ");
  const label = end - start > 12 * 3_600_000 ? date : clock;
  return [
    ...ticks.map((vms) => svg("g", {},
      svg("line", { x1: left, x2: width, y1: y(vms), y2: y(vms) }),
      svg("text", { x: left - 8, y: y(vms) + 4, "text-anchor": "end" }, number(vms)))),
    svg("polygon", { class: "bound", points: `${x(start)},${y(0)} ${steps(2)} ${x(end)},${y(0)}` }),
    svg("polyline", { class: "open", points: steps(1) }),
    ...["start", "middle", "end"].map((anchor, index) => {
      const time = start + ((end - start) * index) / 2;
      return svg("text", { x: x(time), y: height - 3, "text-anchor": anchor }, label(time));
    }),
  ];
}

/** @param {Decision} event */
function decision({ revision, event_time, type, job, vm, reason }) {
  const kind = type.replace("EVENT_TYPE_", "");
  const [words, tone] = (job && !job.vm_id ? QUEUE_VERBS : VERBS)[kind] ?? [type, ""];
  const verb = html("span", { class: tone }, ` ${words} `);
  const sentence = job ? [link(job.job_id), verb, job.vm_id && link(job.vm_id)] : [vm ? link(vm.vm_id) : "The pool", verb];
  return html("li", { "data-key": `revision ${revision}` },
    html("time", { datetime: event_time }, clock(event_time)),
    html("div", {}, ...sentence, html("small", {}, reason)));
}

/** @type {(values: Pairs) => HTMLElement} */
const facts = (values) =>
  html("dl", {}, ...Object.entries(values).filter(([, value]) => value).map(([name, value]) => fact(name, value)));

/** @param {Found} found */
function result({ job, vm }) {
  if (!job && !vm) return [html("h2", {}, `No job or VM has the id “${view.search}”`)];
  const aboutJob = job ? [
    html("h2", {}, `Job ${job.job_id}`),
    facts({ State: stateName(job.state), Team: job.team, Pool: job.pool, VM: job.vm_id, Needs: sizes(job.resources),
      Placed: date(job.create_time), Labels: pairs(job.labels), Reason: job.reason }),
  ] : [];
  const aboutVm = vm ? [
    html("h2", {}, `VM ${vm.vm_id}`),
    facts({ Pool: vm.pool, Address: vm.address, "Provider's id": vm.provider_id, Zone: vm.zone,
      Capacity: sizes(vm.capacity), Opened: date(vm.open_time), Labels: pairs(vm.labels) }),
    html("ul", {}, vmCard(vm)),
    html("p", {}, ...vm.jobs.map(({ job_id }) => fill(link(job_id), { "data-key": job_id }, []))),
  ] : [];
  return [...aboutJob, ...aboutVm];
}

/** @param {Overview} overview @param {Pool} pool */
function drawVms({ vms, next_page_token, fleet }, pool) {
  const states = /** @type {const} */ (["ready", "starting", "draining", "stopping"]);
  const counts = states.filter((state) => pool[`${state}_vm_count`]).map((state) => `${number(pool[`${state}_vm_count`])} ${state}`);
  patch($("states"), [fleet.team ? "Only the team's own jobs are shown" : [...counts, `lower bound ${number(pool.lower_bound_vm_count)}`].join(" · ")]);
  patch($("vms"), vms.length ? vms.map(vmCard) : [html("li", { class: "empty" }, "No VMs. One opens when a job needs it.")]);
  nextPage = next_page_token;
  $("pager").hidden = !nextPage && !view.pages.length;
  patch($("page"), [`Page ${view.pages.length + 1}${fleet.team ? "" : `: ${vms.length} of ${count(pool.vm_count, "VM")}`}`]);
  // Unlike `disabled`, this lets a button keep the focus.
  $("first").ariaDisabled = $("previous").ariaDisabled = String(!view.pages.length);
  $("next").ariaDisabled = String(!nextPage);
}

/** @param {Servers[]} all */
function drawServers(all) {
  const joined = (/** @type {unknown[]} */ ...parts) => parts.filter(Boolean).join(", ");
  $("warm").hidden = !all.length;
  patch($("servers"), all.map((it) => html("tr", { "data-key": it.server }, ...[
    it.server,
    it.idle ? "idle" : joined(`${number(it.ready_count)} of ${number(it.wanted_count)}`, it.outdated_count && `${number(it.outdated_count)} outdated`),
    ...[it.starting_count, it.claimed_count, it.claims_served, it.claims_refused].map((value) => number(value)),
    joined(number(it.claims_waited), it.claims_waited && `${number(it.wait_seconds / it.claims_waited, 1)} s on average`,
      it.waiting_claim_count && `${number(it.waiting_claim_count)} waiting now`),
  ].map((text) => html("td", {}, text)))));
}

/** @param {Pool} pool */
function drawRules({ rule_costs, compared_seconds, vm_types }) {
  const unit = vm_types.some((type) => type.price_per_hour > 0) ? "" : " VM-hours";
  const tables = [...new Set(rule_costs.map(({ setting }) => setting))].map((setting) => {
    const rules = rule_costs.filter((rule) => rule.setting === setting);
    const own = rules.find(({ followed }) => followed)?.cost;
    const change = (/** @type {number} */ cost) => (own ? `${cost < own ? "−" : "+"}${number(100 * Math.abs(cost / own - 1), 1)}%` : "");
    const rows = rules.filter(({ followed }, index) => followed || index < RULES_SHOWN).map(({ rule, followed, cost }) =>
      html("tr", { "data-key": rule, class: followed ? "followed" : "" },
        html("td", {}, rule), html("td", {}, money(cost) + unit), html("td", {}, followed ? "followed" : change(cost))));
    const caption = rules.length > rows.length ? `${setting}: ${rows.length} of ${rules.length}` : setting;
    return html("table", { "data-key": setting }, html("caption", {}, caption), html("tbody", {}, ...rows));
  });
  $("compared").hidden = !tables.length;
  patch($("period"), [`On paper, over ${hours(compared_seconds)} hours`]);
  patch($("rules"), tables);
}

/**
 * Draws the list of decisions. A busy pool replaces the whole list every second, so the list is left unchanged while
 * the user has the focus or a selection in it.
 * @param {Decision[]} events
 */
function drawDecisions(events) {
  const [list, selection] = [$("events"), getSelection()];
  const held = list.querySelector(":focus-visible") || (!selection?.isCollapsed && list.contains(selection?.anchorNode ?? null));
  $("held").hidden = !held;
  if (!held) patch(list, events.length ? events.map(decision) : [html("li", { class: "empty" }, "None yet. They appear here as they are made.")]);
}

/** @param {Overview} overview @param {Found | null} found */
function draw(overview, found) {
  const { pools, teams, team } = overview.fleet;
  const pool = pools.find(({ name }) => name === overview.pool);
  if (!pool) throw new Error("the daemon has no pools");
  $("main").hidden = false;
  document.title = `${pool.name} · fleetfit`;
  patch(poolField, pools.map(({ name }) => html("option", { value: name, "data-key": name }, name)));
  if (poolField.value !== pool.name) poolField.value = pool.name;
  patch($("about"), [`${team && `team ${team} · `}${pool.policy} policy · ${pool.provider}`]);
  patch($("pools"), [poolTable(overview.fleet, pool)]);
  patch($("teams"), teams.length ? [teamTable(teams)] : []);
  patch($("name"), [`Pool ${pool.name}`]);
  $("figures").hidden = $("history").hidden = Boolean(team);
  drawQueue(overview.queue, pool);
  patch($("trouble"), banners(pool, overview.fleet));
  if (found) patch($("result"), result(found));
  patch($("figures"), figures(pool));
  patch($("chart"), chart(overview.timeline, $("chart").getBoundingClientRect()));
  drawServers(overview.fleet.servers.filter((it) => it.pool === pool.name));
  drawRules(pool);
  drawVms(overview, pool);
  drawDecisions(overview.events);
}

// Polling

async function refresh() {
  const asked = view;
  /** @type {[Overview, Found | null]} */
  const [overview, found] = [
    await get("api/overview", { pool: asked.pool, page_token: asked.pages.at(-1) ?? "" }),
    asked.search ? await get("api/search", { id: asked.search }) : null,
  ];
  if (asked !== view) return;
  if (!overview.vms.length && !overview.next_page_token && view.pages.length) return show({ pages: view.pages.slice(0, -1) });
  draw(overview, found);
}

// What the user does

/** @param {Partial<typeof view>} change */
function show(change) {
  view = { ...view, ...change };
  wake();
}

function poolInUrl() {
  return new URLSearchParams(location.hash.slice(1)).get("pool") ?? "";
}

/** @param {string} id The job or VM to search for. An empty id closes the result. */
function search(id) {
  queryField.value = id;
  $("found").hidden = !id;
  patch($("result"), ["Searching"]);
  show({ search: id });
}

document.addEventListener("click", ({ target }) => {
  if (!(target instanceof HTMLElement && target.dataset.find)) return;
  search(target.dataset.find);
  $("found").focus();
});
$("search").addEventListener("submit", (event) => {
  event.preventDefault();
  search(queryField.value.trim());
});
$("dismiss").addEventListener("click", () => {
  search("");
  queryField.focus();
});
$("first").addEventListener("click", () => show({ pages: [] }));
$("previous").addEventListener("click", () => show({ pages: view.pages.slice(0, -1) }));
$("next").addEventListener("click", () => {
  if (nextPage) show({ pages: [...view.pages, nextPage] });
  nextPage = "";
});
poolField.addEventListener("change", () => (location.hash = String(new URLSearchParams({ pool: poolField.value }))));
addEventListener("hashchange", () => show({ pool: poolInUrl(), pages: [] }));
poll(refresh);

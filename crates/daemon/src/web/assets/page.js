// What the dashboard's pages share: formatting, building and patching a page, and polling the daemon.

/**
 * @typedef {Record<string, string>} Pairs
 * @typedef {Node | string} Child
 */

const PAUSE_MS = 1000;
const TIMEOUT_MS = 5000;

let updatedAt = 0;
let isWanted = false;
let endPause = () => {};

/** @param {string} id */
export const $ = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

// Words and numbers

/** @type {(value: number, digits?: number) => string} */
export const number = (value, digits = 0) =>
  value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
/** @type {(value: number, noun: string) => string} */
export const count = (value, noun) => `${number(value)} ${noun}${value === 1 ? "" : "s"}`;
/** Formats money, with enough decimals that a small sum is not shown as zero. @type {(value: number) => string} */
export const money = (value) =>
  number(value, value >= 1000 ? 0 : value > 0 && value < 0.1 ? Math.min(9, 1 - Math.floor(Math.log10(value))) : 2);
/** @type {(time: number | string) => string} */
export const clock = (time) => new Date(time).toLocaleTimeString("en-GB");
/** @type {(time: number | string) => string} */
export const date = (time) => `${new Date(time).toLocaleDateString("en-GB", { day: "numeric", month: "short" })} ${clock(time)}`;
/** @type {(state: string) => string} */
export const stateName = (state) => state.replace(/^.*_STATE_/, "").toLowerCase();

// Building and patching the page

/** @type {<E extends Element>(element: E, attributes: Record<string, string | number>, children: Child[]) => E} */
export const fill = (element, attributes, children) => {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
};
/** @type {(tag: string, attributes: Pairs, ...children: Child[]) => HTMLElement} */
export const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
/** @type {(tag: string, attributes: Record<string, string | number>, ...children: Child[]) => Element} */
export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
/**
 * Builds a table. A column that is empty in every row is left out.
 * @type {(headings: string[], rows: Child[][]) => HTMLElement}
 */
export const table = (headings, rows) => {
  /** @type {(tag: string, cells: Child[]) => HTMLElement} */
  const line = (tag, cells) =>
    html("tr", {}, ...cells.filter((_, column) => rows.some((row) => row[column])).map((cell) => html(tag, {}, cell)));
  return html("table", {}, html("thead", {}, line("th", headings)), html("tbody", {}, ...rows.map((row) => line("td", row))));
};
/** @type {(node: Node, index: number) => string} */
const keyOf = (node, index) => `${node.nodeName} ${(node instanceof HTMLElement && node.dataset.key) || index}`;

/**
 * Makes the children of `parent` look like `children`. Nodes that are still wanted stay where they
 * are, and so keep the focus, the selection and the scroll position.
 * @param {Element} parent @param {Child[]} children
 */
export function patch(parent, children) {
  const nodes = children.map((child) => (typeof child === "string" ? new Text(child) : child));
  const wanted = new Set(nodes.map(keyOf));
  const present = new Map([...parent.childNodes].map((node, index) => [keyOf(node, index), node]));
  for (const [key, node] of present) if (!wanted.has(key)) node.remove();
  nodes.forEach((node, index) => {
    const kept = present.get(keyOf(node, index)) ?? node;
    if (!kept.isEqualNode(node)) update(kept, node);
    if (parent.childNodes[index] !== kept) parent.insertBefore(kept, parent.childNodes[index] ?? null);
  });
}

/** @param {Node} node @param {Node} model */
function update(node, model) {
  if (!(node instanceof Element && model instanceof Element)) {
    node.nodeValue = model.nodeValue;
    return;
  }
  for (const name of node.getAttributeNames()) if (!model.hasAttribute(name)) node.removeAttribute(name);
  for (const { name, value } of model.attributes) {
    // The content security policy refuses a style that is set as an attribute.
    if (name === "style" && node instanceof HTMLElement) node.style.cssText = value;
    else if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  }
  patch(node, [...model.childNodes]);
}

// Polling

/** @param {string} problem Why the last refresh failed. Empty if the page is up to date. */
function drawConnection(problem) {
  const age = updatedAt ? `Stale: showing data from ${date(updatedAt)}` : "No data";
  patch($("stale"), [problem && `${age}, because ${problem}. Retrying.`]);
  $("stale").hidden = !problem;
  $("main").classList.toggle("stale", Boolean(problem));
  patch($("status"), [problem ? "Reconnecting" : "Live"]);
  $("status").className = problem ? "warning" : "good";
}

/** @param {string} path @param {Pairs} query */
export async function get(path, query) {
  const url = new URL(`${path}?${new URLSearchParams(query)}`, document.baseURI);
  // fetch refuses a URL with credentials in it. The browser sends the page's own anyway.
  url.username = url.password = "";
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) }).catch(() => {
    throw new Error("the daemon does not answer");
  });
  if (response.ok) return response.json();
  const text = (await response.text()).trim().slice(0, 300);
  throw new Error(response.status === 503 && text ? text : `the server said ${response.status} ${text}`.trim());
}

/** Refreshes the page at once, or as soon as the refresh that is under way has ended. */
export function wake() {
  isWanted = true;
  endPause();
}

/** Calls `refresh` in a loop, one call at a time, so requests never overlap. @param {() => Promise<unknown>} refresh */
export async function poll(refresh, pauseMs = PAUSE_MS) {
  document.addEventListener("visibilitychange", wake);
  for (;;) {
    isWanted = false;
    try {
      if (!document.hidden) {
        await refresh();
        updatedAt = Date.now();
        drawConnection("");
      }
    } catch (error) {
      drawConnection(/** @type {Error} */ (error).message);
    }
    if (isWanted) continue;
    await new Promise((resolve) => {
      endPause = () => resolve(null);
      if (!document.hidden) setTimeout(endPause, pauseMs);
    });
  }
}

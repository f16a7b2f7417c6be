// page.py joins the scripts into one, in strict mode, so they share their names. These serve all the others.

const byId = (id) => document.getElementById(id);

/** An element. Strings among its children become text, never markup. */
function element(name, properties, ...children) {
  const node = Object.assign(document.createElement(name), properties);
  node.append(...children);
  return node;
}

function svgElement(name, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children);
  return node;
}

const notice = (...children) => element("p", { className: "notice" }, ...children);
const tag = (kind, text = kind) => element("span", { className: `tag ${kind}` }, text);
const swatch = (color, style = "") => element("span", { className: "swatch", style: `background: ${color}; ${style}` });

function decimal(value, signDisplay = "auto") {
  const notation = Math.abs(value) >= 1e9 ? "scientific" : "standard";
  return value.toLocaleString("en-US", { minimumFractionDigits: 1, maximumFractionDigits: 1, signDisplay, notation });
}

const grouped = (count) => count.toLocaleString("en-US");
const inFull = (value) => value?.toLocaleString("en-US", { maximumSignificantDigits: 13 }) ?? "unknown";
const counted = (count, noun) => `${grouped(count)} ${noun}${count === 1 ? "" : "s"}`;

// A time is in minutes since 1970 on the clock of the buckets, so it is always written as if in UTC.
const MINUTE = 60_000;

function moment(time, every = "1m") {
  return new Date(time * MINUTE).toISOString().slice(0, /[mh]$/.test(every) ? 16 : 10).replace("T", " ");
}

/** Rows, from a list for each column. */
function rowsOf(columns) {
  const entries = Object.entries(columns);
  return entries[0][1].map((_, i) => {
    const row = {};
    for (const [name, values] of entries) row[name] = values[i];
    return row;
  });
}

/** As `Map.groupBy`, which not all browsers have yet. */
function groupBy(rows, field) {
  const groups = new Map(rows.map((row) => [row[field], []]));
  for (const row of rows) groups.get(row[field]).push(row);
  return groups;
}

/** A function that calls `action` once its own calls have paused. */
function debounced(action) {
  let timer;
  return () => {
    clearTimeout(timer);
    timer = setTimeout(action, 150);
  };
}

const onResize = (action) => addEventListener("resize", debounced(action));

/** If the keyboard was in one of the children, it goes to the one that takes its place. */
function replaceKeepingFocus(parent, children) {
  const child = children[[...parent.children].findIndex((each) => each.contains(document.activeElement))];
  parent.replaceChildren(...children);
  (child?.querySelector("[tabindex]") ?? child)?.focus({ preventScroll: true });
}

/** The value of some JSON that was gzipped and written in base 64. */
function unpack(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

"use strict";

const byId = (id) => document.getElementById(id);

/** An element. Strings among its children become text, never markup. */
function element(name, properties, ...children) {
  const node = Object.assign(document.createElement(name), properties);
  node.append(...children);
  return node;
}

function decimal(value, signDisplay = "auto") {
  const notation = Math.abs(value) >= 1e9 ? "scientific" : "standard";
  return value.toLocaleString("en-US", { minimumFractionDigits: 1, maximumFractionDigits: 1, signDisplay, notation });
}

const grouped = (count) => count.toLocaleString("en-US");
const counted = (count, noun) => `${grouped(count)} ${noun}${count === 1 ? "" : "s"}`;
const notice = (...children) => element("p", { className: "notice" }, ...children);
const link = (place, text) => element("a", { href: fragmentOf(place) }, text);

/** The address of `{ unit }`, `{ entity }` or `{ entity, unit }`. */
function fragmentOf(place) {
  const parts = ["entity", "unit", "incident"].filter((key) => place[key] != null);
  return `#${parts.map((key) => `${key}=${encodeURIComponent(place[key])}`).join("&")}`;
}

function placeOf(fragment) {
  const decoded = (text) => {
    try {
      return text && decodeURIComponent(text);
    } catch {
      return text; // typed by hand, with a bare %
    }
  };
  const [, entity, unit, incident] = /^#(?:entity=(.*?)(?:&(?=unit=|incident=)|$))?(?:unit=(.*)|incident=(.*))?$/.exec(fragment) ?? [];
  const [, event] = /^#event=(\w+)$/.exec(fragment) ?? [];
  return { entity: decoded(entity), unit: decoded(unit), incident: decoded(incident), event };
}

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

function showTip(event, lines) {
  const tip = byId("tooltip");
  tip.hidden = !lines.length;
  if (tip.hidden) return;
  tip.replaceChildren(...lines.map((line) => element("div", {}, String(line))));
  const room = document.documentElement;
  tip.style.left = "0";
  tip.style.left = `${Math.max(0, Math.min(event.clientX + 12, room.clientWidth - tip.offsetWidth - 4))}px`;
  const below = event.clientY + 14;
  tip.style.top = `${below + tip.offsetHeight < room.clientHeight ? below : event.clientY - tip.offsetHeight - 8}px`;
}

function onResize(action) {
  let timer;
  addEventListener("resize", () => {
    clearTimeout(timer);
    timer = setTimeout(action, 150);
  });
}

const verdictTag = (verdict) => element("span", { className: `tag ${verdict}` }, verdict);

/** The value of some JSON that was gzipped and written in base 64. */
function unpack(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

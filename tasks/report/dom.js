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

const fragmentOf = (unit) => `#unit=${encodeURIComponent(unit)}`;
const verdictTag = (verdict) => element("span", { className: `tag ${verdict}` }, verdict);

/** The value of some JSON that was gzipped and written in base 64. */
function unpack(text) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

const NEAR = 600; // pixels from the screen
const PAUSE = 2000; // milliseconds after which the plots far from the screen are drawn too

// Vega's expression interpreter takes a lone argument for a year, where Vega-Lite means milliseconds.
const expressionFunctions = { datetime: (...parts) => new Date(...parts) };

async function embed(spec) {
  // Interpreted expressions need no eval, which the page's policy forbids.
  const options = {
    renderer: "svg", ast: true, expressionFunctions, actions: false, defaultStyle: false, tooltip: showTooltip,
  };
  const holder = element("div", {});
  const drawn = await vegaEmbed(holder, spec, options);
  const svg = holder.querySelector("svg");
  svg.ariaHidden = "true"; // a screen reader gets the plot's name, and its points one by one
  return { holder, drawn, svg };
}

/** Draws the plots near the screen at once and the others after a pause, and again when a plot's width or rows change. */
class Plots {
  #slots = new Map();
  #timer;

  constructor(charts, choose, isOutlier) {
    Object.assign(this, { charts, choose, isOutlier });
    const watcher = new IntersectionObserver(() => this.refresh(), { rootMargin: `${NEAR - 1}px` });
    for (const node of document.querySelectorAll("[data-plot]")) {
      this.#slots.set(node.dataset.plot, { node, queue: Promise.resolve() });
      watcher.observe(node);
    }
    onResize(() => this.refresh());
    // Drawing takes only promises. Chromium settles those before it prints, but Firefox does not, hence the keys and the pause.
    addEventListener("beforeprint", () => this.refresh(Infinity));
    addEventListener("keydown", (event) => (event.ctrlKey || event.metaKey) && event.key === "p" && this.refresh(Infinity));
  }

  /** Gives the unit's plots their rows, by name. A plot without rows is hidden. */
  showUnit(rows) {
    for (const [name, slot] of this.#slots) {
      if (!byId("unit").contains(slot.node)) continue;
      slot.rows = rows[name];
      slot.width = 0;
      slot.node.parentElement.hidden = !slot.rows?.length;
      // The last unit's plot goes at once, but its room is kept so that the page does not jump.
      if (slot.node.firstChild) slot.node.style.minHeight = `${slot.node.offsetHeight}px`;
      slot.node.replaceChildren();
    }
    this.refresh();
  }

  /** Draws the plots within `reach` pixels of the screen, and resolves when they are there. */
  refresh(reach = NEAR) {
    for (const [name, slot] of this.#outdated()) {
      const { top, bottom } = slot.node.getBoundingClientRect();
      if (bottom >= -reach && top <= innerHeight + reach) this.#enqueue(name, slot);
    }
    this.#drawTheRest(PAUSE);
    return Promise.all([...this.#slots.values()].map(({ queue }) => queue));
  }

  #outdated() {
    return [...this.#slots].filter(([, { node, width }]) => node.clientWidth && node.clientWidth !== width);
  }

  /** One at a time, so that the page goes on answering. */
  #drawTheRest(delay) {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => {
      const [next] = this.#outdated();
      if (!next) return;
      this.#enqueue(...next);
      this.#drawTheRest(50);
    }, delay);
  }

  #enqueue(name, slot) {
    slot.width = slot.node.clientWidth;
    slot.queue = slot.queue.then(() => this.#draw(name, slot)).catch((error) => {
      slot.node.replaceChildren(notice("This plot could not be drawn."));
      console.error(error);
    });
  }

  async #draw(name, slot) {
    if (slot.node.parentElement.hidden) return;
    const layouts = this.charts[name];
    const layout = layouts.find(({ width }) => slot.width >= 0.8 * width) ?? layouts.at(-1);
    const spec = structuredClone(layout.spec);
    if (slot.rows) spec.data = { values: structuredClone(slot.rows) };
    const { holder, svg, drawn } = await embed(spec);
    Object.assign(svg.style, { width: "100%", height: "auto", maxWidth: `${1.25 * svg.getAttribute("width")}px` });
    slot.drawn?.finalize();
    slot.drawn = drawn;
    slot.node.replaceChildren(holder);
    slot.node.style.minHeight = "";
    this.#listen(slot, svg, [spec.title.text, spec.title.subtitle ?? []].flat().join(" "));
  }

  #listen({ node, rows }, svg, title) {
    // A unit's own plots have nothing to open.
    const opener = (unit) => (rows || unit == null ? undefined : () => this.choose(unit));
    const isOutlier = ({ unit, verdict, flagged }) => (rows ? flagged || isFlagged(verdict) : this.isOutlier(unit));
    let points;
    const readPoints = () => (points ??= pointsIn(svg, opener, isOutlier));
    if (marksIn(svg).length) offerPoints(node, title, readPoints);
    else Object.assign(node, { role: "img", ariaLabel: title });
    svg.onpointerover = (event) => {
      svg.style.cursor = opener(event.target.__data__?.datum?.unit) ? "pointer" : "";
      if (wholeName(event.target)) showTip(event, [wholeName(event.target)]);
    };
    svg.onpointerout = (event) => wholeName(event.target) && hideTip();
    svg.onclick = (event) => {
      if (wholeName(event.target)) return showTip(event, [wholeName(event.target)]);
      const { datum, tooltip } = event.target.__data__ ?? {};
      const point = tooltip ? { lines: linesOf(tooltip), open: opener(datum.unit) } : nearest(readPoints(), event);
      return point?.open ? point.open() : showTip(event, point?.lines ?? []);
    };
  }
}

// Vega keeps the item that an element shows, with its row and its tooltip, in `__data__`.
const marksIn = (svg) => [...svg.querySelectorAll(".role-mark > *")].filter((node) => node.__data__?.tooltip);

/** The name behind a label of an axis or a legend, if the label is cut short. */
function wholeName(node) {
  const value = node.matches(":is(.role-axis-label, .role-legend-label) text") && node.__data__.datum.value;
  return typeof value === "string" && value !== node.textContent ? value : null;
}

/** A plot's points, as `offerPoints` takes them. Bars and squares are read like text, and others from left to right. */
function pointsIn(svg, opener, isOutlier) {
  const [points, variables] = [new Map(), []];
  for (const node of marksIn(svg)) {
    const { datum, tooltip, mark } = node.__data__;
    const lines = linesOf(tooltip);
    const isName = mark.marktype === "text" && lines.length === 1;
    if (isName || points.has(String(lines))) continue;
    if (!variables.includes(tooltip.variable)) variables.push(tooltip.variable);
    const { left, top, width, height } = node.getBoundingClientRect();
    points.set(String(lines), {
      lines, x: left + width / 2, y: Math.round(top + height / 2), isBar: mark.marktype === "rect",
      group: variables.indexOf(tooltip.variable), isOutlier: isOutlier(datum), unit: opener(datum.unit) && datum.unit,
      box: () => node.getBoundingClientRect(), open: opener(datum.unit),
    });
  }
  const row = [...points.values()].some(({ isBar }) => isBar) ? "y" : "group";
  return [...points.values()].sort((a, b) => a[row] - b[row] || a.x - b.x);
}

/** The point that a finger meant, if one is near enough. */
function nearest(points, { clientX: x, clientY: y }) {
  const gaps = points.map((point) => {
    const { left, right, top, bottom } = point.box();
    return Math.hypot(Math.max(left - x, 0, x - right), Math.max(top - y, 0, y - bottom));
  });
  return points[gaps.indexOf(Math.min(FINGER, ...gaps))];
}

const linesOf = (tooltip) => Object.entries(tooltip ?? {}).map(([key, text]) => `${key}: ${text}`);

/** In place of Vega's tooltip, which builds markup and gives the keys "title" and "image" a meaning. */
function showTooltip(_handler, event, _item, value) {
  if (event) showTip(event, linesOf(value)); // there is none when a plot is taken down
}

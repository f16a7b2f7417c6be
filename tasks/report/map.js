const FIRST_ENTITIES = 20;
const MORE_ENTITIES = 200;
// In the order of drawing. The height tells them apart where the colour does not.
const STATES = {
  unscored: { color: "#c5ccd4", height: 0.15, text: "not scored" },
  regular: { color: "#dde4ec", height: 0.8, text: "regular" },
  silent: { color: "#27313d", height: 0.3, text: "silent" },
  mild: { color: "#d99a00", height: 0.6, text: "mild" },
  extreme: { color: "#b2182b", height: 1, text: "extreme" },
};

const isFlagged = (state) => state === "mild" || state === "extreme";
const legendItem = ({ color, height = 1, text }) => element("span", {}, swatch(color, `height: ${12 * height}px`), text);

/**
 * Draws a strip for each entity, and gives the map's part of the view.
 *
 * `unitAt(entity, time, slack)` gives the unit that a click means, if any.
 */
function drawMap({ map, every }, unitAt, go) {
  const rows = rowsOf(map);
  const first = rows.reduce((least, row) => Math.min(least, row.start[0]), Infinity);
  const span = rows.reduce((most, row) => Math.max(most, row.end.at(-1)), -Infinity) - first;
  const present = new Set(rows.flatMap((row) => row.state));
  byId("map-legend").append(...Object.keys(STATES).reverse().filter((name) => present.has(name)).map((name) => legendItem(STATES[name])));
  byId("map-axis").append(...[0, 0.25, 0.5, 0.75, 1].map((share) => (
    element("span", {}, moment(first + share * (span - 1), span > 5 * DAY ? "1d" : every)))));

  function strip(row) {
    const paths = {};
    row.state.forEach((state, i) => {
      const [left, right] = [row.start[i], row.end[i]].map((time) => (1000 * (time - first)) / span);
      const { height } = STATES[state];
      paths[state] = `${paths[state] ?? ""}M${left} ${(1 - height) / 2}H${right}v${height}H${left}z`;
    });
    // The stroke keeps a single bucket visible, however long the history.
    const svg = svgElement("svg", { viewBox: "0 0 1000 1", preserveAspectRatio: "none", "aria-hidden": true },
      ...Object.entries(STATES).filter(([state]) => paths[state]).map(([state, { color }]) => (
        svgElement("path", { d: paths[state], fill: color, stroke: color, "data-state": state }))));
    const pointed = (event) => {
      const { left, width } = svg.getBoundingClientRect();
      const time = first + (span * (event.clientX - left)) / width;
      return { time, unit: unitAt(row.entity, time, ((matchMedia("(pointer: coarse)").matches ? FINGER : 6) * span) / width) };
    };
    svg.onclick = (event) => go({ entity: row.entity, unit: pointed(event).unit?.name });
    svg.onpointerleave = hideTip;
    svg.onpointermove = (event) => {
      const { time, unit } = pointed(event);
      const state = STATES[row.state[row.start.findIndex((start, i) => start <= time && time < row.end[i])]];
      showTip(event, isFlagged(unit?.verdict)
        ? [`${unit.name}: ${unit.verdict}`, unit.summary ?? unit.variables.join(", ")]
        : [`${row.entity} / ${moment(time, every)}: ${state?.text ?? "no records"}`]);
    };
    const holder = element("div", {}, svg);
    offerPoints(holder, `${row.entity} over time`, () => row.state.map((_, i) => stretch(row, i, svg)));
    return element("div", {}, link({ entity: row.entity }, row.entity), holder);
  }

  /** Buckets in a row that have the same state, as a point for the keyboard. */
  function stretch(row, i, svg) {
    const [start, end, state] = [row.start[i], row.end[i], row.state[i]];
    const times = new Set([moment(start, every), moment(end - 1, every)]);
    return {
      lines: [`${row.entity} / ${[...times].join(" to ")}: ${STATES[state].text}`],
      isOutlier: state !== "regular" && state !== "unscored",
      box() {
        const { left, top, width, height } = svg.getBoundingClientRect();
        return { left: left + (width * (start - first)) / span, width: (width * (end - start)) / span, top, height };
      },
      open: () => go({ entity: row.entity, unit: unitAt(row.entity, start + 0.5, 0)?.name }),
    };
  }

  const [shown, more] = [byId("map-rows"), byId("map-more")];
  function showFirst(count) {
    while (shown.children.length > count) shown.lastChild.remove();
    const strips = rows.slice(shown.children.length, count).map(strip);
    shown.append(...strips);
    offerMore(more, rows.length - shown.children.length, MORE_ENTITIES);
    return strips[0];
  }
  more.onclick = () => showFirst(shown.children.length + MORE_ENTITIES).firstChild.focus({ preventScroll: true });
  showFirst(FIRST_ENTITIES);
  return {
    get view() {
      return { rows: shown.children.length > FIRST_ENTITIES ? shown.children.length : null };
    },
    set view(view) {
      showFirst(Math.max(FIRST_ENTITIES, parseInt(view.rows, 10) || 0));
    },
  };
}

/** The stretch of an entity's row in the map that holds this time, if the map has it. */
function stretchAt({ map }, entity, time) {
  const row = map.entity.indexOf(entity);
  const at = map.start[row]?.findIndex((start, i) => start <= time && time < map.end[row][i]) ?? -1;
  if (at < 0) return undefined;
  const isLast = at === map.start[row].length - 1;
  return { start: map.start[row][at], end: map.end[row][at], state: map.state[row][at], records: map.records[row], isLast };
}

function silenceText(overTime, entity, time) {
  const stretch = stretchAt(overTime, entity, time);
  if (stretch?.state !== "silent") return undefined;
  const { start, end, records, isLast } = stretch;
  const [from, until] = [start, end].map((each) => moment(each, overTime.every));
  const usual = records ? ` It usually has ${counted(records, "record")} in a bucket.` : "";
  return `${entity} ${isLast ? `has had no values since ${from}` : `had no values from ${from} until ${until}`}.${usual}`;
}

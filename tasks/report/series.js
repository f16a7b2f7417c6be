// Draws a variable's intervals over time: large for an entity's page, and small for an open incident.

const BAND = "#b9dcc3";
const SHADE = "#fbe3dc";
const HOLIDAY = "#d9cdf0";
const LEVEL = "#5b3a9e";
const INK = "#4a5a6e";
const BOUNDS = ["lower", "upper", "usual_lower", "usual_upper", "mean", "usual_mean"];
const USUAL = "#1a7a3c";
const SPARK_POINTS = 40;

/** Undoes the packing of series.py. */
function pointsOf({ variable, power, ...columns }) {
  let end = 0;
  return rowsOf(columns).map((point) => {
    const start = end + point.gap;
    end = start + point.length;
    for (const name of BOUNDS) point[name] &&= Number((point[name] * 10 ** power).toPrecision(13));
    return { ...point, start, end };
  });
}

/** The field that is drawn as a line of what is usual, if any. */
function usualLine(points) {
  if (points.some(({ usual_mean: mean }) => mean !== null)) return "usual_mean";
  return points.every((point) => point.usual_lower === point.usual_upper) ? "usual_lower" : null;
}

/** `driven` has the starts of the flagged buckets in which this variable is a main one. */
function seriesSpec(points, driven, { incidents, holidays, levels, chosen, width }) {
  const [first, last] = [points[0].start, points.at(-1).end];
  const time = (field) => ({ field, type: "temporal" });
  const timeAxis = {
    title: null, scale: { type: "utc", domain: [first * MINUTE, last * MINUTE] },
    axis: { tickCount: Math.round(width / 110), grid: false, labelExpr: TIME_LABEL },
  };
  const value = (field) => ({
    field, type: "quantitative", title: null, scale: { zero: false }, axis: { tickCount: 4, minExtent: 44, format: ",.12~g" },
  });
  const during = ({ start, end }) => ({ t: Math.max(start, first) * MINUTE, t2: Math.min(end, last) * MINUTE });
  const values = points.map((point) => ({ ...point, t: ((point.start + point.end) / 2) * MINUTE }));
  const band = points.flatMap((point, i) => [
    ...(i && point.gap ? [{ t: point.start * MINUTE, usual_lower: null, usual_upper: null, usual_mean: null }] : []),
    ...[point.start, point.end].map((each) => ({ ...point, t: each * MINUTE })),
  ]);
  const line = usualLine(points);
  const thickness = Math.min(8, Math.max(1, (0.45 * width) / points.length));
  // Every layer has the time `t` along x.
  const layer = (rows, mark, encoding) => ({ data: { values: rows }, mark, encoding: { x: time("t"), ...encoding } });
  const bars = (rows, color, size) => layer(rows,
    { type: "rule", color, strokeWidth: size, strokeCap: "round" }, { y: value("lower"), y2: { field: "upper" } });
  const shaded = (spans, color, strokeWidth) => layer(spans.filter(({ start, end }) => start < last && end > first).map(during),
    { type: "rect", fill: color, stroke: color, strokeWidth }, { x2: { field: "t2" } });
  const newLevels = levels.filter((start) => first <= start && start < last).map((start) => ({ t: start * MINUTE }));
  return {
    width, height: 150, padding: { top: 0, right: 4, bottom: 4, left: 0 }, autosize: { type: "fit-x", contains: "padding" },
    config: { aria: false, view: { stroke: null }, axis: { labelColor: "#58616d", labelFontSize: 11, gridColor: "#eceff2" } },
    layer: [
      { name: "holidays", ...shaded(holidays, HOLIDAY, 1.5) },
      shaded(incidents.map(({ started, end }) => ({ start: started, end })), SHADE, 4),
      layer(band, { type: "area", color: BAND, stroke: BAND, invalid: "break-paths-filter-domains" },
        { x: { ...time("t"), ...timeAxis }, y: value("usual_lower"), y2: { field: "usual_upper" }, order: { value: null } }),
      // A band with no height could not be seen, so a single number's usual value is a line, as is a mean's.
      layer(line ? band : [], { type: "line", color: USUAL, strokeWidth: 2, invalid: "break-paths-filter-domains" },
        { y: value(line), order: { value: null } }),
      bars(values.filter(({ start }) => !driven.has(start)), INK, 0.7 * thickness),
      ...["mild", "extreme"].map((verdict) => bars(
        values.filter(({ start, state }) => driven.has(start) && state === verdict), STATES[verdict].color, Math.max(2, thickness))),
      layer(values.filter(({ mean }) => mean !== null),
        { type: "point", shape: "diamond", fill: "white", stroke: "#1d232b", strokeWidth: 1, opacity: 1, size: 6 * thickness + 6 },
        { y: value("mean") }),
      layer(values.filter(({ start, end }) => start <= chosen && chosen < end),
        { type: "point", shape: "triangle-down", filled: true, opacity: 1, size: 90, color: "#0b5cad", y: -5 }),
      { name: "levels", ...layer(newLevels, { type: "rule", color: LEVEL, strokeWidth: 2, strokeDash: [5, 3] }) },
    ].filter(({ data }) => data.values.length),
  };
}

const TIME_LABEL = `utcFormat(datum.value, utchours(datum.value) || utcminutes(datum.value) ? '%H:%M'
  : utcdate(datum.value) > 1 ? '%b %-d' : utcmonth(datum.value) ? '%b' : '%Y')`;

/** Gives each open incident a small plot of its main variable's latest intervals, against the usual ones. */
async function drawSparklines({ series, norm }) {
  const packed = new Map(series);
  for (const cell of document.querySelectorAll(".spark[data-entity]")) {
    const own = packed.has(cell.dataset.entity) ? await unpack(packed.get(cell.dataset.entity)) : [];
    const chosen = own.find(({ variable }) => variable === cell.dataset.variable) ?? own[0];
    if (chosen) cell.append(sparkline(pointsOf(chosen).slice(-SPARK_POINTS), `${chosen.variable} of late, against what is ${norm}`));
  }
}

function sparkline(points, label) {
  const [width, height] = [3 * SPARK_POINTS, 36];
  const byMean = usualLine(points) === "usual_mean";
  const spans = points.map((point) => (byMean
    ? [point.usual_mean, point.usual_mean, point.mean, point.mean] : [point.usual_lower, point.usual_upper, point.lower, point.upper]));
  const values = spans.flat().filter((value) => value !== null);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const y = (value) => 2 + (height - 4) * (high > low ? (high - value) / (high - low) : 0.5);
  const bar = (i, from, to, fill, thickness) => (from === null ? ""
    : svgElement("rect", { x: 3 * i, width: thickness, y: y(to) - 1, height: y(from) - y(to) + 2, fill }));
  const marks = spans.flatMap(([usualLower, usualUpper, lower, upper], i) => {
    const { state } = points[i];
    // A single number is a stem from its usual value, since a dot would be lost.
    const ends = lower !== null && lower === upper && usualLower !== null ? [lower, usualLower].sort((a, b) => a - b) : [lower, upper];
    const [color, thickness] = isFlagged(state) ? [STATES[state].color, 2.5] : [INK, 1];
    return [
      bar(i, usualLower, usualUpper, usualLower === usualUpper ? USUAL : BAND, 3),
      state === "silent" ? bar(i, low, low, STATES.silent.color, 3) : bar(i, ...ends, color, thickness),
    ];
  });
  return svgElement("svg", { width, height, role: "img", "aria-label": label }, svgElement("title", {}, label), ...marks);
}

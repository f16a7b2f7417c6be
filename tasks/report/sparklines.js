"use strict";

const SPARK_POINTS = 40;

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
      bar(i, usualLower, usualUpper, usualLower === usualUpper ? USUAL : BAND.color, 3),
      state === "silent" ? bar(i, low, low, STATES.silent.color, 3) : bar(i, ...ends, color, thickness),
    ];
  });
  return svgElement("svg", { width, height, role: "img", "aria-label": label }, svgElement("title", {}, label), ...marks);
}

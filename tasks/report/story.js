"use strict";

const FIRST_LINES = 5;

function linesTable(lines, colors) {
  return element("table", { className: "lines" }, ...lines.map(({ variable, value, text, details }) => {
    const swatch = element("span", { className: "swatch" });
    swatch.style.background = colors.get(variable) ?? "#999";
    const words = [element("p", {}, text), ...details.map((detail) => element("p", { className: "quiet" }, detail))];
    return element("tr", {},
      element("th", { scope: "row" }, swatch, variable),
      element("td", { className: "number" }, decimal(value, "always")),
      element("td", {}, ...words));
  }));
}

function neighbourNode({ unit, name, entity, verdict }) {
  return element("span", {}, link({ entity, unit }, name), verdict ? verdictTag(verdict) : "");
}

function storyNodes(story, colors) {
  const nodes = [
    element("p", { id: "headline" }, story.headline),
    element("p", { id: "summary" }, story.summary),
    story.lines.length ? linesTable(story.lines.slice(0, FIRST_LINES), colors) : "",
  ];
  const rest = story.lines.slice(FIRST_LINES);
  if (rest.length) {
    const label = element("summary", {}, `${rest.length} more variable${rest.length > 1 ? "s" : ""}`);
    nodes.push(element("details", {}, label, linesTable(rest, colors)));
  }
  if (story.neighbours.length) nodes.push(element("p", { id: "alike" }, "Most like:", ...story.neighbours.map(neighbourNode)));
  return [...nodes, element("ul", { id: "notes" }, ...story.notes.map((note) => element("li", {}, note)))];
}

/** The entity and the start that a bucket's label names. With no unit column, the label is the time alone. */
function partsOf(name) {
  const [, entity = "all", time] = /^(?:(.*) \/ )?(\d{4}-\d\d-\d\d(?: \d\d:\d\d)?)$/s.exec(name) ?? [];
  return { entity, start: time && Date.parse(`${time.replace(" ", "T")}${time.includes(" ") ? "Z" : ""}`) / MINUTE };
}

/** Why a bucket has no score, if the map knows. */
function unscoredNodes(name, overTime) {
  const { entity, start } = partsOf(name);
  const words = {
    silent: ["It is silent, so it has no distance.", silenceText(overTime, entity, start)],
    unscored: ["It is not scored.", "Either its bucket is not complete, or its entity was too new for a baseline."],
  }[stretchAt(overTime, entity, start)?.state];
  return words && [element("p", { id: "headline" }, words[0]), element("p", { id: "summary" }, words[1])];
}

/** For a unit that has no score, whose explanation did not fit in the file, or that is not in it at all. */
function absenceNodes(name, unit, data) {
  const unscored = !unit && data.overTime && unscoredNodes(name, data.overTime);
  if (unscored) return unscored;
  if (!unit && data.index.unit.length === data.total) {
    return [notice(`Run ${data.run} scored no unit of this name.`)];
  }
  return [
    unit ? element("p", { id: "headline" }, `Distance ${decimal(unit.distance2)}.`) : "",
    notice("Its explanation was left out to keep this file small. To see it:"),
    explainCommand(name, data.run, data.config),
  ];
}

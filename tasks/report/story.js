const FIRST_LINES = 5;
const WHY_UNSCORED = "Either its bucket is not complete, or its entity was too new for a baseline.";

const leadNodes = (headline, summary) => [element("p", { id: "headline" }, headline), element("p", { id: "summary" }, summary)];

function linesTable(lines, colors) {
  return element("table", { className: "lines" }, ...lines.map(({ variable, value, text, details }) => element("tr", {},
    element("th", { scope: "row" }, swatch(colors.get(variable) ?? "#999"), variable),
    cell("number", decimal(value, "always")),
    cell("", element("p", {}, text), ...details.map((detail) => element("p", { className: "quiet" }, detail))))));
}

function storyNodes({ headline, summary, lines, neighbours, notes }, colors) {
  const [first, rest] = [lines.slice(0, FIRST_LINES), lines.slice(FIRST_LINES)];
  const more = element("summary", {}, `${rest.length} more variable${rest.length > 1 ? "s" : ""}`);
  const alike = neighbours.map(({ unit, name, entity, verdict }) => (
    element("span", {}, link({ entity, unit }, name), verdict ? tag(verdict) : "")));
  return [
    ...leadNodes(headline, summary),
    first.length ? linesTable(first, colors) : "",
    rest.length ? element("details", {}, more, linesTable(rest, colors)) : "",
    alike.length ? element("p", { id: "alike" }, "Most like:", ...alike) : "",
    element("ul", { id: "notes" }, ...notes.map((note) => element("li", {}, note))),
  ];
}

/** The entity and the start that a bucket's label names. With no unit column, the label is the time alone. */
function partsOf(name) {
  const [, entity = "all", time] = /^(?:(.*) \/ )?(\d{4}-\d\d-\d\d(?: \d\d:\d\d)?)$/s.exec(name) ?? [];
  return { entity, start: time && Date.parse(`${time.replace(" ", "T")}${time.includes(" ") ? "Z" : ""}`) / MINUTE };
}

/** For a unit that has no score, whose explanation did not fit in the file, or that is not in it at all. */
function absenceNodes(name, unit, data) {
  const { entity, start } = partsOf(name);
  const state = !unit && data.overTime && stretchAt(data.overTime, entity, start)?.state;
  if (state === "silent") return leadNodes("It is silent, so it has no distance.", silenceText(data.overTime, entity, start));
  if (state === "unscored") return leadNodes("It is not scored.", WHY_UNSCORED);
  if (!unit && data.index.unit.length === data.total) return [notice(`Run ${data.run} scored no unit of this name.`)];
  return [
    unit ? element("p", { id: "headline" }, `Distance ${decimal(unit.distance2)}.`) : "",
    notice("Its explanation was left out to keep this file small. To see it:"),
    explainCommand(name, data.run, data.config),
  ];
}

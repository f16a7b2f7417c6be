"use strict";

// What an entity's page says beside its intervals: holidays, new levels, trimming, silence, and the incident in view.

const HOLIDAY = { color: "#d9cdf0", height: 1, text: "holiday" };
const LEVEL = { color: "#5b3a9e", height: 0.2, text: "new level" };

class Annotations {
  constructor(overTime) {
    Object.assign(this, { overTime, holidays: rowsOf(overTime.holidays), levels: rowsOf(overTime.levels) });
  }

  get legend() {
    return [...(this.holidays.length ? [HOLIDAY] : []), ...(this.levels.length ? [LEVEL] : [])];
  }

  /** `spec` with a stripe behind each holiday among the points, and a dashed line where a new level starts. */
  drawnOn(spec, entity, points) {
    const [first, last] = [points[0].start, points.at(-1).end];
    const x = { field: "t", type: "temporal" };
    const stripes = {
      name: "holidays",
      data: {
        values: this.holidays.filter(({ start, end }) => start < last && end > first)
          .map(({ start, end, name }) => ({ name, t: Math.max(start, first) * MINUTE, t2: Math.min(end, last) * MINUTE })),
      },
      mark: { type: "rect", fill: HOLIDAY.color, stroke: HOLIDAY.color, strokeWidth: 1.5 },
      encoding: { x, x2: { field: "t2" } },
    };
    const steps = {
      name: "levels",
      data: {
        values: this.levels.filter((each) => each.entity === entity && first <= each.start && each.start < last)
          .map(({ start }) => ({ t: start * MINUTE })),
      },
      mark: { type: "rule", color: LEVEL.color, strokeWidth: 2, strokeDash: [5, 3] },
      encoding: { x },
    };
    return { ...spec, layer: [stripes, ...spec.layer, steps].filter((layer) => layer.data.values.length) };
  }

  /** For a point's tooltip. */
  linesOf(entity, { start, end }) {
    const holidays = this.holidays.filter((each) => each.start < end && each.end > start).map(({ name }) => name);
    const isStep = this.levels.some((each) => each.entity === entity && start <= each.start && each.start < end);
    return [...new Set(holidays), ...(isStep ? ["a new level starts here"] : [])];
  }

  heading(variable, hasMeans) {
    const remark = [
      this.overTime.trimmed.includes(variable) && "trimmed, so single values may lie further out",
      hasMeans && "◇ is the mean, and the line the usual mean",
    ].filter(Boolean).join("; ");
    return element("h3", {}, variable, remark && element("span", { className: "quiet remark" }, ` ${remark}`));
  }

  showIncident(incident) {
    const { every, config } = this.overTime;
    if (!incident) return byId("entity-incident").replaceChildren();
    const what = incident.kind === "silent" ? silenceText(this.overTime, incident.entity, incident.started) : incident.now;
    const when = incident.now ? `At ${moment(incident.latest_bucket, every)}: ` : "At its peak: ";
    return byId("entity-incident").replaceChildren(
      element("p", {},
        element("strong", {}, `The incident of ${moment(incident.started, every)}${incident.status === "muted" ? ", muted" : ""}. `),
        incident.kind === "outlier" && incident.text ? when : "", what ?? incident.text, " ",
        ...findingTags(incident), incident.note ? element("q", {}, incident.note) : ""),
      incident.incident_id ? markCommands(incident.incident_id, config, incident.mark) : "");
  }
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

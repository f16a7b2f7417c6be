// The two kinds of list: their rows, what they open on, how they sort, and their CSV columns.

const cell = (className, ...children) => element("td", { className }, ...children);
const stamp = (time) => (time == null ? null : moment(time));

function readUnits(data) {
  const byName = new Map(rowsOf(data.index).map((unit) => [unit.unit, unit]));
  for (const unit of byName.values()) {
    unit.name = unit.unit;
    unit.variables ??= [];
    unit.from = unit.through = unit.bucket;
  }
  for (const [name, summary, batch] of data.explained) Object.assign(byName.get(name) ?? {}, { summary, batch });
  return byName;
}

function unitKind(data) {
  const isTimed = data.overTime !== null;
  return {
    noun: "unit",
    isPartial: data.index.unit.length < data.total,
    verdicts: (unit) => (unit.verdict === "regular" ? ["regular"] : [unit.verdict, "outliers"]),
    place: (unit) => ({ unit: unit.name }),
    opening: data.index.verdict.some((verdict) => verdict !== "regular")
      ? { verdict: "outliers", status: (count) => `${counted(count, "outlier")}.` }
      : { verdict: "", status: () => "All are regular. The farthest come first." },
    columns: [
      { sorts: { Unit: (unit) => unit.name, ...(isTimed && { Time: (unit) => unit.bucket }) } },
      { className: "number", sorts: { Distance: (unit) => unit.distance2 } },
    ],
    row(unit) {
      const about = cell("", link({ unit: unit.name }, unit.name), " ", tag(unit.verdict));
      if (unit.change) about.append(" ", tag("change", unit.change));
      if (unit.summary) about.append(element("p", { className: "why" }, unit.summary));
      return element("tr", {}, about, cell("number", decimal(unit.distance2)));
    },
    csvHeader: ["unit", ...(isTimed ? ["entity", "bucket"] : []), "verdict", "distance2", "variables", "change", "text", "segments", ...(isTimed ? ["timezone"] : [])],
    csvRow: (unit) => [
      unit.name, ...(isTimed ? [unit.entity, stamp(unit.bucket)] : []),
      unit.verdict, unit.distance2, unit.variables.join("; "), unit.change, unit.summary, unit.segments,
      ...(isTimed ? [data.overTime.timezone] : [])],
  };
}

/** An incident's variables are the main ones of all its outlying buckets, those of its peak first. */
function readIncidents({ incidents }, units) {
  const outliers = groupBy([...units.values()].filter(({ verdict }) => isFlagged(verdict)), "entity");
  const variablesOf = ({ entity, kind, peak_unit: peak, started, through }) => {
    const own = kind === "outlier" ? (outliers.get(entity) ?? []).filter(({ bucket }) => started <= bucket && bucket <= through) : [];
    return [...new Set([units.get(peak), ...own].flatMap((unit) => unit?.variables ?? []))];
  };
  return rowsOf(incidents).map((incident) => ({
    ...incident,
    name: incident.entity ?? "The source",
    from: incident.started,
    sign: incident.verdict ?? incident.kind,
    variables: variablesOf(incident),
    segments: incident.segment ?? units.get(incident.latest_unit ?? incident.peak_unit)?.segments,
  }));
}

/** The incidents, with one row in place of those that belong to a past event. */
function withEvents(incidents) {
  const events = groupBy(incidents.filter((each) => each.event_id && each.status === "closed"), "event_id");
  return incidents.flatMap((each) => {
    const members = each.status === "closed" && events.get(each.event_id);
    if (!members || members.length < 2) return [each];
    if (each !== members[0]) return [];
    const farthest = members.reduce((a, b) => (b.distance2 > a.distance2 ? b : a));
    return [{
      ...farthest, event: each.event_id, name: `${grouped(members.length)} entities together`, mark: null, note: null,
      started: Math.min(...members.map(({ started }) => started)), text: `The farthest is ${farthest.name}: ${farthest.text}`,
    }];
  });
}

function incidentKind({ every, timezone }) {
  const place = ({ event, entity, peak_unit: unit, incident_id: incident }) => (
    event ? { event } : unit || entity === null ? { entity, unit } : { entity, incident });
  return {
    noun: "incident",
    verdicts: (incident) => [incident.sign],
    place,
    unfiltered: withEvents,
    opening: { verdict: "", status: (count) => `${counted(count, "incident")}.` },
    columns: [
      { sorts: { Entity: (incident) => incident.name } },
      { sorts: { Verdict: (incident) => incident.sign } },
      { sorts: { Start: (incident) => incident.started, Length: (incident) => incident.buckets } },
      { className: "what", sorts: {} },
      { className: "number", sorts: { Distance: (incident) => incident.distance2 } },
    ],
    row(incident) {
      const length = incident.buckets > 1 ? `, ${counted(incident.buckets, "bucket")}` : "";
      return element("tr", {},
        element("th", { scope: "row" }, incident.entity === null ? incident.name : link(place(incident), incident.name)),
        cell("", tag(incident.sign), incident.status === "closed" ? "" : tag("change", incident.status), ...findingTags(incident)),
        cell("when", moment(incident.started, every) + length),
        cell("what", incident.text, " ", incident.note ? element("q", {}, incident.note) : ""),
        cell("number", incident.distance2 === null ? "" : decimal(incident.distance2)));
    },
    csvHeader: [
      "incident_id", "entity", "kind", "started", "ended", "buckets", "status", "verdict", "distance2", "variables", "text",
      "segments", "mark", "note", "event_id", "timezone"],
    csvRow: (each) => [
      each.incident_id, each.entity, each.kind, stamp(each.started), each.status === "closed" ? stamp(each.through) : null,
      each.buckets, each.status, each.verdict, each.distance2, each.variables.join("; "), each.text,
      each.segments, each.mark, each.note, each.event_id, timezone],
  };
}

"use strict";

const CLOSE_UP = 30; // points on each side of the chosen one
const BAND = { color: "#b9dcc3", height: 1 };
const SHADE = { color: "#fbe3dc", height: 1, text: "incident" };
const INK = "#4a5a6e";
const BOUNDS = ["lower", "upper", "usual_lower", "usual_upper", "mean", "usual_mean"];
const USUAL = "#1a7a3c";
const isFlagged = (state) => state === "mild" || state === "extreme";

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
function seriesSpec(points, driven, incidents, chosen, width) {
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
  const bars = (rows, color, size) => ({
    data: { values: rows },
    mark: { type: "rule", color, strokeWidth: size, strokeCap: "round" },
    encoding: { x: time("t"), y: value("lower"), y2: { field: "upper" } },
  });
  const shaded = (spans, mark) => ({
    data: { values: spans.filter(({ start, end }) => start < last && end > first).map(during) },
    mark: { type: "rect", ...mark },
    encoding: { x: time("t"), x2: { field: "t2" } },
  });
  return {
    width, height: 150, padding: { top: 0, right: 4, bottom: 4, left: 0 }, autosize: { type: "fit-x", contains: "padding" },
    config: { aria: false, view: { stroke: null }, axis: { labelColor: "#58616d", labelFontSize: 11, gridColor: "#eceff2" } },
    layer: [
      shaded(incidents.map(({ started, end }) => ({ start: started, end })), { fill: SHADE.color, stroke: SHADE.color, strokeWidth: 4 }),
      {
        data: { values: band },
        mark: { type: "area", color: BAND.color, stroke: BAND.color, invalid: "break-paths-filter-domains" },
        encoding: { x: { ...time("t"), ...timeAxis }, y: value("usual_lower"), y2: { field: "usual_upper" }, order: { value: null } },
      },
      { // A band with no height could not be seen, so a single number's usual value is a line, as is a mean's.
        data: { values: line ? band : [] },
        mark: { type: "line", color: USUAL, strokeWidth: 2, invalid: "break-paths-filter-domains" },
        encoding: { x: time("t"), y: value(line), order: { value: null } },
      },
      bars(values.filter(({ start }) => !driven.has(start)), INK, 0.7 * thickness),
      ...["mild", "extreme"].map((verdict) => bars(
        values.filter(({ start, state }) => driven.has(start) && state === verdict), STATES[verdict].color, Math.max(2, thickness))),
      {
        data: { values: values.filter(({ mean }) => mean !== null) },
        mark: { type: "point", shape: "diamond", fill: "white", stroke: "#1d232b", strokeWidth: 1, opacity: 1, size: 6 * thickness + 6 },
        encoding: { x: time("t"), y: value("mean") },
      },
      {
        data: { values: values.filter(({ start, end }) => start <= chosen && chosen < end) },
        mark: { type: "point", shape: "triangle-down", filled: true, opacity: 1, size: 90, color: "#0b5cad", y: -5 },
        encoding: { x: time("t") },
      },
    ].filter((layer) => layer.data.values.length),
  };
}

const TIME_LABEL = `utcFormat(datum.value, utchours(datum.value) || utcminutes(datum.value) ? '%H:%M'
  : utcdate(datum.value) > 1 ? '%b %-d' : utcmonth(datum.value) ? '%b' : '%Y')`;

/** An entity's intervals over time, and its incidents. */
class EntityPage {
  #views = [];
  #turn = 0;
  #now = {};

  constructor(overTime, units, incidents, kind, go) {
    Object.assign(this, { overTime, incidents, kind, go, series: new Map(overTime.series), unitsOf: new Map() });
    for (const unit of units.values()) {
      if (!this.unitsOf.has(unit.entity)) this.unitsOf.set(unit.entity, []);
      this.unitsOf.get(unit.entity).push(unit);
    }
    const items = [{ color: INK, height: 1, text: "interval" }, { ...BAND, text: overTime.norm }, SHADE, STATES.mild, STATES.extreme];
    this.annotations = new Annotations(overTime);
    byId("entity-legend").append(...[...items.map((item) => ({ ...item, height: 1 })), ...this.annotations.legend].map(legendItem));
    byId("close-up").onchange = () => this.#draw();
    onResize(() => byId("series").clientWidth !== this.#now.width && this.#draw());
  }

  /** The unit at this time, or a flagged one within `slack` minutes, as buckets may be thinner than a pointer is exact. */
  unitAt(entity, time, slack) {
    const { every } = this.overTime;
    const length = parseInt(every, 10) * { m: 1, h: 60, d: DAY, w: 7 * DAY, mo: 31 * DAY, q: 92 * DAY, y: 366 * DAY }[every.replace(/\d+/, "")];
    const own = this.unitsOf.get(entity) ?? [];
    const away = (unit) => Math.abs(unit.bucket + length / 2 - time);
    const [flagged] = own.filter((unit) => isFlagged(unit.verdict) && away(unit) < slack).sort((a, b) => away(a) - away(b));
    const [holding] = own.filter(({ bucket }) => bucket <= time && time < bucket + length).sort((a, b) => b.bucket - a.bucket);
    const start = stretchAt(this.overTime, entity, time)?.start;
    if (flagged ?? holding ?? start === undefined) return flagged ?? holding;
    return { name: `${entity} / ${moment(start + length * Math.floor((time - start) / length), every)}` }; // it has no score
  }

  /** The unit to show when the address names none. */
  defaultUnit(entity, id) {
    const incident = this.incidents.find((each) => each.entity === entity && (!id || each.incident_id === id));
    const step = incident?.new_level ? this.unitsOf.get(entity)?.find(({ bucket }) => bucket === incident.started) : undefined;
    return incident?.latest_unit ?? step?.name ?? incident?.peak_unit ?? undefined;
  }

  /** The units before and after this one. */
  neighbours(unit) {
    const own = [...this.unitsOf.get(unit.entity)].sort((a, b) => a.bucket - b.bucket);
    return [own[own.indexOf(unit) - 1], own[own.indexOf(unit) + 1]];
  }

  /** The variables whose charts come first, and whether they are close up. */
  get view() {
    return { first: this.#now.first?.join("\n") || null, close: byId("close-up").checked ? "yes" : "no" };
  }

  async show(entity, unit, id, view, bucket = unit?.bucket) {
    const isNew = entity !== this.#now.entity || view !== undefined;
    const incidents = this.incidents.filter((incident) => incident.entity === entity);
    const lasting = incidents.find((incident) => incident.status !== "closed");
    const named = incidents.find((incident) => incident.incident_id === id);
    const isKnown = this.unitsOf.has(entity) || this.series.has(entity) || incidents.length;
    const since = lasting && moment(lasting.started, this.overTime.every);
    const state = lasting ? `${lasting.kind === "silent" ? "Silent" : "Unusual"} since ${since}` : "Nothing is open";
    byId("entity-name").textContent = entity;
    byId("entity-status").textContent = isKnown
      ? `${state}; ${counted(incidents.length, "incident")} in all. Choose a bucket to see its explanation.`
      : "This report has no entity of this name.";
    const holding = incidents.find(({ started, through }) => started <= bucket && bucket <= through);
    this.annotations.showIncident(named ?? holding ?? lasting);
    byId("entity-incidents").tBodies[0].replaceChildren(...incidents.map((incident) => {
      const row = this.kind.row(incident);
      row.cells[0].replaceChildren(link(this.kind.place(incident), row.cells[2].textContent));
      row.cells[2].remove();
      row.ariaCurrent = incident === named ? "true" : null;
      return row;
    }));
    const first = view ? view.first?.split("\n") : isNew ? unit?.variables : this.#now.first;
    const series = isNew ? this.#read(entity, first) : this.#now.series;
    this.#now = { entity, incidents, chosen: bucket ?? named?.started, isKnown, series, first };
    if (view) byId("close-up").checked = view.close === "yes";
    else if (isNew) byId("close-up").checked = Boolean(bucket ?? named ?? lasting) && (await series)[0]?.points.length > 0.3 * byId("series").clientWidth;
    await this.#draw();
  }

  /** The variables in `first` come first. */
  async #read(entity, first = []) {
    const series = this.series.has(entity) ? await unpack(this.series.get(entity)) : [];
    const place = ({ variable }) => first.indexOf(variable) + 1 || series.length + 1;
    return series.sort((a, b) => place(a) - place(b)).map((each) => ({ variable: each.variable, points: pointsOf(each) }));
  }

  async #draw() {
    const turn = ++this.#turn;
    const { entity, incidents, chosen, isKnown } = this.#now;
    const width = (this.#now.width = byId("series").clientWidth);
    if (!width) return;
    const [figures, views] = [[], []];
    for (const { variable, points } of await this.#now.series) {
      let middle = points.findIndex(({ end }) => chosen < end);
      middle = Math.min(middle < 0 ? Infinity : middle, points.length - CLOSE_UP);
      const from = Math.max(0, middle - CLOSE_UP);
      const shown = byId("close-up").checked ? points.slice(from, from + 2 * CLOSE_UP) : points;
      const flagged = new Set(shown.filter(({ state }) => isFlagged(state)).map(({ start }) => start));
      const driven = new Set((this.unitsOf.get(entity) ?? [])
        .filter((unit) => flagged.has(unit.bucket) && unit.variables.includes(variable)).map((unit) => unit.bucket));
      const { holder, svg, drawn } = await embed(this.annotations.drawnOn(seriesSpec(shown, driven, incidents, chosen, width), entity, shown));
      this.#listen(holder, svg, drawn.view, shown, variable);
      figures.push(element("figure", {}, this.annotations.heading(variable, usualLine(shown) === "usual_mean"), holder));
      views.push(drawn);
      if (turn !== this.#turn) return views.forEach((each) => each.finalize());
    }
    this.#views.forEach((each) => each.finalize());
    this.#views = views;
    const absence = isKnown ? [notice("Its intervals were left out to keep this file small. The SQL view intervals has them.")] : [];
    replaceKeepingFocus(byId("series"), figures.length ? figures : absence);
  }

  #listen(holder, svg, view, points, variable) {
    const { entity, chosen } = this.#now;
    const { every, norm } = this.overTime;
    // Where buckets are thinner than a pointer is exact, a flagged one wins.
    const pointed = (event) => {
      const x = event.clientX - svg.getBoundingClientRect().left - view.origin()[0];
      const away = ({ start, end, state }) => Math.abs(view.scale("x")(((start + end) / 2) * MINUTE) - x)
        + (isFlagged(state) ? 0 : 3);
      return points.reduce((best, point) => (away(point) < away(best) ? point : best));
    };
    const span = (lower, upper) => [...new Set([lower, upper])].map(inFull).join(" to ");
    const lines = (point) => {
      const when = moment(point.start, every);
      return [
        point.state === "merged" ? `${when} to ${moment(point.end - 1, every)}, merged` : `${when}: ${STATES[point.state].text}`,
        point.lower === null ? "no values" : span(point.lower, point.upper),
        ...(point.usual_lower === null ? [] : [`${norm}: ${span(point.usual_lower, point.usual_upper)}`]),
        ...(point.mean === null ? [] : [`mean: ${inFull(point.mean)}; ${norm}: ${inFull(point.usual_mean)}`]),
        ...this.annotations.linesOf(entity, point),
      ];
    };
    const open = ({ start, end }) => {
      const unit = this.unitsOf.get(entity)?.find(({ bucket }) => start <= bucket && bucket < end);
      this.go({ entity, unit: unit?.name ?? `${entity} / ${moment(start, every)}` });
    };
    const box = ({ start, end }) => {
      const { left, top } = svg.getBoundingClientRect();
      const [from, to] = [start, end].map((time) => view.scale("x")(time * MINUTE));
      return { left: left + view.origin()[0] + from, top: top + view.origin()[1], width: to - from, height: view.height() };
    };
    holder.onpointerleave = hideTip;
    holder.onpointermove = (event) => showTip(event, lines(pointed(event)));
    holder.onclick = (event) => open(pointed(event));
    offerPoints(holder, `The intervals of ${variable} over time`, () => points.map((point) => ({
      lines: lines(point), isOutlier: isFlagged(point.state), isChosen: point.start <= chosen && chosen < point.end,
      box: () => box(point), open: () => open(point),
    })), (later) => { // a close-up has only some of the outliers
      const others = (this.unitsOf.get(entity) ?? []).filter(({ verdict, bucket }) => (
        isFlagged(verdict) && (later ? bucket >= points.at(-1).end : bucket < points[0].start)));
      const next = others.sort((a, b) => a.bucket - b.bucket).at(later ? 0 : -1);
      if (next) this.go({ entity, unit: next.name });
    });
  }
}

const CLOSE_UP = 30; // points on each side of the chosen one

/** An entity's intervals over time, and its incidents. */
class EntityPage {
  #views = [];
  #turn = 0;
  #now = {};

  constructor(overTime, units, incidents, kind, go) {
    Object.assign(this, { overTime, incidents, kind, go, series: new Map(overTime.series), holidays: rowsOf(overTime.holidays) });
    this.units = groupBy([...units.values()], "entity");
    this.levels = groupBy(rowsOf(overTime.levels), "entity");
    const legend = [
      { color: INK, text: "interval" }, { color: BAND, text: overTime.norm }, { color: SHADE, text: "incident" },
      { ...STATES.mild, height: 1 }, STATES.extreme,
      this.holidays.length && { color: HOLIDAY, text: "holiday" },
      this.levels.size && { color: LEVEL, height: 0.2, text: "new level" },
    ];
    byId("entity-legend").append(...legend.filter(Boolean).map(legendItem));
    byId("close-up").onchange = () => this.#draw();
    onResize(() => byId("series").clientWidth !== this.#now.width && this.#draw());
  }

  /** The unit at this time, or a flagged one within `slack` minutes, as buckets may be thinner than a pointer is exact. */
  unitAt(entity, time, slack) {
    const { every } = this.overTime;
    const length = parseInt(every, 10) * { m: 1, h: 60, d: DAY, w: 7 * DAY, mo: 31 * DAY, q: 92 * DAY, y: 366 * DAY }[every.replace(/\d+/, "")];
    const own = this.units.get(entity) ?? [];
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
    const step = incident?.new_level ? this.units.get(entity)?.find(({ bucket }) => bucket === incident.started) : undefined;
    return incident?.latest_unit ?? step?.name ?? incident?.peak_unit ?? undefined;
  }

  /** The units before and after this one. */
  neighbours(unit) {
    const own = [...this.units.get(unit.entity)].sort((a, b) => a.bucket - b.bucket);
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
    const isKnown = this.units.has(entity) || this.series.has(entity) || incidents.length;
    const since = lasting && moment(lasting.started, this.overTime.every);
    const state = lasting ? `${lasting.kind === "silent" ? "Silent" : "Unusual"} since ${since}` : "Nothing is open";
    byId("entity-name").textContent = entity;
    byId("entity-status").textContent = isKnown
      ? `${state}; ${counted(incidents.length, "incident")} in all. Choose a bucket to see its explanation.`
      : "This report has no entity of this name.";
    const holding = incidents.find(({ started, through }) => started <= bucket && bucket <= through);
    const inView = named ?? holding ?? lasting;
    byId("entity-incident").replaceChildren(...(inView ? incidentNodes(inView, this.overTime) : []));
    byId("entity-incidents").tBodies[0].replaceChildren(...incidents.map((incident) => {
      const row = this.kind.row(incident);
      row.cells[0].replaceChildren(link(this.kind.place(incident), row.cells[2].textContent));
      row.cells[2].remove();
      row.ariaCurrent = incident === named ? "true" : null;
      return row;
    }));
    const first = view ? view.first?.split("\n") : isNew ? unit?.variables : this.#now.first;
    const series = isNew ? this.#read(entity, first) : this.#now.series;
    const levels = (this.levels.get(entity) ?? []).map(({ start }) => start);
    this.#now = { entity, incidents, holidays: this.holidays, levels, chosen: bucket ?? named?.started, isKnown, series, first };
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
    const now = Object.assign(this.#now, { width: byId("series").clientWidth });
    const { entity, chosen, isKnown } = now;
    if (!now.width) return;
    const [figures, views] = [[], []];
    for (const { variable, points } of await now.series) {
      let middle = points.findIndex(({ end }) => chosen < end);
      middle = Math.min(middle < 0 ? Infinity : middle, points.length - CLOSE_UP);
      const from = Math.max(0, middle - CLOSE_UP);
      const shown = byId("close-up").checked ? points.slice(from, from + 2 * CLOSE_UP) : points;
      const flagged = new Set(shown.filter(({ state }) => isFlagged(state)).map(({ start }) => start));
      const driven = new Set((this.units.get(entity) ?? [])
        .filter((unit) => flagged.has(unit.bucket) && unit.variables.includes(variable)).map((unit) => unit.bucket));
      const { holder, svg, drawn } = await embed(seriesSpec(shown, driven, now));
      this.#listen(holder, svg, drawn.view, shown, variable);
      const remark = [
        this.overTime.trimmed.includes(variable) && "trimmed, so single values may lie further out",
        usualLine(shown) === "usual_mean" && "◇ is the mean, and the line the usual mean",
      ].filter(Boolean).join("; ");
      const heading = element("h3", {}, variable, remark && element("span", { className: "quiet remark" }, ` ${remark}`));
      figures.push(element("figure", {}, heading, holder));
      views.push(drawn);
      if (turn !== this.#turn) return views.forEach((each) => each.finalize());
    }
    this.#views.forEach((each) => each.finalize());
    this.#views = views;
    const absence = isKnown ? [notice("Its intervals were left out to keep this file small. The SQL view intervals has them.")] : [];
    replaceKeepingFocus(byId("series"), figures.length ? figures : absence);
  }

  #listen(holder, svg, view, points, variable) {
    const { entity, chosen, holidays, levels } = this.#now;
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
        ...new Set(holidays.filter(({ start, end }) => start < point.end && end > point.start).map(({ name }) => name)),
        ...(levels.some((start) => point.start <= start && start < point.end) ? ["a new level starts here"] : []),
      ];
    };
    const open = ({ start, end }) => {
      const unit = this.units.get(entity)?.find(({ bucket }) => start <= bucket && bucket < end);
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
      const others = (this.units.get(entity) ?? []).filter(({ verdict, bucket }) => (
        isFlagged(verdict) && (later ? bucket >= points.at(-1).end : bucket < points[0].start)));
      const next = others.sort((a, b) => a.bucket - b.bucket).at(later ? 0 : -1);
      if (next) this.go({ entity, unit: next.name });
    });
  }
}

/** What an entity's page says of the incident in view. */
function incidentNodes(incident, overTime) {
  const { every, config } = overTime;
  const what = incident.kind === "silent" ? silenceText(overTime, incident.entity, incident.started) : incident.now;
  const when = incident.now ? `At ${moment(incident.latest_bucket, every)}: ` : "At its peak: ";
  const text = element("p", {},
    element("strong", {}, `The incident of ${moment(incident.started, every)}${incident.status === "muted" ? ", muted" : ""}. `),
    incident.kind === "outlier" && incident.text ? when : "", what ?? incident.text, " ",
    ...findingTags(incident), incident.note ? element("q", {}, incident.note) : "");
  return [text, incident.incident_id ? markCommands(incident.incident_id, config, incident.mark) : ""];
}

"use strict";

/** Shows what the address names: the whole run, a unit, an event, or an entity, perhaps at one of its units or incidents. */
async function start() {
  const data = await unpack(byId("data").textContent);
  const [units, colors, panel] = [readUnits(data), new Map(data.colors), byId("unit")];
  const plots = new Plots(data.charts, (unit) => go({ unit }));
  const list = new List(byId("units"), [...units.values()], unitKind(data), go);
  const [entities, incidentList] = data.overTime ? startOverTime(data.overTime, units, go) : [];
  let latest;
  let homeScroll = 0;

  function go(place) {
    if (place.entity == null && place.unit == null) return;
    if (location.hash === fragmentOf(place)) route();
    else location.hash = fragmentOf(place);
  }

  async function showUnit(name, entity) {
    latest = name;
    const unit = units.get(name);
    const batch = unit?.batch === undefined ? [] : await unpack(data.batches[unit.batch]);
    if (latest !== name) return;
    const detail = batch.find(({ story }) => story.unit === name);
    byId("story").replaceChildren(
      element("h2", {}, element("span", { id: "unit-name" }, name), " ", unit ? verdictTag(unit.verdict) : ""),
      ...(detail ? storyNodes(detail.story, colors) : absenceNodes(name, unit, data)));
    const focused = [...byId("around").children].indexOf(document.activeElement);
    byId("around").replaceChildren(...(unit?.entity == null ? [] : linksAround(unit, entity)));
    byId("around").children[focused]?.focus({ preventScroll: true });
    panel.hidden = false;
    plots.showUnit(detail?.rows ?? {});
    list.mark(name);
  }

  function linksAround(unit, entity) {
    if (entity === undefined) return [link({ entity: unit.entity, unit: unit.name }, `${unit.entity} over time`)];
    return entities.neighbours(unit).map((other, later) => (
      other ? link({ entity, unit: other.name }, later ? "Later bucket →" : "← Earlier bucket") : element("span", {})));
  }

  function reveal() {
    const { top, left } = panel.getBoundingClientRect();
    const beside = left > panel.previousElementSibling.getBoundingClientRect().right;
    if (top < 0 || top > innerHeight * 0.6) panel.scrollIntoView();
    // Beside the list, the keyboard stays there, so that one can go through the units.
    const stays = (beside && byId("units").contains(document.activeElement)) || byId("around").contains(document.activeElement);
    if (!stays) panel.focus({ preventScroll: true });
  }

  function showEvent(id) {
    incidentList.find(id);
    byId("incidents").scrollIntoView();
  }

  async function route() {
    const { entity, unit, incident, event } = placeOf(location.hash);
    const [wasHome, isHome] = [!byId("home").hidden, !entities || entity === undefined];
    const isSame = !wasHome && byId("entity-name").textContent === entity;
    if (wasHome) homeScroll = scrollY;
    byId("tooltip").hidden = true;
    byId("home").hidden = !isHome;
    byId("entity").hidden = byId("to-home").hidden = isHome;
    if (wasHome !== isHome) byId(isHome ? "answer" : "entity-columns").append(panel);
    if (isHome) {
      if (unit !== undefined || !location.hash || !wasHome || latest === undefined) await showUnit(unit ?? data.index.unit[0]);
      if (unit !== undefined) reveal();
      else if (event && incidentList) showEvent(event);
      else if (!wasHome && byId(location.hash.slice(1))) byId(location.hash.slice(1)).scrollIntoView();
      else if (!wasHome) scrollTo(0, homeScroll);
      return;
    }
    const name = unit ?? entities.defaultUnit(entity, incident);
    if (!isSame) byId("series").replaceChildren();
    if (name === undefined) panel.hidden = true;
    const shown = Promise.all([entities.show(entity, units.get(name), incident), name !== undefined && showUnit(name, entity)]);
    if (!isSame) {
      scrollTo(0, 0);
      byId("entity-name").focus();
    }
    await shown;
    if (isSame && unit !== undefined) reveal();
  }

  addEventListener("hashchange", route);
  await route();
}

function startOverTime(overTime, units, go) {
  const [incidents, kind] = [readIncidents(overTime, units), incidentKind(overTime)];
  const page = new EntityPage(overTime, units, incidents, kind, go);
  const list = new List(byId("incidents"), incidents, kind, go);
  drawMap(overTime, (...where) => page.flaggedNear(...where), go);
  showAge();
  offerMarks(overTime);
  byId("to-incidents").hidden = false;
  byId("search").placeholder = "Find by entity, month, variable or verdict";
  return [page, list];
}

start();

/** Shows what the address names: the whole run, a unit, an event, or an entity, perhaps at one of its units or incidents. */
async function start() {
  const data = await unpack(byId("data").textContent);
  const [units, colors, panel] = [readUnits(data), new Map(data.colors), byId("unit")];
  const address = new Address(currentView, show);
  const go = (place) => address.go(place);
  const plots = new Plots(data.charts, (unit) => go({ unit }), (unit) => isFlagged(units.get(unit)?.verdict));
  const list = new List(byId("units"), [...units.values()], unitKind(data), go);
  const [entities, incidentList, map] = data.overTime ? startOverTime(data.overTime, units, go) : [];
  const homeParts = Object.entries({ units: list, incidents: incidentList, map }).filter(([, part]) => part);
  const [firstUnit] = data.index.unit;
  let [latest, current, homePosition] = [];

  function currentView() {
    const page = { ...scrollPosition(), open: openFolds() };
    if (byId("home").hidden) return { charts: entities.view, page };
    if (latest !== (current.unit ?? firstUnit)) page.unit = latest;
    return { ...Object.fromEntries(homeParts.map(([name, part]) => [name, part.view])), page };
  }

  async function showUnit(name, entity) {
    latest = name;
    const unit = units.get(name);
    const batch = unit?.batch === undefined ? [] : await unpack(data.batches[unit.batch]);
    if (latest !== name) return;
    const detail = batch.find(({ story }) => story.unit === name);
    byId("story").replaceChildren(
      element("h2", {}, element("span", { id: "unit-name" }, name), " ", unit ? tag(unit.verdict) : ""),
      ...(detail ? storyNodes(detail.story, colors) : absenceNodes(name, unit, data)));
    replaceKeepingFocus(byId("around"), unit?.entity == null ? [] : linksAround(unit, entity));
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
    const source = panel.previousElementSibling;
    const beside = left > source.getBoundingClientRect().right;
    // Beside the list or the charts, the keyboard stays there, so that one can go through the units.
    const stays = (beside && source.contains(document.activeElement)) || byId("around").contains(document.activeElement);
    if (top < 0 || top > innerHeight * 0.6) panel.scrollIntoView();
    if (!stays) panel.focus({ preventScroll: true });
  }

  /** Scrolls twice, since the plots that come near the screen change the page's height as they are drawn. */
  async function scrollTwice(scroll) {
    const place = current;
    scroll();
    await plots.refresh();
    if (place === current) scroll();
  }

  async function showHome({ unit, event, section }, view, wasHome) {
    if (view) for (const [name, part] of homeParts) part.view = view[name] ?? {};
    const kept = view ? view.page?.unit : wasHome && (section || event) ? latest : undefined;
    const name = unit ?? kept ?? firstUnit;
    if (name !== latest || !wasHome) await showUnit(name);
    if (view) return;
    if (unit !== undefined) await scrollTwice(reveal);
    else if (event && incidentList) {
      incidentList.view = { search: event };
      byId("incidents").scrollIntoView();
    } else if (section === "units") list.reveal();
    else await scrollTwice(() => (byId(section) ? byId(section).scrollIntoView() : scrollToPosition(wasHome ? {} : homePosition)));
  }

  async function showEntity({ entity, unit, incident }, view, wasHome) {
    const isSame = !wasHome && byId("entity-name").textContent === entity;
    const name = unit ?? entities.defaultUnit(entity, incident);
    if (!isSame) byId("series").replaceChildren();
    if (!isSame || name === undefined) panel.hidden = true;
    if (name === undefined) latest = undefined;
    const shown = Promise.all([
      entities.show(entity, units.get(name), incident, view?.charts, units.get(name)?.bucket ?? partsOf(name).start),
      name !== undefined && showUnit(name, entity)]);
    if (!isSame) {
      scrollTo(0, 0);
      byId("entity-name").focus();
    }
    await shown;
    if (!view && isSame && unit !== undefined) await scrollTwice(reveal);
  }

  async function show(place, view) {
    const [wasHome, isHome] = [!byId("home").hidden, !entities || place.entity === undefined];
    if (wasHome && !isHome) homePosition = scrollPosition();
    current = place;
    hideTip();
    byId("home").hidden = !isHome;
    byId("entity").hidden = byId("to-home").hidden = isHome;
    if (wasHome !== isHome) byId(isHome ? "answer" : "entity-columns").append(panel);
    await (isHome ? showHome : showEntity)(place, view, wasHome);
    if (!view || place !== current) return;
    unfold(view.page?.open);
    await scrollTwice(() => scrollToPosition(view.page));
  }

  await address.follow();
}

function startOverTime(overTime, units, go) {
  const [incidents, kind] = [readIncidents(overTime, units), incidentKind(overTime)];
  const page = new EntityPage(overTime, units, incidents, kind, go);
  const list = new List(byId("incidents"), incidents, kind, go);
  const map = drawMap(overTime, (...where) => page.unitAt(...where), go);
  showAge();
  for (const cell of document.querySelectorAll("[data-mark]")) {
    cell.append(markCommands(cell.dataset.mark, overTime.config, cell.dataset.marked));
  }
  drawSparklines(overTime);
  byId("to-incidents").hidden = false;
  for (const box of document.querySelectorAll("[type=search]")) box.placeholder = "Find by entity, date, variable, verdict, segment or mark";
  return [page, list, map];
}

function showAge() {
  const { seconds } = byId("age").dataset;
  const hours = (Date.now() / 1000 - seconds) / 3600;
  if (!seconds || hours < 0) return;
  const [size, noun] = hours < 1 ? [1 / 60, "minute"] : hours < 48 ? [1, "hour"] : [24, "day"];
  byId("age").append(", ", element("strong", {}, `${counted(Math.floor(hours / size), noun)} ago`));
}

start();

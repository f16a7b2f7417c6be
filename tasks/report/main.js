"use strict";

async function start() {
  const data = await unpack(byId("data").textContent);
  const { name: names, verdict, distance, change } = data.index;
  const units = names.map((name, i) => ({ name, verdict: verdict[i], distance: distance[i], change: change[i] }));
  const byName = new Map(units.map((unit) => [unit.name, unit]));
  for (const [name, summary, batch] of data.explained) Object.assign(byName.get(name) ?? {}, { summary, batch });
  const colors = new Map(data.colors);
  const plots = new Plots(data.charts, choose);
  const list = new UnitList(units, data.total, choose);
  const panel = byId("unit");
  let latest;

  async function show(name, reveal) {
    latest = name;
    const unit = byName.get(name);
    const batch = unit?.batch === undefined ? [] : await unpack(data.batches[unit.batch]);
    if (latest !== name) return;
    const detail = batch.find(({ story }) => story.unit === name);
    byId("story").replaceChildren(
      element("h2", {}, element("span", { id: "unit-name" }, name), " ", unit ? verdictTag(unit.verdict) : ""),
      ...(detail ? storyNodes(detail.story, colors) : absenceNodes(name, unit, data)));
    panel.hidden = false;
    plots.showUnit(detail?.rows ?? {});
    list.mark(name);
    if (!reveal) return;
    const { top, left } = panel.getBoundingClientRect();
    const beside = left > byId("units").getBoundingClientRect().right;
    if (top < 0 || top > innerHeight * 0.6) panel.scrollIntoView();
    // Beside the list, the keyboard stays there, so that one can go through the units.
    if (!beside || !byId("units").contains(document.activeElement)) panel.focus({ preventScroll: true });
  }

  function choose(name) {
    if (chosen() === name) show(name, true);
    else location.hash = fragmentOf(name);
  }

  function chosen() {
    if (!location.hash.startsWith("#unit=")) return null;
    const written = location.hash.slice("#unit=".length);
    try {
      return decodeURIComponent(written);
    } catch {
      return written; // typed by hand, with a bare %
    }
  }

  addEventListener("hashchange", () => {
    if (chosen() !== null) show(chosen(), true);
    else if (!location.hash) show(names[0], false);
  });
  await show(chosen() ?? names[0], chosen() !== null);
}

start();

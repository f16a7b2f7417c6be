"use strict";

const FIRST_ROWS = 12;
const MORE_ROWS = 100;
const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();

/** The table of units: the outliers, or those that match the search. */
class UnitList {
  #matches = [];
  #length = FIRST_ROWS;
  #chosen = null;

  constructor(units, total, choose) {
    this.units = units;
    this.total = total;
    this.body = byId("list").tBodies[0];
    byId("search").addEventListener("input", () => this.#search());
    byId("finder").addEventListener("submit", (event) => {
      event.preventDefault();
      if (this.#matches.length) choose(this.#matches[0].name);
    });
    byId("more").addEventListener("click", () => {
      const next = this.#length;
      this.#length += MORE_ROWS;
      this.#render();
      this.body.rows[next].querySelector("a").focus({ preventScroll: true });
    });
    this.body.addEventListener("click", (event) => {
      const row = event.target.closest("tr");
      if (!row || event.ctrlKey || event.metaKey) return;
      event.preventDefault();
      choose(this.#matches[row.sectionRowIndex].name);
    });
    byId("units").addEventListener("keydown", (event) => this.#step(event));
    this.#search();
  }

  mark(name) {
    this.#chosen = name;
    this.body.querySelectorAll("a").forEach((link, row) => {
      link.ariaCurrent = this.#matches[row].name === name ? "true" : null;
    });
  }

  #search() {
    const query = folded(byId("search").value.trim());
    let status = "";
    if (query) {
      const found = this.units.filter((unit) => (unit.key ??= folded(unit.name)).includes(query));
      this.#matches = found.sort((a, b) => (b.key === query) - (a.key === query));
      status = found.length === 1 ? "1 unit matches" : `${found.length.toLocaleString("en-US")} units match`;
      status += this.units.length < this.total ? ", of those in this report." : ".";
    } else {
      this.#matches = this.units.filter((unit) => unit.verdict !== "regular");
      if (!this.#matches.length) [this.#matches, status] = [this.units, "All are regular. The farthest come first."];
    }
    byId("found").textContent = status;
    this.#length = FIRST_ROWS;
    this.#render();
  }

  #render() {
    this.body.replaceChildren(...this.#matches.slice(0, this.#length).map((unit) => {
      const cell = element("td", {}, element("a", { href: fragmentOf(unit.name) }, unit.name), " ", verdictTag(unit.verdict));
      if (unit.change) cell.append(" ", element("span", { className: "tag change" }, unit.change));
      if (unit.summary) cell.append(element("p", { className: "why" }, unit.summary));
      return element("tr", {}, cell, element("td", { className: "number" }, decimal(unit.distance)));
    }));
    const rest = this.#matches.length - this.#length;
    byId("list").hidden = !this.#matches.length;
    byId("more").hidden = rest <= 0;
    byId("more").textContent = rest > MORE_ROWS
      ? `Show ${MORE_ROWS} more of ${rest.toLocaleString("en-US")}` : `Show the other ${rest}`;
    this.mark(this.#chosen);
  }

  #step(event) {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    const stops = [byId("search"), ...this.body.querySelectorAll("a")];
    const next = stops.includes(event.target) && stops[stops.indexOf(event.target) + step];
    if (!next) return;
    event.preventDefault();
    next.focus();
  }
}

"use strict";

const FIRST_ROWS = 12;
const MORE_ROWS = 100;
const MOST_OPTIONS = 5000;
const DAY = 1440;
const MONTHS = "january february march april may june july august september october november december".split(" ");
const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
const natural = new Intl.Collator("en", { numeric: true }).compare;

/** The months that a row touches, as numbers and as names. */
function monthsOf({ from, through }) {
  const words = [];
  if (from == null) return words;
  const month = new Date(from * MINUTE);
  for (month.setUTCDate(1), month.setUTCHours(0, 0); month <= through * MINUTE; month.setUTCMonth(month.getUTCMonth() + 1)) {
    words.push(month.toISOString().slice(0, 7), MONTHS[month.getUTCMonth()]);
  }
  return words;
}

/**
 * A table to search, filter, sort and download.
 *
 * A row has a name, a verdict and variables, and may have an entity and the times `from` and `through`.
 * `kind` is one of those in rows.js.
 */
class List {
  #matches = [];
  #length = FIRST_ROWS;
  #sort = null;
  #marked = null;

  constructor(section, rows, kind, go) {
    Object.assign(this, { rows, kind });
    this.form = section.querySelector("form");
    this.table = section.querySelector("table");
    this.search = this.form.querySelector("input");
    this.body = this.table.tBodies[0];
    this.found = element("span", { className: "quiet", role: "status" });
    this.more = element("button", { type: "button", className: "more", onclick: () => this.#lengthen() });
    const download = element("button", { type: "button", className: "plain" }, "Download CSV");
    download.onclick = () => downloadCsv(`${kind.noun}s.csv`, kind.csvHeader, this.#matches.map(kind.csvRow));
    this.form.append(this.#filters(), element("p", { className: "heading found" }, this.found, download));
    this.table.after(this.more);
    this.#head();
    this.form.addEventListener("input", () => this.#select());
    this.form.addEventListener("submit", (event) => event.preventDefault());
    this.search.addEventListener("keydown", (event) => {
      if (event.key === "Enter" && this.#matches.length) go(kind.place(this.#matches[0]));
    });
    this.body.addEventListener("click", (event) => {
      const row = event.target.closest("tr");
      if (!row || event.ctrlKey || event.metaKey) return;
      event.preventDefault();
      go(kind.place(this.#matches[row.sectionRowIndex]));
    });
    section.addEventListener("keydown", (event) => this.#step(event));
    this.#select();
  }

  mark(name) {
    this.#marked = name;
    this.#matches.slice(0, this.#length).forEach((row, i) => {
      this.body.rows[i].ariaCurrent = row.name === name ? "true" : null;
    });
  }

  /** Shows only what these words find. */
  find(words) {
    this.form.reset();
    this.search.value = words;
    this.#select();
  }

  #filters() {
    const distinct = (pick) => [...new Set(this.rows.flatMap(pick))].filter((each) => each != null);
    const entities = distinct((row) => row.entity);
    this.entityKeys = new Set(entities.map(folded));
    const field = (text, input) => element("label", {}, text, input);
    const choice = (name, text, values) => (values.length < 2 || values.length > MOST_OPTIONS ? "" : field(text,
      element("select", { name }, new Option("any", ""), ...values.sort(natural).map((each) => new Option(each, each)))));
    const isTimed = this.rows.some((row) => row.from != null);
    const date = (name, text) => (isTimed ? field(text, element("input", { name, type: "date" })) : "");
    return element("div", { className: "filters" },
      choice("entity", "Entity", entities),
      choice("verdict", "Verdict", distinct(this.kind.verdicts)),
      choice("variable", "Main variable", distinct((row) => row.variables)),
      date("from", "From"), date("to", "To"));
  }

  #head() {
    const button = ([text, value]) => {
      const node = element("button", { type: "button", className: "plain", title: `Sort by ${text.toLowerCase()}` }, text);
      node.onclick = () => {
        const isText = this.rows.some((row) => typeof value(row) === "string");
        const sign = this.#sort?.value === value ? -this.#sort.sign : isText ? 1 : -1;
        this.#sort = { value, sign, isText };
        for (const each of this.table.tHead.querySelectorAll("th, button")) each.ariaSort = each.ariaPressed = null;
        node.ariaPressed = "true";
        node.parentElement.ariaSort = sign > 0 ? "ascending" : "descending";
        this.#select();
      };
      return node;
    };
    this.table.tHead.replaceChildren(element("tr", {}, ...this.kind.columns.map(({ className = "", sorts }) => (
      element("th", { scope: "col", className }, ...Object.entries(sorts).map(button))))));
  }

  /** A test for each filter that is set and each word of the search. */
  #tests(query) {
    const { entity, verdict, variable, from, to } = Object.fromEntries(new FormData(this.form));
    const start = (day) => Date.parse(day) / MINUTE;
    const key = (row) => (row.key ??= folded([
      row.name, ...this.kind.verdicts(row), ...row.variables, ...monthsOf(row)].join("\n")));
    // The whole name of an entity means that entity: web-1 is not web-12.
    const word = (text) => (this.entityKeys.has(text)
      ? (row) => row.entity != null && (row.entityKey ??= folded(row.entity)) === text
      : (row) => key(row).includes(text) || row.incident_id === text || row.event_id === text);
    return [
      entity && ((row) => row.entity === entity),
      verdict && ((row) => this.kind.verdicts(row).includes(verdict)),
      variable && ((row) => row.variables.includes(variable)),
      from && ((row) => row.through != null && row.through >= start(from)),
      to && ((row) => row.from != null && row.from < start(to) + DAY),
      ...(this.entityKeys.has(query) ? [query] : query.split(/\s+/)).map((text) => text && word(text)),
    ].filter(Boolean);
  }

  #select() {
    const query = folded(this.search.value.trim());
    const tests = this.#tests(query);
    let status;
    if (tests.length) {
      this.#matches = this.rows.filter((row) => tests.every((test) => test(row)));
      const exact = query ? this.#matches.findIndex((row) => row.key?.startsWith(`${query}\n`)) : -1;
      if (exact > 0) this.#matches.unshift(...this.#matches.splice(exact, 1));
      status = `${counted(this.#matches.length, this.kind.noun)} ${this.#matches.length === 1 ? "matches" : "match"}`;
      status += this.kind.isPartial ? ", of those in this report." : ".";
    } else {
      [this.#matches, status] = this.kind.unfiltered(this.rows);
    }
    if (this.#sort) {
      const { value, sign, isText } = this.#sort;
      const compare = isText ? (a, b) => natural(a ?? "", b ?? "") : (a, b) => (a ?? -1e308) - (b ?? -1e308);
      this.#matches = [...this.#matches].sort((a, b) => sign * compare(value(a), value(b)));
    }
    this.found.textContent = status;
    this.#length = FIRST_ROWS;
    this.#render();
  }

  #render() {
    this.body.replaceChildren(...this.#matches.slice(0, this.#length).map(this.kind.row));
    this.table.hidden = !this.#matches.length;
    offerMore(this.more, this.#matches.length - this.#length, MORE_ROWS);
    this.mark(this.#marked);
  }

  #lengthen() {
    const next = this.#length;
    this.#length += MORE_ROWS;
    this.#render();
    this.body.rows[next].querySelector("a")?.focus({ preventScroll: true });
  }

  #step(event) {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    const stops = [this.search, ...this.body.querySelectorAll("a")];
    const next = stops.includes(event.target) && stops[stops.indexOf(event.target) + step];
    if (!next) return;
    event.preventDefault();
    next.focus();
  }
}

function offerMore(button, rest, step) {
  button.hidden = rest <= 0;
  button.textContent = rest > step ? `Show ${step} more of ${grouped(rest)}` : `Show the other ${rest}`;
}

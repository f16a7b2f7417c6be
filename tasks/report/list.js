const FIRST_ROWS = 12;
const MORE_ROWS = 100;
const MOST_OPTIONS = 5000;
const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
const natural = new Intl.Collator("en", { numeric: true }).compare;

/**
 * A table to search, filter, sort and download.
 *
 * A row has a name, a verdict and variables, and may have an entity, a status and the times `from`, `through` and `end`.
 * `kind` is one of those in rows.js.
 */
class List {
  #matches = [];
  #shown = []; // the matches, of which several may share a row
  #length = FIRST_ROWS;
  #sort = null;
  #marked = null;
  #sorters = new Map();
  #isVerdictChosen = false;

  constructor(section, rows, kind, go) {
    Object.assign(this, { section, rows, kind });
    this.form = section.querySelector("form");
    this.table = section.querySelector("table");
    this.search = this.form.querySelector("input");
    this.search.name = "search";
    this.body = this.table.tBodies[0];
    this.found = element("span", { className: "quiet", role: "status" });
    this.more = element("button", { type: "button", className: "more", onclick: () => this.#lengthen() });
    const download = element("button", { type: "button", className: "plain" }, "Download CSV");
    download.onclick = () => downloadCsv(`${kind.noun}s.csv`, kind.csvHeader, this.#matches.map(kind.csvRow));
    this.form.append(this.#filters(), element("p", { className: "heading found" }, this.found, download));
    this.table.after(this.more);
    this.#head();
    this.form.addEventListener("input", (event) => {
      this.#isVerdictChosen ||= event.target.name === "verdict";
      this.#select();
    });
    this.form.addEventListener("submit", (event) => event.preventDefault());
    this.search.addEventListener("keydown", (event) => {
      if (event.key === "Enter" && this.#matches.length) go(kind.place(this.#shown[0]));
    });
    this.body.addEventListener("click", (event) => {
      const row = event.target.closest("tr");
      if (!row || event.ctrlKey || event.metaKey) return;
      event.preventDefault();
      row.querySelector("a")?.focus({ preventScroll: true });
      go(kind.place(this.#shown[row.sectionRowIndex]));
    });
    section.addEventListener("keydown", (event) => this.#step(event));
    this.#select();
  }

  mark(name) {
    this.#marked = name;
    this.#shown.slice(0, this.#length).forEach((row, i) => {
      this.body.rows[i].ariaCurrent = row.name === name ? "true" : null;
    });
  }

  /** Goes to the marked row, or else to the top. */
  reveal() {
    const marked = this.body.querySelector("[aria-current] a");
    if (marked) marked.scrollIntoView({ block: "center" });
    else this.section.scrollIntoView();
    marked?.focus({ preventScroll: true });
  }

  /** What the reader has changed: the search, the filters, the order, the length and how far the list is scrolled. */
  get view() {
    const fields = [...new FormData(this.form)].filter(([name, value]) => (name === "verdict" ? this.#isVerdictChosen : value));
    return {
      ...Object.fromEntries(fields),
      sort: this.#sort && (this.#sort.sign < 0 ? "-" : "") + this.#sort.heading,
      rows: this.#length > FIRST_ROWS ? this.#length : null,
      top: Math.round(this.section.scrollTop) || null,
    };
  }

  set view(view) {
    for (const field of this.form.querySelectorAll("[name]")) {
      field.value = view[field.name] ?? "";
      if (field.selectedIndex < 0) field.value = ""; // the link is from a report that had other choices
    }
    this.#isVerdictChosen = "verdict" in view;
    this.#sortBy(view.sort?.replace(/^-/, ""), view.sort?.startsWith("-") ? -1 : 1);
    this.#select(Math.max(FIRST_ROWS, parseInt(view.rows, 10) || 0));
    this.section.scrollTop = view.top ?? 0;
  }

  #filters() {
    const distinct = (pick) => [...new Set(this.rows.flatMap(pick))].filter((each) => each != null);
    const entities = distinct((row) => row.entity);
    this.entityKeys = new Set(entities.map(folded));
    const field = (text, input) => element("label", {}, text, input);
    const choice = (name, text, values, fewest = 2) => (values.length < fewest || values.length > MOST_OPTIONS ? "" : field(text,
      element("select", { name }, new Option("any", ""), ...values.sort(natural).map((each) => new Option(each, each)))));
    this.isTimed = this.rows.some((row) => row.from != null);
    const date = (name, text) => (this.isTimed ? field(text, element("input", { name, type: "date" })) : "");
    return element("div", { className: "filters" },
      choice("entity", "Entity", entities),
      choice("verdict", "Verdict", distinct(this.kind.verdicts)),
      choice("status", "Status", distinct((row) => row.status)),
      choice("mark", "Mark", distinct((row) => row.mark), 1),
      choice("variable", "Variable", distinct((row) => row.variables)),
      date("from", "From"), date("to", "To"));
  }

  #head() {
    const button = ([heading, value]) => {
      const node = element("button", { type: "button", className: "plain", title: `Sort by ${heading.toLowerCase()}` }, heading);
      const isText = () => this.rows.some((row) => typeof value(row) === "string");
      this.#sorters.set(heading, { node, value, isText });
      node.onclick = () => {
        this.#sortBy(heading, this.#sort?.heading === heading ? -this.#sort.sign : isText() ? 1 : -1);
        this.#select();
      };
      return node;
    };
    this.table.tHead.replaceChildren(element("tr", {}, ...this.kind.columns.map(({ className = "", sorts }) => (
      element("th", { scope: "col", className }, ...Object.entries(sorts).map(button))))));
  }

  #sortBy(heading, sign) {
    const sorter = this.#sorters.get(heading);
    this.#sort = sorter ? { heading, sign, value: sorter.value, isText: sorter.isText() } : null;
    for (const each of this.table.tHead.querySelectorAll("th, button")) each.ariaSort = each.ariaPressed = null;
    if (!sorter) return;
    sorter.node.ariaPressed = "true";
    sorter.node.parentElement.ariaSort = sign > 0 ? "ascending" : "descending";
  }

  /** A test for each word of the search, and for each filter that is set apart from the verdict. */
  #tests(query) {
    const { entity, status, mark, variable, from, to } = Object.fromEntries(new FormData(this.form));
    const start = (day) => Date.parse(day) / MINUTE;
    const key = (row) => (row.key ??= folded([
      row.name, ...this.kind.verdicts(row), row.status, ...row.variables, ...dateWords(row),
      row.segments, row.mark && `marked ${row.mark}`, row.note].join("\n")));
    // The whole name of an entity means that entity: web-1 is not web-12.
    const word = (text) => (this.entityKeys.has(text)
      ? (row) => row.entity != null && (row.entityKey ??= folded(row.entity)) === text
      : (row) => key(row).includes(text) || row.incident_id === text || row.event_id === text);
    const [words, isOnDate] = this.isTimed && !this.#startsWithEntity(query) ? splitDate(query) : [query];
    return [
      entity && ((row) => row.entity === entity),
      status && ((row) => row.status === status),
      mark && ((row) => row.mark === mark),
      variable && ((row) => row.variables.includes(variable)),
      from && ((row) => touches(row, start(from), Infinity)),
      to && ((row) => touches(row, -Infinity, start(to) + DAY)),
      isOnDate,
      ...(this.entityKeys.has(words) ? [words] : words.split(/\s+/)).map((text) => text && word(text)),
    ].filter(Boolean);
  }

  /** In "store 12 march", the number is no day if "store 12" is an entity. */
  #startsWithEntity(query) {
    return this.entityKeys.has(query) || this.entityKeys.has(/^((?:.* )?\d\d?) [a-z]+$/.exec(query)?.[1]);
  }

  #select(length = FIRST_ROWS) {
    const query = folded(this.search.value.trim());
    const tests = this.#tests(query);
    const [{ verdict }, { noun, opening, isPartial }] = [this.form.elements, this.kind];
    // Until a verdict is chosen, a search looks at every row, and the filter changes to "any" to say so.
    if (verdict && !this.#isVerdictChosen) verdict.value = tests.length ? "" : opening.verdict;
    const chosen = verdict?.value ?? "";
    const isFiltered = tests.length > 0 || chosen !== opening.verdict;
    if (chosen) tests.push((row) => this.kind.verdicts(row).includes(chosen));
    this.#matches = this.rows.filter((row) => tests.every((test) => test(row)));
    const exact = query ? this.#matches.findIndex((row) => row.key?.startsWith(`${query}\n`)) : -1;
    if (exact > 0) this.#matches.unshift(...this.#matches.splice(exact, 1));
    if (this.#sort) {
      const { value, sign, isText } = this.#sort;
      const compare = isText ? (a, b) => natural(a ?? "", b ?? "") : (a, b) => (a ?? -1e308) - (b ?? -1e308);
      this.#matches.sort((a, b) => sign * compare(value(a), value(b)));
    }
    this.#shown = (!isFiltered && this.kind.unfiltered?.(this.#matches)) || this.#matches;
    const count = this.#matches.length;
    this.found.textContent = isFiltered
      ? `${counted(count, noun)} ${count === 1 ? "matches" : "match"}${isPartial ? ", of those in this report" : ""}.`
      : opening.status(count);
    this.form.classList.toggle("filtered", isFiltered);
    this.#length = length;
    this.#render();
  }

  #render() {
    this.body.replaceChildren(...this.#shown.slice(0, this.#length).map(this.kind.row));
    this.table.hidden = !this.#matches.length;
    offerMore(this.more, this.#shown.length - this.#length, MORE_ROWS);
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

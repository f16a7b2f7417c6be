// An address names a place, such as `#entity=web-1`. After `?view:` it may say how that place is being looked at.
const VIEW = "?view:";
// The scroll position is kept as a share of one of these, so that it means the same on a screen of another size.
const LANDMARKS = "main > [id], #units, #story, #series, #entity-incidents, [data-plot]";
const TOP = 120; // pixels of the screen within which a landmark counts as reached

const link = (place, text) => element("a", { href: fragmentOf(place) }, text);

/** The address of `{ unit }`, `{ event }`, `{ entity }`, `{ entity, unit }` or `{ entity, incident }`. */
function fragmentOf(place) {
  const parts = ["entity", "unit", "incident", "event"].filter((key) => place[key] != null);
  return `#${parts.map((key) => `${key}=${encodeURIComponent(place[key])}`).join("&")}`;
}

function placeOf(fragment) {
  const decoded = (text) => {
    try {
      return text && decodeURIComponent(text);
    } catch {
      return text; // typed by hand, with a bare %
    }
  };
  const [, entity, unit, incident] = /^#(?:entity=(.*?)(?:&(?=unit=|incident=)|$))?(?:unit=(.*)|incident=(.*))?$/.exec(fragment) ?? [];
  const [, event] = /^#event=(\w+)$/.exec(fragment) ?? [];
  const [, section] = /^#([\w-]+)$/.exec(fragment) ?? [];
  return { entity: decoded(entity), unit: decoded(unit), incident: decoded(incident), event, section };
}

/**
 * Keeps the view in the address, so that a copied link, a reload and Back all bring it back.
 *
 * A view has an object of texts for each part of the page, as in `{ units: { search: "march" } }`.
 * `currentView()` gives it, and `show(place, view)` shows a place, with no view if a plain link led there.
 */
class Address {
  #shown = null; // the fragment that the page shows, or null while it is on its way to another
  #turn = 0;

  constructor(currentView, show) {
    Object.assign(this, { currentView, show });
    history.scrollRestoration = "manual";
    const saveSoon = debounced(() => this.#save());
    for (const type of ["scroll", "input", "click", "toggle"]) addEventListener(type, saveSoon, { capture: true, passive: true });
    addEventListener("click", (event) => event.target.closest("a[href^='#']") && this.#save(), { capture: true });
    addEventListener("hashchange", () => this.follow());
  }

  get #fragment() {
    return location.hash.split(VIEW)[0] || "#";
  }

  go(place) {
    if (fragmentOf(place) === "#") return;
    this.#save();
    if (this.#fragment === fragmentOf(place)) this.#open();
    else location.hash = fragmentOf(place);
  }

  /** Shows what the address says. An entry of the history has a state once it has been visited. */
  follow() {
    const [, text] = location.hash.split(VIEW);
    if (text === undefined && !history.state) return this.#open();
    const view = Object.create(null);
    for (const [name, value] of new URLSearchParams(text)) {
      const [part, key] = name.split(".");
      (view[part] ??= {})[key] = value;
    }
    return this.#open(view, history.state?.focus);
  }

  async #open(view, focus) {
    const turn = ++this.#turn;
    const { hash } = location;
    this.#shown = null;
    await this.show(placeOf(this.#fragment), view);
    if (turn !== this.#turn) return;
    if (focus) document.querySelector(focus)?.focus({ preventScroll: true });
    this.#shown = hash;
    this.#save();
  }

  #save() {
    if (location.hash !== this.#shown) return;
    const pairs = Object.entries(this.currentView()).flatMap(([part, values]) => (
      Object.entries(values ?? {}).filter(([, value]) => value != null).map(([key, value]) => [`${part}.${key}`, value])));
    const fragment = this.#fragment + (pairs.length ? VIEW + new URLSearchParams(pairs) : "");
    history.replaceState({ focus: focusSelector() }, "", location.href.split("#")[0] + (fragment === "#" ? "" : fragment));
    this.#shown = location.hash;
  }
}

/** A selector for the link or the plot that has the keyboard, which still finds it once it is drawn anew. */
function focusSelector() {
  const node = document.activeElement;
  const name = ["href", "aria-label"].find((each) => node?.hasAttribute(each));
  const around = name && node.parentElement.closest("[id]");
  return around && `#${around.id} [${name}="${CSS.escape(node.getAttribute(name))}"]`;
}

const landmarks = () => [...document.querySelectorAll(LANDMARKS)].filter((node) => node.offsetHeight);
const landmarkName = (node) => node.id || `plot-${node.dataset.plot}`;

/** The last landmark that has been reached, and how much of it has been scrolled past. */
function scrollPosition() {
  const all = landmarks();
  const node = all.findLast((each) => each.getBoundingClientRect().top <= TOP) ?? all[0];
  if (!scrollY || !node) return {};
  const { top, height } = node.getBoundingClientRect();
  return { at: landmarkName(node), past: Number((-top / height).toFixed(4)) };
}

function scrollToPosition({ at, past } = {}) {
  const box = landmarks().find((node) => landmarkName(node) === at)?.getBoundingClientRect();
  scrollTo(0, box ? Math.round(scrollY + box.top + (Number(past) || 0) * box.height) : 0);
}

const folds = () => [...document.querySelectorAll("main:not([hidden]) details")];

/** The places of the folded sections that are open. */
function openFolds() {
  return folds().flatMap((node, i) => (node.open ? [i] : [])).join("-") || null;
}

function unfold(places = "") {
  folds().forEach((node, i) => { node.open = places.split("-").includes(String(i)); });
}

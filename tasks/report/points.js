// Reading a plot's points: the tooltip, and the keys that go from point to point.

const KEYS = "The arrow keys go from point to point, and Enter opens one.";
const PAGE_KEYS = " Page Up and Page Down go from outlier to outlier.";
const FINGER = 22; // pixels by which a touch may miss

/** `lines` appear beside the pointer, or beside anything else that has a `clientX` and a `clientY`. */
function showTip({ clientX, clientY }, lines) {
  const tip = byId("tooltip");
  tip.hidden = !lines.length;
  if (tip.hidden) return;
  tip.replaceChildren(...lines.map((line) => element("div", {}, String(line))));
  const room = document.documentElement;
  tip.style.left = "0";
  tip.style.left = `${Math.max(0, Math.min(clientX + 12, room.clientWidth - tip.offsetWidth - 4))}px`;
  const below = clientY + 14;
  tip.style.top = `${below + tip.offsetHeight < room.clientHeight ? below : clientY - tip.offsetHeight - 8}px`;
}

const ring = element("div", { id: "ring", hidden: true });
const spoken = element("div", { id: "spoken", ariaLive: "polite" });
document.body.append(ring, spoken);
let pointAgain = null; // shows the keyboard's point where it is now

function hideTip() {
  byId("tooltip").hidden = ring.hidden = true;
  pointAgain = null;
}

addEventListener("scroll", () => (pointAgain ?? hideTip)(), { passive: true });

/**
 * Makes a plot one stop for the Tab key, within which other keys go through its points.
 *
 * `readPoints()` gives them in order. Each has `lines` of text and a `box()` on the screen,
 * and may have `isOutlier`, `isChosen`, `unit` and `open()`. `beyond(later)` goes to an outlier that is not drawn.
 */
function offerPoints(node, name, readPoints, beyond) {
  let [points, at] = [[], -1];
  Object.assign(node, { tabIndex: 0, role: "application", ariaLabel: name });
  node.setAttribute("aria-description", KEYS);

  function point(hints = []) {
    const { left, top, width, height } = points[at].box();
    Object.assign(ring.style, { left: `${left}px`, top: `${top}px`, width: `${width}px`, height: `${height}px` });
    ring.hidden = false;
    showTip({ clientX: left + width / 2, clientY: top + height }, [...points[at].lines, ...hints]);
    pointAgain = () => point(hints);
  }

  function moveTo(place, hints) {
    if (points[place]) at = place;
    if (!points[at]) return;
    const { top, height } = points[at].box();
    if (top < 0 || top + height > innerHeight) scrollBy(0, top - innerHeight / 2);
    point(hints);
    spoken.textContent = points[at].lines.join(", ");
  }

  function read() {
    points = readPoints();
    node.setAttribute("aria-description", KEYS + (beyond || points.some(({ isOutlier }) => isOutlier) ? PAGE_KEYS : ""));
    if (!points[at]) at = Math.max(0, points.findIndex(({ isChosen }) => isChosen));
  }

  node.onblur = hideTip;
  node.onfocus = () => {
    if (!node.matches(":focus-visible")) return;
    read();
    moveTo(at, ["Arrow keys: other points"]);
  };
  node.onkeydown = (event) => {
    if (event.altKey || event.ctrlKey || event.metaKey) return; // Alt and Left is Back
    read();
    const isNext = ({ isOutlier, unit }) => isOutlier && !(unit && unit === points[at].unit); // a bar has several pieces
    const place = {
      ArrowRight: at + 1, ArrowDown: at + 1, ArrowLeft: at - 1, ArrowUp: at - 1, Home: 0, End: points.length - 1,
      PageDown: points.findIndex((point, i) => isNext(point) && i > at),
      PageUp: points.findLastIndex((point, i) => isNext(point) && i < at),
    }[event.key];
    if (place === -1 && event.key.startsWith("Page")) beyond?.(event.key === "PageDown");
    else if (place !== undefined) moveTo(place);
    else if (event.key === "Enter") points[at]?.open?.();
    else if (event.key === "Escape") hideTip();
    else return;
    event.preventDefault();
  };
}

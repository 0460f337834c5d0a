// Keeps a page up to date. Without scripts it still works, but has no plots.
import { drawPlots, removePlots } from "./plots.js";

const REFRESH_MS = 5000;
const PATIENCE_MS = 10000;
const status = document.getElementById("status");
const parts = [...document.querySelectorAll("[data-live]")];
// As the server sent them, since drawing a plot changes its element.
const sent = parts.map((part) => part.innerHTML);

const changed = document.getElementById("changed");
let latest = null;

function isInUse(part) {
  const selection = getSelection();
  return part.contains(document.activeElement) || (!selection.isCollapsed && selection.containsNode(part, true));
}

// A row, an item or a card is known by its first link.
function rowsIn(part) {
  return [...part.querySelectorAll("tr, li, section")];
}

function keyOf(row) {
  return `${row.tagName} ${row.querySelector("a")?.getAttribute("href")}`;
}

function wouldDisturb(part, freshPart) {
  const moves = rowsIn(part).map(keyOf).join() !== rowsIn(freshPart).map(keyOf).join();
  return isInUse(part) || (moves && (scrollY > 0 || parts.some((each) => each.matches(":hover") || isInUse(each))));
}

function changesIn(fresh) {
  return [...fresh.querySelectorAll("[data-live]")]
    .map((freshPart, place) => ({ part: parts[place], freshPart, place }))
    .filter(({ freshPart, place }) => freshPart.innerHTML !== sent[place]);
}

// The first row in view stays where it is on the screen.
function show(changes) {
  const anchor = parts.flatMap(rowsIn).find((row) => scrollY > 0 && row.getBoundingClientRect().top >= 0);
  const top = anchor?.getBoundingClientRect().top;
  for (const { part, freshPart, place } of changes) {
    sent[place] = freshPart.innerHTML;
    removePlots(part);
    part.replaceChildren(...freshPart.cloneNode(true).childNodes);
    drawPlots(part);
  }
  const same = anchor && parts.flatMap(rowsIn).filter((row) => keyOf(row) === keyOf(anchor));
  if (same && same.length === 1) {
    scrollBy(0, same[0].getBoundingClientRect().top - top);
  }
}

// All parts change together, so that a tile always agrees with its table.
function update(isAskedFor) {
  const changes = changesIn(latest);
  const waits = !isAskedFor && changes.some(({ part, freshPart }) => wouldDisturb(part, freshPart));
  if (!waits) {
    show(changes);
  }
  changed.hidden = !waits;
  const signs = [...latest.getElementById("status").cloneNode(true).children];
  const upToDate = signs.find((sign) => sign.textContent === "This page is up to date");
  if (waits && upToDate) {
    Object.assign(upToDate, { className: "unknown", textContent: "This page has changes that are not shown yet" });
  }
  showStatus(signs);
}

// Only a change is written, so that a screen reader says it once.
function showStatus(signs) {
  const text = (nodes) => nodes.map((node) => node.textContent).join();
  if (text(signs) !== text([...status.children])) {
    status.replaceChildren(...signs);
  }
}

function showTrouble(textContent) {
  showStatus([Object.assign(document.createElement("span"), { className: "trouble", textContent })]);
}

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(PATIENCE_MS) });
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  const template = fresh.body.dataset.template;
  const isTheSame = template === document.body.dataset.template;
  if (!template || (!isTheSame && response.status >= 500)) {
    showTrouble("The server cannot answer, so this page may be out of date");
  } else if (isTheSame) {
    latest = fresh;
    update(false);
  } else {
    location.reload();
  }
}

async function keepFresh() {
  if (!document.hidden) {
    await refresh().catch(() => showTrouble("The server does not answer, so this page may be out of date"));
  }
  setTimeout(keepFresh, REFRESH_MS);
}

// The first release's links to a stream.
if (location.hash.startsWith("#stream=")) {
  location.replace(`stream?${location.hash.slice(1)}`);
}
drawPlots(document);
changed.querySelector("button").addEventListener("click", () => update(true));
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
  removePlots(document);
  drawPlots(document);
});
setTimeout(keepFresh, REFRESH_MS);

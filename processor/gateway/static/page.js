// Keeps a page up to date. Without scripts it still works, but has no plots.
import { drawPlots, removePlots } from "./plots.js";

const REFRESH_MS = 5000;
const PATIENCE_MS = 10000;
const status = document.getElementById("status");
const parts = [...document.querySelectorAll("[data-live]")];
// As the server sent them, since drawing a plot changes its element.
const sent = parts.map((part) => part.innerHTML);

function isInUse(part) {
  const selection = getSelection();
  return part.contains(document.activeElement) || (!selection.isCollapsed && selection.containsNode(part, true));
}

function update(fresh) {
  let isStale = false;
  fresh.querySelectorAll("[data-live]").forEach((freshPart, place) => {
    const part = parts[place];
    if (freshPart.innerHTML === sent[place]) {
      return;
    }
    // Nobody's place on the page is taken from under them.
    if (isInUse(part)) {
      isStale = true;
      return;
    }
    sent[place] = freshPart.innerHTML;
    removePlots(part);
    part.replaceChildren(...freshPart.childNodes);
    drawPlots(part);
  });
  document.getElementById("changed").hidden = !isStale;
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
    showStatus([...fresh.getElementById("status").children]);
    update(fresh);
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
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => {
  removePlots(document);
  drawPlots(document);
});
setTimeout(keepFresh, REFRESH_MS);

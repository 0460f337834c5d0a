// Users' text reaches the page only as text nodes, never as markup.
import { chart, minute, number } from "./chart.js";

const REFRESH_MS = 2000;
const byId = (id) => document.getElementById(id);
const offsets = { streams: 0, results: 0, running: 0, notices: 0 };
const shown = new Map();
let round = 0;

function make(name, properties, ...children) {
  const element = Object.assign(document.createElement(name), properties);
  element.append(...children);
  return element;
}
const quiet = (text, name = "p") => make(name, { className: "quiet" }, text);

async function get(path, query = {}) {
  const response = await fetch(`api/${path}?${new URLSearchParams(query)}`);
  if (!response.ok && response.status !== 404) throw new Error((await response.json()).error);
  return response.ok ? response.json() : null;
}

// Redraws only what changed, so that a selection or the keyboard's focus survives a refresh.
function draw(id, data, build) {
  const key = JSON.stringify(data);
  if (shown.get(id) !== key) byId(id).replaceChildren(...build(data));
  shown.set(id, key);
}

function drawPage(id, page, size, nothing, build, extra = null) {
  const turn = (label, offset) =>
    make("button", { disabled: offset === null, onclick: () => { offsets[id] = offset; refresh(); } }, label);
  draw(id, [page, offsets[id], extra], () => {
    const pager = [turn("Previous", offsets[id] ? Math.max(0, offsets[id] - size) : null), turn("Next", page.next_offset)];
    const paged = offsets[id] || page.next_offset !== null;
    return [...(page.items.length ? build(page.items) : [quiet(nothing)]), ...(paged ? [make("div", { className: "pager" }, ...pager)] : [])];
  });
}

function result(test) {
  const interval = test.interval_low === null ? null : `interval ${number(test.interval_low)} to ${number(test.interval_high)}`;
  const facts = [`test ${number(test.index)} in ${test.stream}`, test.effect === null ? null : `effect ${number(test.effect)}`, interval,
    ...Object.entries(test.labels).map(([name, value]) => `${name}: ${value}`)];
  return make("article", {},
    make("span", { className: test.status === "discovery" ? "tag discovery" : "tag" }, test.status),
    make("bdi", {}, test.experiment_id), make("p", {}, test.explanation), quiet(facts.filter(Boolean).join(" · ")));
}

function notice(item) {
  const about = [item.stream, item.experiment_id].filter(Boolean).join(" / ") || "unknown stream";
  return make("article", {}, make("span", { className: "tag notice" }, item.code), make("bdi", {}, about),
    make("p", {}, item.message), quiet(`partition ${item.partition}, offset ${number(item.offset)}`));
}

function testTable(tests) {
  const find = (test) => () => { byId("search").value = test.experiment_id; offsets.results = 0; scrollTo(0, 0); refresh(); };
  const row = (name, cells) => make("tr", {}, ...cells.map((cell) => make(name, {}, cell)));
  return [make("table", {}, row("th", ["#", "Experiment", "Started (UTC)", "Level"]),
    ...tests.map((test) => row("td", [number(test.index), make("button", { onclick: find(test) }, test.experiment_id),
      minute(test.started_at), number(test.level)])))];
}

function drawStream(stream) {
  byId("stream-name").textContent = stream.stream;
  byId("stream-rule").textContent = `${stream.procedure}, with the target α = ${stream.alpha}`;
  const figures = { Tests: stream.tests, Undecided: stream.undecided, Discoveries: stream.discoveries, Abandoned: stream.abandoned,
    "Budget left": stream.wealth, "False discoveries, at most": stream.false_discovery_bound };
  draw("figures", figures, () => Object.entries(figures).filter(([, value]) => value !== null)
    .map(([name, value]) => make("div", {}, quiet(name, "span"), make("b", {}, number(value)))));
  const atStart = stream.levels.some((point) => point.level !== null);
  draw("wealth", stream, () => [chart([...stream.levels, ...stream.decisions].sort((a, b) => a.seq - b.seq), "wealth") ?? quiet("This rule keeps no such budget.")]);
  draw("levels", stream, () => [chart(atStart ? stream.levels : stream.decisions, "level", true) ?? quiet("No level yet.")]);
  draw("discoveries", stream, () => [chart(stream.decisions, "discoveries") ?? quiet("No decision yet.")]);
}

async function load(thisRound) {
  const q = byId("search").value.trim();
  const streams = await get("streams", { q: byId("stream-filter").value, offset: offsets.streams, limit: 12 });
  const name = new URLSearchParams(location.hash.slice(1)).get("stream") ?? streams.items[0]?.stream ?? "";
  const [status, stream, tests, notices, results] = await Promise.all([
    get("status"), name && get("stream", { stream: name }),
    name && get("experiments", { stream: name, status: byId("test-status").value, offset: offsets.running, limit: 8 }),
    get("notices", { offset: offsets.notices, limit: 4 }), q && get("experiments", { q, offset: offsets.results, limit: 5 }),
  ]);
  if (thisRound !== round) return;
  drawPage("streams", streams, 12, "No stream.", (items) => items.map((item) =>
    make("a", { href: `#${new URLSearchParams({ stream: item.stream })}`, ariaCurrent: item.stream === name ? "true" : null },
      item.stream, quiet(`${number(item.discoveries)} of ${number(item.tests)} discovered`, "span"))), name);
  byId("found").hidden = !q;
  byId("stream").hidden = byId("tests").hidden = !stream;
  byId("empty").hidden = Boolean(name || byId("stream-filter").value);
  if (q) drawPage("results", results, 5, "No experiment has that in its id.", (items) => items.map(result));
  if (stream) { drawStream(stream); drawPage("running", tests, 8, "None.", testTable); }
  drawPage("notices", notices, 4, "No input was held, repeated or refused.", (items) => items.map(notice));
  const unreadable = status.unreadable ? `${number(status.unreadable)} records could not be read` : null;
  showStatus(status.problem ?? (status.caught_up ? unreadable : `Catching up: ${number(status.records)} records`));
}

function showStatus(trouble) {
  Object.assign(byId("status"), { textContent: trouble ?? "● Live", className: trouble ? "trouble" : "" });
}

const refresh = () => load(++round).catch((error) => showStatus(`Not connected: ${error.message}`));

for (const [id, list] of [["search", "results"], ["stream-filter", "streams"], ["test-status", "running"]]) {
  for (const kind of ["input", "change"]) byId(id).addEventListener(kind, () => { offsets[list] = 0; refresh(); });
}
addEventListener("hashchange", () => { offsets.running = 0; refresh(); });
(async function keepFresh() { await refresh(); setTimeout(keepFresh, REFRESH_MS); })();

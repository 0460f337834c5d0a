// Keeps the page up to date with the API.
import { chart } from "./chart.js";
import { number } from "./format.js";
import { experimentCard, figureCard, figuresOf, make, noticeCard, quiet, streamLink, testTable } from "./views.js";

const REFRESH_MS = 2000;
// The paged lists, by their elements' ids.
const lists = {
  streams: { offset: 0, limit: 12, ifEmpty: "No stream." },
  results: { offset: 0, limit: 5, ifEmpty: "No experiment has that in its id." },
  running: { offset: 0, limit: 8, ifEmpty: "None." },
  notices: { offset: 0, limit: 4, ifEmpty: "No input was held, repeated or refused." },
};
const drawn = new Map();
let latestRound = 0;

function byId(id) {
  return document.getElementById(id);
}

async function get(path, query = {}) {
  const response = await fetch(`api/${path}?${new URLSearchParams(query)}`);
  if (!response.ok && response.status !== 404) {
    throw new Error((await response.json()).error);
  }
  return response.ok ? response.json() : null;
}

function pageOf(id) {
  return { offset: lists[id].offset, limit: lists[id].limit };
}

function turnTo(id, offset) {
  lists[id].offset = offset;
  refresh();
}

// Redraws only what changed, so that a selection or the keyboard's focus survives a refresh.
function draw(id, data, build) {
  const key = JSON.stringify(data);
  if (drawn.get(id) !== key) {
    byId(id).replaceChildren(...build(data));
  }
  drawn.set(id, key);
}

function pager(id, nextOffset) {
  const { offset, limit } = lists[id];
  if (!offset && nextOffset === null) {
    return [];
  }
  const button = (label, to) => make("button", { disabled: to === null, onclick: () => turnTo(id, to) }, label);
  const previous = button("Previous", offset ? Math.max(0, offset - limit) : null);
  return [make("div", { className: "pager" }, previous, button("Next", nextOffset))];
}

// `dependsOn` is whatever else `build` reads.
function drawList(id, { page, build, dependsOn = null }) {
  draw(id, [page, lists[id].offset, dependsOn], () => {
    const content = page.items.length ? build(page.items) : [quiet(lists[id].ifEmpty)];
    return [...content, ...pager(id, page.next_offset)];
  });
}

function drawChart(id, points, { ifEmpty, ...settings }) {
  draw(id, points, () => [chart(points, settings) ?? quiet(ifEmpty)]);
}

function drawStream(stream) {
  byId("stream-name").textContent = stream.stream;
  byId("stream-rule").textContent = `${stream.procedure}, with the target α = ${stream.alpha}`;
  draw("figures", figuresOf(stream), (figures) => figures.map(figureCard));
  const records = [...stream.levels, ...stream.decisions].sort((a, b) => a.seq - b.seq);
  const fixedAtStart = stream.levels.some((point) => point.level !== null);
  const levels = fixedAtStart ? stream.levels : stream.decisions;
  drawChart("wealth", records, { field: "wealth", ifEmpty: "This rule keeps no such budget." });
  drawChart("levels", levels, { field: "level", logarithmic: true, ifEmpty: "No level yet." });
  drawChart("discoveries", stream.decisions, { field: "discoveries", ifEmpty: "No decision yet." });
}

function searchFor(test) {
  byId("search").value = test.experiment_id;
  scrollTo(0, 0);
  turnTo("results", 0);
}

function showStatus(trouble) {
  byId("status").textContent = trouble ?? "● Live";
  byId("status").className = trouble ? "trouble" : "";
}

function troubleIn(status) {
  if (status.problem !== null) {
    return status.problem;
  }
  if (!status.caught_up) {
    return `Catching up: ${number(status.records)} records`;
  }
  return status.unreadable ? `${number(status.unreadable)} records could not be read` : null;
}

async function load() {
  const search = byId("search").value.trim();
  const streams = await get("streams", { q: byId("stream-filter").value, ...pageOf("streams") });
  const name = new URLSearchParams(location.hash.slice(1)).get("stream") ?? streams.items[0]?.stream ?? "";
  const [status, stream, tests, notices, results] = await Promise.all([
    get("status"),
    name && get("stream", { stream: name }),
    name && get("experiments", { stream: name, status: byId("test-status").value, ...pageOf("running") }),
    get("notices", pageOf("notices")),
    search && get("experiments", { q: search, ...pageOf("results") }),
  ]);
  return { streams, name, status, stream, tests, notices, results };
}

function show({ streams, name, status, stream, tests, notices, results }) {
  const links = (items) => items.map((item) => streamLink(item, { isCurrent: item.stream === name }));
  drawList("streams", { page: streams, build: links, dependsOn: name });
  byId("found").hidden = !results;
  byId("stream").hidden = !stream;
  byId("tests").hidden = !stream;
  byId("empty").hidden = Boolean(name || byId("stream-filter").value);
  if (results) {
    drawList("results", { page: results, build: (items) => items.map(experimentCard) });
  }
  if (stream) {
    drawStream(stream);
    drawList("running", { page: tests, build: (items) => [testTable(items, { onChoose: searchFor })] });
  }
  drawList("notices", { page: notices, build: (items) => items.map(noticeCard) });
  showStatus(troubleIn(status));
}

async function refresh() {
  latestRound += 1;
  const round = latestRound;
  try {
    const answers = await load();
    // A slow answer must not overwrite a later one.
    if (round === latestRound) {
      show(answers);
    }
  } catch (error) {
    showStatus(`Not connected: ${error.message}`);
  }
}

async function keepFresh() {
  await refresh();
  setTimeout(keepFresh, REFRESH_MS);
}

const listOfFilter = { search: "results", "stream-filter": "streams", "test-status": "running" };
for (const [filter, list] of Object.entries(listOfFilter)) {
  byId(filter).addEventListener("input", () => turnTo(list, 0));
  byId(filter).addEventListener("change", () => turnTo(list, 0));
}
addEventListener("hashchange", () => turnTo("running", 0));
keepFresh();

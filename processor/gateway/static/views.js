// The API's answers as elements. Users' text reaches the page only as text nodes, never as markup.
import { minute, number } from "./format.js";

export function make(name, properties, ...children) {
  const element = Object.assign(document.createElement(name), properties);
  element.append(...children);
  return element;
}

export function quiet(text, name = "p") {
  return make(name, { className: "quiet" }, text);
}

export function experimentCard(test) {
  const facts = [`test ${number(test.index)} in ${test.stream}`];
  if (test.effect !== null) {
    facts.push(`effect ${number(test.effect)}`);
  }
  if (test.interval_low !== null) {
    facts.push(`interval ${number(test.interval_low)} to ${number(test.interval_high)}`);
  }
  facts.push(...Object.entries(test.labels).map(([name, value]) => `${name}: ${value}`));
  return make(
    "article",
    {},
    make("span", { className: test.status === "discovery" ? "tag discovery" : "tag" }, test.status),
    make("bdi", {}, test.experiment_id),
    make("p", {}, test.explanation),
    quiet(facts.join(" · ")),
  );
}

export function noticeCard(notice) {
  const about = [notice.stream, notice.experiment_id].filter(Boolean).join(" / ") || "unknown stream";
  return make(
    "article",
    {},
    make("span", { className: "tag notice" }, notice.code),
    make("bdi", {}, about),
    make("p", {}, notice.message),
    quiet(`partition ${notice.partition}, offset ${number(notice.offset)}`),
  );
}

export function streamLink(stream, { isCurrent }) {
  const href = `#${new URLSearchParams({ stream: stream.stream })}`;
  const counts = quiet(`${number(stream.discoveries)} of ${number(stream.tests)} discovered`, "span");
  return make("a", { href, ariaCurrent: isCurrent ? "true" : null }, stream.stream, counts);
}

function tableRow(cellName, cells) {
  return make("tr", {}, ...cells.map((cell) => make(cellName, {}, cell)));
}

export function testTable(tests, { onChoose }) {
  const rows = tests.map((test) => {
    const name = make("button", { onclick: () => onChoose(test) }, test.experiment_id);
    return tableRow("td", [number(test.index), name, minute(test.started_at), number(test.level)]);
  });
  return make("table", {}, tableRow("th", ["#", "Experiment", "Started (UTC)", "Level"]), ...rows);
}

export function figuresOf(stream) {
  const figures = {
    Tests: stream.tests,
    Undecided: stream.undecided,
    Discoveries: stream.discoveries,
    Abandoned: stream.abandoned,
    "Budget left": stream.wealth,
    "False discoveries, at most": stream.false_discovery_bound,
  };
  return Object.entries(figures).filter(([, value]) => value !== null);
}

export function figureCard([name, value]) {
  return make("div", {}, quiet(name, "span"), make("b", {}, number(value)));
}

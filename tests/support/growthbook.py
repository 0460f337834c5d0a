"""A stand-in for GrowthBook 5.0.1, with the habits that were recorded from a real one."""

import json
import threading
import time
from copy import deepcopy
from datetime import UTC, datetime
from math import ceil, sqrt
from urllib.parse import parse_qsl, urlsplit
from uuid import uuid4

from tests.support.services import Service

KEY = "secret_admin_0123456789"
PURCHASE, REVENUE, ERRORS, LATENCY, BASKET = "fact__buy", "fact__revenue", "fact__errors", "fact__p90", "met_basket"
ACTIVE_DAYS, FUNNEL = "fact__days", "fact__funnel"
FACT_METRICS = [
    {"id": ACTIVE_DAYS, "name": "Active days", "metricType": "dailyParticipation", "inverse": False},
    {"id": FUNNEL, "name": "Checkout funnel", "metricType": "funnel", "inverse": False},
    {"id": PURCHASE, "name": "Purchases", "metricType": "proportion", "inverse": False},
    {"id": REVENUE, "name": "Revenue", "metricType": "mean", "inverse": False},
    {"id": ERRORS, "name": "Errors", "metricType": "mean", "inverse": True},
    {"id": LATENCY, "name": "Slowest tenth", "metricType": "quantile", "inverse": True},
]
LEGACY_METRICS = [{"id": BASKET, "name": "Revenue per buyer", "type": "revenue", "behavior": {"goal": "increase"}}]


def day(number):
    return f"2026-03-{number:02d}T00:00:00.000Z"


def now():
    return datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def mean(value, deviation, users=10_000, **more):
    return {"users": users, "numerator": value * users, "denominator": 0, "mean": value, "stddev": deviation} | more


def share(conversions, users=10_000):
    rate = conversions / users
    return mean(rate, sqrt(rate * (1 - rate)), users)


def purchases(*conversions):
    return {PURCHASE: list(map(share, conversions))}


def _page(items, key, query):
    limit, offset = int(query.get("limit", 10)), int(query.get("offset", 0))
    if limit > 100 or query.keys() - {"limit", "offset"}:
        return 400, {"message": "Querystring is wrong"}
    has_more = offset + limit < len(items)
    return 200, {key: items[offset:][:limit], "hasMore": has_more, "nextOffset": offset + limit if has_more else None}


def _as_results(numbers, variations):
    """Variations are told by their place alone, and under the default engine each `pValue` is 0."""
    metrics = []
    for metric, arms in numbers.items():
        rows = []
        for variation, arm in zip(variations, arms, strict=False):
            lift = arm["mean"] / arms[0]["mean"] - 1 if arms[0]["mean"] else 0
            analysis = {
                "percentChange": lift,
                "ciLow": lift - 0.1,
                "ciHigh": lift + 0.1,
                "pValue": 0,
                "engine": "bayesian",
            } | arm
            rows.append({"variationId": variation["variationId"], "users": arm["users"], "analyses": [analysis]})
        metrics.append({"metricId": metric, "variations": rows})
    return [{"dimension": "", "metrics": metrics}]


class GrowthBook(Service):
    """`warehouse` has each phase's numbers, or None where every query fails. Results show them only once refreshed.

    `before` sees each request first, and may answer it.
    """

    def __init__(self, limit=10**6, window=60):
        super().__init__()
        self.experiments, self.warehouse, self.snapshots = {}, {}, {}
        self.lists = {"fact-metrics": ("factMetrics", deepcopy(FACT_METRICS)), "metrics": ("metrics", LEGACY_METRICS)}
        self.groups, self.snapshot_times = {"mg_money": [PURCHASE, REVENUE]}, {}
        self.writes, self.turned_away, self.before = [], 0, lambda request: None
        self.limit, self._window, self._window_ends, self._used = limit, window, 0, 0
        self._refreshes, self._lock = [], threading.Lock()

    def add(self, name, numbers, started=1, goals=None, guardrails=(), weights=None, **fields):
        arms = max(map(len, numbers.values())) if numbers else 2
        variations = [{"variationId": f"var_{n}", "key": str(n), "name": f"Design {n}"} for n in range(arms)]
        goals = [each for each in numbers if each not in guardrails] if goals is None else goals
        uses = [[{"metricId": each, "overrides": {}} for each in names] for names in (goals, guardrails)]
        self.experiments[name] = {
            "id": name,
            "name": f"The {name} test",
            "type": "standard",
            "status": "running",
            "archived": False,
            "project": "prj_1",
            "tags": ["checkout", "q4"],
            "owner": "u_1",
            "ownerEmail": "owner@example.test",
            "variations": variations,
            "phases": [],
            "description": "Written by a person",
            "settings": {"goals": uses[0], "guardrails": uses[1], "postStratificationEnabled": None},
            **fields,
        }
        self.add_phase(name, numbers, started, weights or [1 / arms] * arms)

    def add_phase(self, name, numbers, started, weights=(0.5, 0.5)):
        phases = self.experiments[name]["phases"]
        if phases:
            phases[-1]["dateEnded"] = day(started)
        split = [{"variationId": f"var_{n}", "weight": weight} for n, weight in enumerate(weights)]
        self.warehouse[name, len(phases)] = numbers
        phases.append({"dateStarted": day(started), "dateEnded": "", "trafficSplit": split, "seed": uuid4().hex})
        self.edit(name)

    def edit(self, name, /, **fields):
        self.experiments[name] |= fields | {"dateUpdated": now()}

    def stop(self, name, ended=15, summary="inconclusive"):
        self.experiments[name]["phases"][-1]["dateEnded"] = day(ended) if ended else ""
        self.edit(name, status="stopped", **({"resultSummary": {"status": summary}} if summary else {}))

    def update_results(self, name, phase=0, numbers=None):
        """As the button does, or the schedule. `numbers` are what the warehouse has by then."""
        self.warehouse[name, phase] = numbers or self.warehouse[name, phase]
        time.sleep(0.002)  # Its clock has whole milliseconds.
        self.snapshots[name, phase] = deepcopy(self.warehouse[name, phase])
        self.snapshot_times[name, phase] = now()
        self.edit(name)

    def save_analysis_settings(self, name, **settings):
        """The dialog cuts the start date to the minute, whatever else it does."""
        phase = self.experiments[name]["phases"][-1]
        phase["dateStarted"] = phase["dateStarted"][:17] + "00.000Z"
        self.edit(name, settings=self.experiments[name]["settings"] | settings)

    def delete_phase(self, name, phase):
        """The later ones move up, with their snapshots."""
        phases = self.experiments[name]["phases"]
        del phases[phase]
        for store in (self.warehouse, self.snapshots, self.snapshot_times):
            own = {place: store.pop((name, place)) for place in range(len(phases) + 1) if (name, place) in store}
            store |= {(name, place - (place > phase)): each for place, each in own.items() if place != phase}
        self.edit(name)

    def add_reordered_phase(self, name, numbers, started):
        """Earlier phases are then computed in the new order, and labelled in their own."""
        for key in [key for key in self.warehouse if key[0] == name]:
            self.warehouse[key] = {metric: arms[::-1] for metric, arms in self.warehouse[key].items()}
        self.add_phase(name, numbers, started)
        self.experiments[name]["phases"][-1]["trafficSplit"].reverse()

    def fact_metric(self, metric):
        return next(each for each in self.lists["fact-metrics"][1] if each["id"] == metric)

    def delete_fact_metric(self, metric):
        """Experiments keep it in their settings, and are analysed without it."""
        self.lists["fact-metrics"][1].remove(self.fact_metric(metric))
        for numbers in self.warehouse.values():
            numbers.pop(metric, None)

    def answer(self, request):
        if answer := self.before(request):
            return answer
        if request.headers["Authorization"] != f"Bearer {KEY}":
            return 401, {"message": "Invalid API key"}
        address = urlsplit(request.path)
        if not address.path.startswith("/api/v1/"):
            return 404, "<html>Not found</html>"
        with self._lock:
            if time.monotonic() >= self._window_ends:
                self._window_ends, self._used = time.monotonic() + self._window, 0
            self._used += 1
            reset = ceil(self._window_ends - time.monotonic())
            headers = [("RateLimit-Remaining", max(0, self.limit - self._used)), ("RateLimit-Reset", reset)]
            if self._used > self.limit:
                self.turned_away += 1
                return 429, {"message": "Too many requests"}, *headers, ("Retry-After", self._window)
            body = json.loads(request.body) if request.command == "POST" else None
            if body is not None:
                self.writes.append(address.path)
            status, content = self._route(address.path.split("/")[3:], dict(parse_qsl(address.query)), body)
            return status, deepcopy(content), *headers

    def _route(self, path, query, body):
        match path:
            case ["experiments"]:
                return _page(list(self.experiments.values()), "experiments", query)
            case [kind] if kind in self.lists:
                return _page(self.lists[kind][1], self.lists[kind][0], query)
            case ["metric-groups", name] if name in self.groups:
                return 200, {"metricGroup": {"metrics": self.groups[name]}}
            case ["experiments", "results"] if query.pop("status") == "running":
                running = [
                    (name, len(each["phases"]) - 1)
                    for name, each in self.experiments.items()
                    if each["status"] == "running"
                ]
                status, page = _page(running, "experimentResults", query)
                found = (self.results(*each)[1].get("result") for each in page["experimentResults"])
                return status, page | {"experimentResults": list(filter(None, found))}
            case ["snapshots", number]:
                return 200, {"snapshot": {"id": number, "status": self._finish_refresh(*self._refreshes[int(number)])}}
            case ["experiments", name, *rest] if name in self.experiments:
                last = len(self.experiments[name]["phases"]) - 1
                if rest == ["snapshot"]:
                    self._refreshes.append((name, body.get("phase", last)))
                    self.edit(name)
                    return 200, {"snapshot": {"id": str(len(self._refreshes) - 1), "status": "running"}}
                if rest == ["results"]:
                    return self.results(name, int(query.get("phase", last)))
                if body is not None:
                    self.edit(name, **body)
                return 200, {"experiment": self.experiments[name]}
        return 400, {"message": "Could not find that id"}

    def _finish_refresh(self, name, phase):
        if self.warehouse.get((name, phase)) is None:
            return "error"
        self.snapshots[name, phase] = deepcopy(self.warehouse[name, phase])
        self.snapshot_times[name, phase] = now()
        return "success"

    def results(self, name, phase):
        if (name, phase) not in self.snapshots:
            return 400, {"message": "No results found for that experiment"}
        experiment = self.experiments[name]
        result = {"phase": str(phase), "results": self.spell(self.snapshots[name, phase], experiment["variations"])}
        result |= {"id": f"snp_{name}", "experimentId": name, "dateUpdated": self.snapshot_times.get((name, phase))}
        return 200, {"experiment": experiment, "result": result}

    spell = staticmethod(_as_results)


def line_about(name, log):
    (line,) = (line for line in log.splitlines() if "warning [" in line and f"] {name} " in line)
    return line


def connect(server, folder, *flags):
    """The command's arguments."""
    (folder / "key").write_text(KEY + "\n")
    stream = () if {"--stream", "--stream-by"} & set(flags) else ("--stream", "s")
    return ["connect", "growthbook", "--url", server.url, "--key-file", folder / "key", *stream, *flags]

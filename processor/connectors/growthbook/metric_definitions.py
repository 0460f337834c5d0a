"""Each metric's direction and kind, which the results leave out."""

from collections.abc import Iterator
from typing import Any, Final, NamedTuple
from urllib.parse import quote

from processor.common.text import quoted
from processor.connectors.growthbook.api_types import FactMetric, LegacyMetric, MetricGroup, MetricUse, shaped
from processor.connectors.json_api import JsonApi, Outage
from processor.connectors.platform import Undecided

_PAGE: Final = 100
_RATES: Final = ("proportion", "retention", "binomial")
_MEANS: Final = ("mean", "ratio", "count", "duration", "revenue")


class Metric(NamedTuple):
    id: str
    name: str
    direction: str
    is_rate: bool
    is_legacy: bool


def path_of(kind: str, name: str) -> str:
    return f"/{kind}/{quote(name, safe='')}"


def all_pages(api: JsonApi, path: str, key: str) -> Iterator[dict[str, Any]]:
    """In the default order, by creation, which neither a refresh nor a tag disturbs."""
    offset = 0
    while True:
        page = api.get(path, limit=_PAGE, offset=offset)
        if not isinstance(items := page.get(key), list):
            raise Outage(f"{api.host} gives no list at {path}; check --url")
        yield from (each for each in items if isinstance(each, dict) and isinstance(each.get("id"), str))
        following = page.get("nextOffset")
        if not isinstance(following, int) or following <= offset:
            return
        offset = following


class MetricDefinitions:
    """For one pass. Each kind is listed when it is first needed."""

    def __init__(self, api: JsonApi) -> None:
        self._api = api
        self._lists: dict[str, dict[str, Any]] = {}
        self._groups: dict[str, list[str]] = {}

    def of(self, uses: list[MetricUse]) -> dict[str, Metric]:
        return {name: self.named(name) for use in uses for name in self._members(use.metric_id)}

    def _members(self, name: str) -> list[str]:
        if not name.startswith("mg_"):
            return [name]
        if name not in self._groups:
            group = self._api.get(path_of("metric-groups", name)).get("metricGroup")
            self._groups[name] = shaped(group, MetricGroup).metrics
        return self._groups[name]

    def _definition(self, kind: str, key: str, name: str) -> Any:
        if kind not in self._lists:
            self._lists[kind] = {each["id"]: each for each in all_pages(self._api, f"/{kind}", key=f"{key}s")}
        known = self._lists[kind]
        if name not in known:  # A list may leave out what is archived.
            known[name] = self._api.get(path_of(kind, name)).get(key)
        return known[name]

    def named(self, name: str) -> Metric:
        is_legacy = not name.startswith("fact__")
        if is_legacy:
            legacy = shaped(self._definition("metrics", "metric", name), LegacyMetric)
            title, kind, direction = legacy.name, legacy.type, legacy.behavior.goal
        else:
            fact = shaped(self._definition("fact-metrics", "factMetric", name), FactMetric)
            title, kind, direction = fact.name, fact.metric_type, "decrease" if fact.inverse else "increase"
        if kind not in (*_RATES, *_MEANS):
            cause = f"the metric {quoted(title)} is of the type {quoted(kind)}, whose numbers give no mean and variance"
            raise Undecided(cause, "make it a secondary metric")
        return Metric(id=name, name=title, direction=direction, is_rate=kind in _RATES, is_legacy=is_legacy)

"""Each metric's direction and kind, which the results leave out."""

from collections.abc import Iterator
from typing import Any, Final, Literal, NamedTuple
from urllib.parse import quote

from processor.common.text import quoted
from processor.connectors.growthbook.api_types import FactMetric, LegacyMetric, MetricGroup, MetricUse, shaped
from processor.connectors.json_api import JsonApi, Outage, Rejected
from processor.connectors.platform import Undecided

PAGE_SIZE: Final = 100
_Kind = Literal["rate", "funnel", "participation", "mean"]
_KINDS: Final[dict[str, _Kind]] = {
    **dict.fromkeys(("proportion", "retention", "binomial"), "rate"),
    **dict.fromkeys(("mean", "ratio", "count", "duration", "revenue"), "mean"),
    "funnel": "funnel",
    "dailyParticipation": "participation",
}
_NOT_FOUND: Final = "Could not find"


class Metric(NamedTuple):
    """`data_settings` are its window and its cap."""

    id: str
    name: str
    direction: str
    kind: _Kind
    is_legacy: bool
    data_settings: object


def data_window(overrides: Any) -> dict[str, Any]:
    """Those of an experiment's overrides for a metric that choose its data."""
    given = overrides.items() if isinstance(overrides, dict) else ()
    return {name: value for name, value in given if name.startswith(("window", "delay")) and value is not None}


def _in_force(settings: Any) -> dict[str, Any]:
    """A window or a cap of no type keeps values that do nothing, and that a dialog may fill in. A delay still acts."""
    given = {name: value for name, value in settings.items() if value} if isinstance(settings, dict) else {}
    if not given.get("delayValue"):
        given.pop("delayUnit", None)
    is_off = given.get("type", "none") == "none"
    return {name: value for name, value in given.items() if name.startswith("delay") or not is_off}


def path_of(kind: str, name: str) -> str:
    return f"/{kind}/{quote(name, safe='')}"


def all_pages(api: JsonApi, path: str, key: str, **filters: str) -> Iterator[dict[str, Any]]:
    """In the default order, by creation, which neither a refresh nor a tag disturbs."""
    offset = 0
    while True:
        page = api.get(path, **filters, limit=PAGE_SIZE, offset=offset)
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
        """GrowthBook keeps a deleted metric in an experiment's settings, and analyses without it."""
        return {name: metric for name in self.members_of(uses) if (metric := self.find(name))}

    def members_of(self, uses: list[MetricUse]) -> list[str]:
        return [name for use in uses for name in self._members(use.metric_id)]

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
            try:
                known[name] = self._api.get(path_of(kind, name)).get(key) or {}
            except Rejected as error:
                if _NOT_FOUND not in str(error):
                    raise
                known[name] = None
        return known[name]

    def find(self, name: str) -> Metric | None:
        """None if it has been deleted."""
        is_legacy = not name.startswith("fact__")
        content = self._definition(*(("metrics", "metric") if is_legacy else ("fact-metrics", "factMetric")), name)
        if content is None:
            return None
        if is_legacy:
            legacy = shaped(content, LegacyMetric)
            title, kind, direction = legacy.name, legacy.type, legacy.behavior.goal
            settings = (legacy.behavior.window_settings, legacy.behavior.capping_settings)
        else:
            fact = shaped(content, FactMetric)
            title, kind, direction = fact.name, fact.metric_type, "decrease" if fact.inverse else "increase"
            settings = (fact.window_settings, fact.capping_settings)
        if kind not in _KINDS:
            cause = f"the metric {quoted(title)} is of the type {quoted(kind)}, whose numbers give no mean and variance"
            raise Undecided(cause, "make it a secondary metric")
        return Metric(
            id=name,
            name=title,
            direction=direction,
            kind=_KINDS[kind],
            is_legacy=is_legacy,
            data_settings=list(map(_in_force, settings)),
        )

"""The calls to GrowthBook."""

import re
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from math import ceil
from typing import Any, Final, Literal, NamedTuple
from urllib.parse import urlsplit

from processor.common.http_client import host_of
from processor.connectors.growthbook import edits, tags
from processor.connectors.growthbook.api_types import (
    ArmResult,
    GrowthBookExperiment,
    Snapshot,
    SnapshotResult,
    shaped,
    time_in,
)
from processor.connectors.growthbook.metric_definitions import PAGE_SIZE, MetricDefinitions, all_pages, path_of
from processor.connectors.growthbook.phases import StartedPhases, by_experiment, deleted_phases, phases_of
from processor.connectors.growthbook.plan_mapping import plan_of
from processor.connectors.growthbook.result_mapping import has_users, rows_of
from processor.connectors.json_api import JsonApi, Rejected
from processor.connectors.platform import RETRY_SECONDS, InterimResults, Listed, Started, Undecided
from processor.inference.results import Result
from processor.procedures.inputs import Design

NO_PROJECT: Final = "no-project"
_REFRESH_SECONDS: Final = 300.0
_LONGEST_PAUSE_SECONDS: Final = 15.0
_REQUESTS_FOR_A_LOOK: Final = 3  # Its results, and a read and a write of its tags.
_REQUESTS_FOR_A_FINISH: Final = 6
_FEWEST_LOOKS_AT_ONCE: Final = 10
_NO_SNAPSHOT: Final = "No results found"


class _Place(NamedTuple):
    """Where a listed phase is, and the starts by which it was told from the others."""

    experiment: GrowthBookExperiment
    phase: int
    started: StartedPhases


def usual_app_url(api_url: str) -> str:
    """GrowthBook Cloud's, or that of the standard container, whose API is on port 3100."""
    parts = urlsplit(api_url)
    host = "app.growthbook.io" if parts.netloc == "api.growthbook.io" else re.sub(r":3100$", ":3000", parts.netloc)
    return f"{parts.scheme}://{host}"


class GrowthBook:
    name = "growthbook"

    def __init__(
        self,
        url: str,
        key: str,
        stream: str | None,
        stream_by: Literal["project", "tag"] | None,
        app_url: str | None,
        with_owners: bool = True,
    ) -> None:
        self._api = JsonApi(re.sub(r"(/api(/v1)?)?/*$", "", url) + "/api/v1", key)
        self._app_url = (app_url or usual_app_url(url)).rstrip("/")
        host_of(self._app_url, flag="--app-url")
        self._stream = stream
        self._stream_by = stream_by
        self._metrics = MetricDefinitions(self._api)
        self._with_owners = with_owners
        self._places: dict[str, _Place] = {}
        self._pages = 1
        self._latest_results: dict[str, Any] | None = None  # By experiment, where they were listed in this pass.
        self._own_changes: dict[str, tuple[int | None, int]] = {}  # When a tag was written, and the change before.
        self._snapshots: dict[tuple[str, int | None, str], Snapshot] = {}

    def _stream_of(self, experiment: GrowthBookExperiment) -> str | None:
        if self._stream_by == "project":  # Its id, since a new name must not open a new budget.
            return experiment.project or NO_PROJECT
        if self._stream_by == "tag":
            return next(filter(tags.names_a_stream, experiment.tags), None)
        return self._stream

    def experiments(self, started: Mapping[str, Started]) -> list[Listed]:
        self._metrics = MetricDefinitions(self._api)
        self._places = {}
        self._latest_results = None
        # By id, since one that is made meanwhile can shift the pages.
        found = {each["id"]: each for each in all_pages(self._api, "/experiments", key="experiments")}
        self._pages = ceil(len(found) / PAGE_SIZE)
        known = by_experiment(started)
        tests = (each for each in found.values() if each.get("type", "standard") == "standard")
        listed = [
            phase
            for each in tests
            if each.get("status") != "draft"
            for phase in self._phases_of(each, known.get(each["id"], {}))
        ]
        awaited = {_refresh_key(each) for each in listed if each.state == "stopped"}
        self._snapshots = {key: each for key, each in self._snapshots.items() if key in awaited}
        return listed

    def _phases_of(self, content: dict[str, Any], started: StartedPhases) -> list[Listed]:
        try:
            experiment = shaped(content, GrowthBookExperiment)
        except Undecided as problem:
            unknown: dict[str, Any] = {"stream": self._stream, "started": None, "ended": None, "changed": 0}
            return [Listed(content["id"], name=str(content.get("name")), state="running", problem=problem, **unknown)]
        phases = phases_of(experiment, started, stream=self._stream_of(experiment))
        self._places |= {each.id: _Place(experiment, phase, started) for phase, each in enumerate(phases)}
        tagged_at, changed_before = self._own_changes.get(experiment.id, (None, 0))
        phases = [replace(each, changed=changed_before) if each.changed == tagged_at else each for each in phases]
        return [*phases, *deleted_phases(experiment, started, listed=phases)] if phases else []

    def check(self) -> None:
        self._api.get("/experiments", limit=1)

    def plan(self, listed: Listed) -> Design:
        experiment, phase, _ = self._places[listed.id]
        design = plan_of(experiment, phase, listed, metrics=self._metrics, with_owner=self._with_owners)
        design.labels["link"] = self._app_url + path_of("experiment", experiment.id)
        return design

    def check_metrics(self, listed: Listed, plan: Design) -> None:
        edits.check_metrics(self._places[listed.id].experiment, plan, self._metrics)

    def refresh(self, listed: Listed) -> None:
        """Stopping an experiment does not refresh its results, and their date does not show that."""
        if _refresh_key(listed) not in self._snapshots:
            experiment, phase, _ = self._places[listed.id]
            body = {"phase": phase} if phase + 1 < len(experiment.phases) else {}
            answer = self._api.post(path_of("experiments", experiment.id) + "/snapshot", body)
            self._snapshots[_refresh_key(listed)] = shaped(answer.get("snapshot"), Snapshot)

    def _await_refresh(self, listed: Listed) -> None:
        key = _refresh_key(listed)
        snapshot = self._snapshots.pop(key)
        deadline = time.monotonic() + _REFRESH_SECONDS
        pause = 0.0
        while snapshot.status == "running":
            if time.monotonic() > deadline:
                self._snapshots[key] = snapshot
                raise Undecided("its results are still being refreshed", "the next pass goes on", retry_in=0)
            time.sleep(pause)
            pause = min(2 * pause or 0.5, _LONGEST_PAUSE_SECONDS)
            snapshot = shaped(self._api.get(path_of("snapshots", snapshot.id)).get("snapshot"), Snapshot)
        if snapshot.status != "success":
            raise Undecided("its results could not be refreshed", "see its queries in GrowthBook", RETRY_SECONDS)

    def _snapshot_of(self, listed: Listed) -> SnapshotResult:
        experiment, phase, started = self._places[listed.id]
        answer = self._api.get(path_of("experiments", experiment.id) + "/results", phase=phase)
        now = shaped(answer.get("experiment"), GrowthBookExperiment)
        # The list may be hours old, and moving the variations relabels a snapshot that was already made.
        again = phases_of(now, started, listed.stream)[phase] if len(now.phases) == len(experiment.phases) else None
        if not again or again.problem or (again.state, _refresh_key(again)) != (listed.state, _refresh_key(listed)):
            raise Undecided("it changed while its results were read", "the next pass looks again", retry_in=0)
        return shaped(answer.get("result"), SnapshotResult)

    def _rows_in(self, result: SnapshotResult, listed: Listed, plan: Design) -> list[Result]:
        experiment, phase, _ = self._places[listed.id]
        if result.phase != str(phase):
            raise Undecided("GrowthBook gave another phase's results", "check its version", RETRY_SECONDS)
        return rows_of(result, plan.plan(), self._metrics, experiment.settings)

    def results(self, listed: Listed, plan: Design, wait: bool) -> list[Result]:
        if wait:
            self._await_refresh(listed)
        return self._rows_in(self._snapshot_of(listed), listed, plan)

    def expect_looks(self, count: int) -> None:
        """The list of results has a hundred on a page."""
        if count > max(_FEWEST_LOOKS_AT_ONCE, self._pages) and self._api.can_spare(self._pages, reserve=0, needed_in=0):
            with suppress(Rejected):  # They are then asked for one by one.
                found = all_pages(self._api, "/experiments/results", key="experimentResults", status="running")
                self._latest_results = {each.get("experimentId", ""): each for each in found}

    def _latest_snapshot(self, listed: Listed) -> SnapshotResult | None:
        experiment, phase, _ = self._places[listed.id]
        if self._latest_results is not None:
            content = self._latest_results.get(experiment.id)
            if content is None:
                return None
            result = shaped(content, SnapshotResult)
            # One that was begun after the list was read could follow an edit that the list does not show.
            is_covered = (time_in(result.date_updated) or 0) <= listed.changed
            if is_covered and result.phase == str(phase) and _has_the_order_of(experiment, result):
                return result
        try:
            return self._snapshot_of(listed)
        except Rejected as error:
            if _NO_SNAPSHOT in str(error):
                return None
            raise

    def interim_results(self, listed: Listed, plan: Design, after: int) -> InterimResults | None:
        result = self._latest_snapshot(listed)
        begun = time_in(result.date_updated) if result else None
        if result and begun and begun > after and has_users(result, plan.plan()):
            self.check_metrics(listed, plan)
            return InterimResults(time=begun, rows=self._rows_in(result, listed, plan))
        return None

    def has_requests_to_spare(self, next_pass_in: float) -> bool:
        reserve = self._pages + _REQUESTS_FOR_A_FINISH
        return self._api.can_spare(_REQUESTS_FOR_A_LOOK, reserve=reserve, needed_in=next_pass_in)

    def shows(self, listed: Listed, word: str | None) -> bool:
        """The tag speaks for the last phase."""
        if listed.is_superseded or listed.id not in self._places:
            return True
        return list(filter(tags.is_written_by_us, self._places[listed.id].experiment.tags)) == _as_tags(word)

    def write_back(self, listed: Listed, word: str | None) -> bool:
        """A write replaces all tags, so they are read just before it."""
        experiment = self._places[listed.id].experiment
        path = path_of("experiments", experiment.id)
        now = shaped(self._api.get(path).get("experiment"), GrowthBookExperiment)
        wanted = [tag for tag in now.tags if not tags.is_written_by_us(tag)] + _as_tags(word)
        if now.phases != experiment.phases or sorted(wanted) == sorted(now.tags):
            return False
        written = shaped(self._api.post(path, {"tags": wanted}).get("experiment"), GrowthBookExperiment)
        is_the_only_change = now.date_updated == experiment.date_updated
        if is_the_only_change:  # Or the next pass would take this write for a new snapshot.
            self._own_changes[experiment.id] = (time_in(written.date_updated), listed.changed)
        experiment.tags = written.tags
        experiment.date_updated = written.date_updated if is_the_only_change else None
        return True


def _as_tags(word: str | None) -> list[str]:
    return [f"fdr:{word}"] if word else []


def _has_the_order_of(experiment: GrowthBookExperiment, result: SnapshotResult) -> bool:
    """Otherwise its variations have been moved since the list was read."""
    order = [each.variation_id for each in experiment.variations]
    metrics = [each for part in result.results[:1] for each in part.metrics[:1]]
    return all([arm.variation_id for arm in shaped(each.variations, list[ArmResult])] == order for each in metrics)


def _refresh_key(listed: Listed) -> tuple[str, int | None, str]:
    """A refresh is good only for the phase as it then was."""
    return listed.id, listed.ended, listed.fingerprint

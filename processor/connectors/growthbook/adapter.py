"""The calls to GrowthBook."""

import re
import time
from typing import Any, Final, Literal
from urllib.parse import urlsplit

from processor.common.http_client import host_of
from processor.connectors.growthbook.api_types import GrowthBookExperiment, Snapshot, SnapshotResult, shaped
from processor.connectors.growthbook.metric_definitions import MetricDefinitions, all_pages, path_of
from processor.connectors.growthbook.plan_mapping import listed_phase, plan_of
from processor.connectors.growthbook.result_mapping import rows_of
from processor.connectors.json_api import JsonApi
from processor.connectors.platform import RETRY_SECONDS, Listed, Undecided
from processor.inference.results import Result
from processor.procedures.inputs import Design

NO_PROJECT: Final = "no-project"
_OUR_TAG: Final = re.compile(r"fdr:(past-)?(discovery|no-discovery|abandoned|abstained)")
_REFRESH_SECONDS: Final = 300.0
_LONGEST_PAUSE_SECONDS: Final = 15.0


def usual_app_url(api_url: str) -> str:
    """GrowthBook Cloud's, or that of the standard container, whose API is on port 3100."""
    parts = urlsplit(api_url)
    host = "app.growthbook.io" if parts.netloc == "api.growthbook.io" else re.sub(r":3100$", ":3000", parts.netloc)
    return f"{parts.scheme}://{host}"


class GrowthBook:
    name = "growthbook"

    def __init__(
        self, url: str, key: str, stream: str | None, stream_by: Literal["project", "tag"] | None, app_url: str | None
    ) -> None:
        self._api = JsonApi(re.sub(r"(/api(/v1)?)?/*$", "", url) + "/api/v1", key)
        self._app_url = (app_url or usual_app_url(url)).rstrip("/")
        host_of(self._app_url, flag="--app-url")
        self._stream = stream
        self._stream_by = stream_by
        self._metrics = MetricDefinitions(self._api)
        self._phases: dict[str, tuple[GrowthBookExperiment, int]] = {}
        self._snapshots: dict[tuple[str, int | None, str], Snapshot] = {}

    def _stream_of(self, experiment: GrowthBookExperiment) -> str | None:
        if self._stream_by == "project":  # Its id, since a new name must not open a new budget.
            return experiment.project or NO_PROJECT
        if self._stream_by == "tag":
            return next((tag for tag in experiment.tags if tag.strip() and not _OUR_TAG.fullmatch(tag)), None)
        return self._stream

    def experiments(self) -> list[Listed]:
        self._metrics = MetricDefinitions(self._api)
        self._phases = {}
        # By id, since one that is made meanwhile can shift the pages.
        found = {each["id"]: each for each in all_pages(self._api, "/experiments", key="experiments")}
        tests = (each for each in found.values() if each.get("type", "standard") == "standard")
        listed = [phase for each in tests if each.get("status") != "draft" for phase in self._phases_of(each)]
        awaited = {_refresh_key(each) for each in listed if each.state == "stopped"}
        self._snapshots = {key: each for key, each in self._snapshots.items() if key in awaited}
        return listed

    def _phases_of(self, content: dict[str, Any]) -> list[Listed]:
        try:
            experiment = shaped(content, GrowthBookExperiment)
        except Undecided as problem:
            unknown: dict[str, Any] = {"stream": None, "started": None, "ended": None, "changed": 0, "fingerprint": ""}
            return [
                Listed(id=content["id"], name=str(content.get("name")), state="running", problem=problem, **unknown)
            ]
        stream = self._stream_of(experiment)
        phases = [listed_phase(experiment, phase, stream) for phase in range(len(experiment.phases))]
        self._phases |= {each.id: (experiment, phase) for phase, each in enumerate(phases)}
        return phases

    def check(self) -> None:
        self._api.get("/experiments", limit=1)

    def plan(self, listed: Listed) -> Design:
        experiment, phase = self._phases[listed.id]
        return plan_of(experiment, phase, name=listed.name, metrics=self._metrics, app_url=self._app_url)

    def refresh(self, listed: Listed) -> None:
        """Stopping an experiment does not refresh its results, and their date does not show that."""
        if _refresh_key(listed) not in self._snapshots:
            experiment, phase = self._phases[listed.id]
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

    def results(self, listed: Listed, plan: Design, wait: bool) -> list[Result]:
        experiment, phase = self._phases[listed.id]
        if wait:
            self._await_refresh(listed)
        answer = self._api.get(path_of("experiments", experiment.id) + "/results", phase=phase)
        now = shaped(answer.get("experiment"), GrowthBookExperiment)
        result = shaped(answer.get("result"), SnapshotResult)
        # The list may be hours old, and moving the variations relabels a snapshot that was already made.
        again = listed_phase(now, phase, listed.stream) if len(now.phases) == len(experiment.phases) else None
        if not again or again.state != "stopped" or _refresh_key(again) != _refresh_key(listed):
            raise Undecided("it changed while its results were read", "the next pass looks again", retry_in=0)
        if result.phase != str(phase):
            raise Undecided("GrowthBook gave another phase's results", "check its version", RETRY_SECONDS)
        return rows_of(result, plan.plan(), self._metrics, now.settings)

    def write_back(self, listed: Listed, verdict: str | None) -> bool:
        """The tag speaks for the last phase. A write replaces all tags, so they are read just before it."""
        experiment, phase = self._phases.get(listed.id, (None, 0))
        wanted = [f"fdr:{verdict}"] if verdict else []
        if not experiment or phase + 1 < len(experiment.phases):
            return False
        if list(filter(_OUR_TAG.fullmatch, experiment.tags)) == wanted:
            return False
        path = path_of("experiments", experiment.id)
        now = shaped(self._api.get(path).get("experiment"), GrowthBookExperiment)
        tags = [tag for tag in now.tags if not _OUR_TAG.fullmatch(tag)] + wanted
        if len(now.phases) != len(experiment.phases) or sorted(tags) == sorted(now.tags):
            return False
        self._api.post(path, {"tags": tags})
        return True


def _refresh_key(listed: Listed) -> tuple[str, int | None, str]:
    """A refresh is good only for the phase as it then was."""
    return listed.id, listed.ended, listed.fingerprint

"""A selection of experiments as CSV."""

import csv
import io
from collections.abc import Iterable, Mapping
from typing import Final

from aiohttp import web

from processor.common.text import inert_cell, printable
from processor.common.times import iso_time
from processor.gateway.model.experiment_queries import Place, Selection, newest
from processor.gateway.priors import Fit
from processor.gateway.v1.calls import Call
from processor.gateway.v1.experiment_view import describe
from processor.impact.measurements import Measurement, measure_best
from processor.outcomes.experiment_state import ExperimentState
from processor.outcomes.readings import kind_of

_EXPORTED_AT_ONCE: Final = 500
_OF_THE_EFFECT: Final = (
    *("variant", "metric", "direction", "control_mean", "control_count", "variant_count"),
    *("measured_lift", "expected_lift"),
)
_COLUMNS: Final = (
    *("stream", "experiment_id", "outcome", "status", "winner", "effect", "standard_error", "interval_low"),
    *("interval_high", "p_value", "level", "threshold", "e_value", "reason", "backfill", "started_at", "time"),
    *("procedure", "alpha", "index", "labels", "floor", "advice", "progress", "ended_by", "do_no_harm"),
    *("corrections", "correction_reason", "started_by", "finished_by", "corrected_by"),
    *("decided_at", "is_win", "retest_of", *_OF_THE_EFFECT),
)


def _effect_cells(best: Measurement, fit: Fit | None) -> dict[str, object]:
    lift = best.lift
    return {
        "variant": best.comparison.variant,
        "metric": best.comparison.metric,
        "direction": {1: "increase", -1: "decrease", None: None}[best.good_sign],
        "control_mean": best.control_mean,
        "control_count": best.control_count,
        "variant_count": best.variant_count,
        "measured_lift": lift and lift.measured,
        "expected_lift": fit.prior.expected(lift) if lift and fit and fit.prior else None,
    }


def _row(state: ExperimentState, best: Measurement | None, fits: Mapping[str, Fit]) -> list[object]:
    experiment = describe(state, with_offsets=False, explained=False)
    correction = experiment.corrections[-1] if experiment.corrections else None
    is_win = kind_of(state) == "win"
    flattened = {
        "corrections": len(experiment.corrections),
        "correction_reason": correction and correction.reason,
        "corrected_by": correction and correction.actor,
        "interval_low": experiment.interval and experiment.interval.low,
        "interval_high": experiment.interval and experiment.interval.high,
        "started_at": None if experiment.started_at is None else iso_time(experiment.started_at),
        "time": None if experiment.time is None else iso_time(experiment.time),
        "decided_at": None if state.ended_at is None else iso_time(state.ended_at),
        "labels": "; ".join(f"{name}={value}" for name, value in experiment.labels.items()),
        "is_win": is_win,
        **dict.fromkeys(_OF_THE_EFFECT),
        **(_effect_cells(best, fits.get(best.comparison.metric) if is_win else None) if best else {}),
    }
    cells = (flattened[name] if name in flattened else getattr(experiment, name) for name in _COLUMNS)
    return [inert_cell(printable(cell)) if isinstance(cell, str) else cell for cell in cells]


def _as_csv(rows: Iterable[Iterable[object]]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


async def export_csv(call: Call, selection: Selection, after: Place | None) -> web.StreamResponse:
    """Page by page, so that neither memory nor a snapshot is held for a slow reader."""
    backend = call.backend

    def next_part() -> tuple[bytes, Place | None]:
        found = newest(backend.model, selection, after, limit=_EXPORTED_AT_ONCE, with_plans=True)
        measured = [(state, measure_best(state)) for state in found.states]
        won_on = {best.comparison.metric for state, best in measured if best and kind_of(state) == "win"}
        fits = backend.priors.fits(won_on, call.rights.read, seconds=None)
        return _as_csv(_row(state, best, fits) for state, best in measured), found.next_after

    await backend.catch_up_on_summaries()
    part, after = await backend.query(next_part)
    headers = {
        "Content-Type": "text/csv; charset=utf-8",
        "Content-Disposition": 'attachment; filename="experiments.csv"',
    }
    response = web.StreamResponse(headers=headers)
    await response.prepare(call.request)
    if call.request.method == "HEAD":
        return response
    await response.write(_as_csv([_COLUMNS]) + part)
    while after:
        part, after = await backend.in_thread(next_part)
        await response.write(part)
    return response

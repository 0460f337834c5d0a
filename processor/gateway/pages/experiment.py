"""One experiment: for its owner first, and then for an auditor."""

from typing import Any, Final, NamedTuple

from msgspec import Struct, structs

from processor.common.text import printable, quoted
from processor.gateway.model.detail import LOOKS_LISTED, detail_of
from processor.gateway.pages.base import SECONDS_FOR_A_FIT, Page, query_of
from processor.gateway.pages.commands import result_command
from processor.gateway.pages.effects import Panel, panels_of
from processor.gateway.pages.look_plots import MOST_PLOTS, MOST_VARIANTS, plots_of
from processor.gateway.pages.provenance import promise_of, replay_command, superseded_formula_of
from processor.gateway.problems import Problem
from processor.gateway.v1.calls import Call
from processor.gateway.v1.impact import note_on
from processor.gateway.win_sums import WinSum, sum_of_one
from processor.impact.measurements import measure_best
from processor.outcomes.experiment_state import ExperimentState
from processor.outcomes.figures import figure, side_by_side
from processor.outcomes.names import Names, short_names
from processor.outcomes.readings import kind_of
from processor.outcomes.running_wording import percent_reached
from processor.outcomes.wording import explain

_LONGEST_ROW_NAME: Final = 18


class ExperimentAddress(Struct):
    stream: str = ""
    id: str = ""


class Worth(NamedTuple):
    metric: str
    found: WinSum
    note: str | None


def _worth(call: Call, state: ExperimentState) -> Worth | None:
    """Of a win."""
    best = measure_best(state) if kind_of(state) == "win" else None
    if best is None:
        return None
    backend = call.backend
    metric = best.comparison.metric
    is_current = backend.model.is_summarised.wait(SECONDS_FOR_A_FIT / 2)
    fits = backend.priors.fits([metric] if is_current else [], call.rights.read, seconds=SECONDS_FOR_A_FIT)
    found = sum_of_one(best.lift, fits.get(metric))
    return Worth(metric, found, note=note_on(found, reads_changelog=backend.follower.reads_changelog))


def _plot(panel: Panel, names: Names) -> dict[str, Any]:
    scale = panel.scale
    row_names = short_names([printable(names.variant(each.variant)) for each in panel.effects], most=_LONGEST_ROW_NAME)
    rows = [
        {
            "name": name,
            "effect": scale * each.size,
            "interval": each.interval and [scale * each.interval.low, scale * each.interval.high],
            "reading": each.reading,
        }
        for name, each in zip(row_names, panel.effects, strict=True)
    ]
    axis = "Difference from the control" + (", in percentage points" if panel.is_rate else "")
    return {"kind": "effects", "goodSign": panel.good_sign, "edge": scale * panel.edge, "axis": axis, "rows": rows}


def _numbers_so_far(state: ExperimentState) -> dict[str, str]:
    start = state.level
    look = state.looks.latest if state.looks else None
    if look and look.p_value is not None:
        now, level = side_by_side(look.p_value, look.level)
        return {"p-value now": now, "Level": level, "Progress": percent_reached(look.progress)}
    so_far = state.unpublished.p_value
    numbers = {"Best p-value so far": figure(so_far)} if so_far is not None else {}
    if start and start.level is not None:
        numbers["Level" if start.floor is None else "Floor"] = figure(start.level)
    return numbers


def _numbers(state: ExperimentState) -> dict[str, str]:
    """Its evidence beside what that must reach."""
    decision = state.decision
    if decision is None:
        return _numbers_so_far(state)
    numbers = {}
    if decision.p_value is not None and decision.level is not None:
        numbers["p-value"], numbers["Level"] = side_by_side(decision.p_value, decision.level)
    else:
        given = {"p-value": decision.p_value, "e-value": decision.e_value, "Level": decision.level}
        numbers = {name: figure(value) for name, value in given.items() if value is not None}
    if decision.threshold not in (None, decision.level):
        numbers["Threshold"] = figure(decision.threshold)
    if decision.floor is not None:
        numbers["Floor"] = figure(decision.floor)
    return numbers


def experiment_page(call: Call) -> Page:
    query = query_of(call.request, ExperimentAddress)
    call.check_may_read(query.stream)
    model = call.backend.model
    detail = detail_of(model, query.stream, query.id)
    if detail is None:
        raise Problem("not-found", f"the stream {quoted(query.stream)} has no experiment {quoted(query.id)}")
    state = detail.state
    names = Names(state.latest.labels if state.latest else {})
    stream = model.streams.get(query.stream)
    values = {
        "detail": detail,
        "state": state,
        "plan": state.unpublished.plan,
        "names": names,
        "explanation": explain(state),
        "superseded": None if state.is_overruled else superseded_formula_of(state, stream),
        "first_kind": kind_of(structs.replace(state, decision=state.first_decision, corrections=())),
        "numbers": _numbers(state),
        "panels": [(panel, _plot(panel, names)) for panel in panels_of(state)],
        "look_plots": plots_of([each.record for each in detail.looks], state.unpublished.plan, names),
        "latest_looks": detail.looks[::-1][:LOOKS_LISTED],
        "most_plotted": {"metrics": MOST_PLOTS, "variants": MOST_VARIANTS},
        "worth": _worth(call, state),
        "sending": result_command(call, state, stream),
        "stream": stream,
        "promise": promise_of(stream) if stream else None,
        "topics": call.backend.connection.topics,
        "replay": replay_command(call.backend.connection, query.stream),
    }
    return Page("experiment", values)

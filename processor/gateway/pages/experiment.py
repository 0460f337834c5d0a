"""One experiment: for its owner first, and then for an auditor."""

from typing import Any

from msgspec import Struct

from processor.gateway.model.dossier import Dossier, dossier_of
from processor.gateway.pages.effects import Panel, panels_of
from processor.gateway.pages.provenance import promise_of, replay_command
from processor.gateway.pages.verdict import verdict_of
from processor.gateway.pages.visit import Page, query_of
from processor.gateway.problems import Problem
from processor.gateway.v1.calls import Call
from processor.text import printable, quoted
from processor.wording.figures import figure, side_by_side
from processor.wording.names import Names


class ExperimentQuery(Struct):
    stream: str = ""
    id: str = ""


def _plot(panel: Panel, names: Names) -> dict[str, Any]:
    scale = 100 if panel.is_rate else 1
    rows = [
        {
            "name": printable(names.variant(each.variant)),
            "effect": scale * each.size,
            "interval": each.interval and [scale * each.interval.low, scale * each.interval.high],
            "reading": each.reading,
        }
        for each in panel.effects
    ]
    axis = "Difference from the control" + (", in percentage points" if panel.is_rate else "")
    return {"kind": "effects", "goodSign": panel.good_sign, "axis": axis, "rows": rows}


def _numbers(dossier: Dossier) -> dict[str, str]:
    """Its evidence beside what that must reach."""
    decision = dossier.standing.decision
    start = dossier.standing.level
    if decision is None:
        so_far = dossier.row.p_value if dossier.row else None
        numbers = {"p-value so far": figure(so_far)} if so_far is not None else {}
        if start and start.level is not None:
            numbers["Level" if start.floor is None else "Floor"] = figure(start.level)
        return numbers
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
    query = query_of(call.request, ExperimentQuery)
    call.check_may_read(query.stream)
    model = call.backend.model
    dossier = dossier_of(model, query.stream, query.id)
    if dossier is None:
        raise Problem("not-found", f"the stream {quoted(query.stream)} has no experiment {quoted(query.id)}")
    latest = dossier.standing.decision or dossier.standing.level
    names = Names(latest.labels if latest else {})
    stream = model.streams.get(query.stream)
    values = {
        "dossier": dossier,
        "standing": dossier.standing,
        "latest": latest,
        "names": names,
        "verdict": verdict_of(dossier),
        "numbers": _numbers(dossier),
        "panels": [(panel, _plot(panel, names)) for panel in panels_of(dossier)],
        "stream": stream,
        "promise": promise_of(stream) if stream else None,
        "topics": call.backend.connection.topics,
        "replay": replay_command(call.backend.connection, query.stream),
    }
    return Page("experiment", values)

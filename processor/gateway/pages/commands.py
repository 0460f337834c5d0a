"""The commands with which an owner sends a running test's results."""

import json
import shlex
from typing import Any, Final, NamedTuple
from urllib.parse import quote

from processor.gateway.model.stream_totals import StreamTotals
from processor.gateway.v1.calls import Call
from processor.inference.plan import Plan
from processor.outcomes.experiment_state import ExperimentState
from processor.procedures.catalogue import CATALOGUE

_MOST_ROWS_SHOWN: Final = 12


class ResultCommand(NamedTuple):
    command: str
    is_a_look: bool
    is_planned: bool
    rows_left_out: int


def curl(call: Call, method: str, path: str, body: str) -> str:
    """A dashboard cannot write, so its commands go to a gateway whose address it does not know."""
    options = call.backend.options
    origin = shlex.quote(f"{call.request.scheme}://{call.request.host}") if options.writes else "$GATEWAY"
    lines = [
        f"curl -X {method} {origin}/v1/streams/{path}",
        *(['-H "Authorization: Bearer $TOKEN"'] if options.tokens else []),
        "-H 'Content-Type: application/json'",
        f"-d {shlex.quote(body)}",
    ]
    return " \\\n  ".join(lines)


def _with_blanks(fields: dict[str, Any]) -> str:
    """Its numbers are words in capitals. That is no JSON, so a command that is run as it stands decides nothing."""
    return "{" + ", ".join(f'"{name}": {_value(name, value)}' for name, value in fields.items()) + "}"


def _value(name: str, value: Any) -> str:
    if isinstance(value, dict):
        return _with_blanks(value)
    if isinstance(value, list):
        return "[\n    " + ",\n    ".join(map(_with_blanks, value)) + "]"
    return json.dumps(value) if name in ("variant", "metric") else str(value)


def _rows(plan: Plan) -> list[dict[str, Any]]:
    return [
        {"variant": arm, "metric": metric, "count": "USERS", "conversions": "CONVERSIONS"}
        for metric in plan.metrics
        for arm in (plan.control, *plan.variants)
    ]


def result_command(call: Call, state: ExperimentState, stream: StreamTotals | None) -> ResultCommand | None:
    """None unless it runs. Without the changelog, what it takes is not known."""
    rule = CATALOGUE.get(stream.procedure or "") if stream else None
    if state.status != "running" or rule is None or not call.backend.follower.reads_changelog:
        return None
    plan = state.unpublished.plan
    takes_looks = state.unpublished.takes_looks
    rows = _rows(plan) if plan else []
    fields: dict[str, Any] = dict.fromkeys(rule.finish_needs[0], "NUMBER")
    if plan:
        fields = {"results": rows[:_MOST_ROWS_SHOWN]}
    elif takes_looks:
        arm = {"count": "USERS", "mean": "MEAN", "variance": "VARIANCE"}
        fields = {"control": arm, "treatment": arm}
    path = f"{quote(state.stream, safe='')}/experiments/{quote(state.experiment_id, safe='')}"
    return ResultCommand(
        command=curl(call, "POST", f"{path}/{'looks' if takes_looks else 'finish'}", body=_with_blanks(fields)),
        is_a_look=takes_looks,
        is_planned=plan is not None,
        rows_left_out=len(rows[_MOST_ROWS_SHOWN:]),
    )

"""Looking experiments up, and listing them."""

from typing import Annotated, Literal

from aiohttp import web
from msgspec import Meta, Struct

from processor.common.text import quoted
from processor.gateway.model.experiment_queries import Place, newest
from processor.gateway.problems import Problem
from processor.gateway.v1.calls import Call
from processor.gateway.v1.csv_export import export_csv
from processor.gateway.v1.cursors import Integer, cursor_for, place_in
from processor.gateway.v1.experiment_view import Experiment, describe
from processor.gateway.v1.filters import ExperimentFilters, selection_of
from processor.gateway.v1.streams import Cursor, Limit
from processor.outcomes.experiment_state import ExperimentState


class ExperimentPage(Struct):
    items: list[Experiment]
    next_cursor: str | None


class ExperimentQuery(ExperimentFilters):
    format: Annotated[Literal["json", "csv"], Meta(description="csv gives all that match, not a page.")] = "json"
    cursor: Cursor = ""
    limit: Limit = 50


def known_experiment(call: Call) -> ExperimentState:
    call.check_may_read(call.stream)
    if state := call.backend.find(call.stream, call.experiment_id):
        return state
    raise Problem("not-found", f"the stream {quoted(call.stream)} has no experiment {quoted(call.experiment_id)}")


async def get_experiment(call: Call, query: object) -> Experiment:
    return describe(known_experiment(call), with_offsets=call.sees_all)


async def list_experiments(call: Call, query: ExperimentQuery) -> ExperimentPage | web.StreamResponse:
    selection = selection_of(call, query)
    after = Place(*place_in(query.cursor, tuple[Integer, str, Integer])) if query.cursor else None
    if query.format == "csv":
        with call.backend.exports.taken():
            return await export_csv(call, selection, after)
    if selection.stopped_early is not None:
        await call.backend.catch_up_on_summaries()
    found = await call.backend.query(
        lambda: newest(call.backend.model, selection, after, limit=query.limit, with_plans=True)
    )
    return ExperimentPage(
        items=[describe(state, with_offsets=call.sees_all) for state in found.states],
        next_cursor=cursor_for(found.next_after) if found.next_after else None,
    )

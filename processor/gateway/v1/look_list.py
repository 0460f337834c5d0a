"""One planned test's looks."""

from msgspec import Struct

from processor.engine.records import Progress
from processor.gateway.model.look_queries import looks_after
from processor.gateway.v1.calls import Call
from processor.gateway.v1.cursors import Integer, cursor_for, place_in
from processor.gateway.v1.experiments import known_experiment
from processor.gateway.v1.record_views import ProgressView, view_of_update
from processor.gateway.v1.streams import Cursor, Limit


class LookPage(Struct):
    items: list[ProgressView]
    next_cursor: str | None


class LookQuery(Struct):
    cursor: Cursor = ""
    limit: Limit = 100


async def list_looks(call: Call, query: LookQuery) -> LookPage:
    state = known_experiment(call)
    call.backend.check_has_updates()
    (after,) = place_in(query.cursor, tuple[Integer]) if query.cursor else (0,)

    def read() -> list[Progress]:
        if state.looks is None:
            return []
        first = max(after, state.looks_forgotten)
        with call.backend.model.database.reading() as sql:
            return looks_after(sql, state.stream, state.looks.latest.index, look=first, limit=query.limit)

    page = await call.backend.query(read)
    has_more = page and state.looks and page[-1].look < state.looks.latest.look
    return LookPage(
        items=[view_of_update(each, with_offsets=call.sees_all) for each in page],
        next_cursor=cursor_for((page[-1].look,)) if has_more else None,
    )

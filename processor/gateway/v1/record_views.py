"""Records as the API gives them."""

from typing import Any, Final

from msgspec import defstruct, structs

from processor.engine.records import Decision, Progress

# A partition is shared, so its offsets tell how busy other streams are.
PLACE_IN_THE_LOG: Final = ("partition", "offset")


def _view_type(record_type: type[Decision | Progress], about: str, tag: str | None) -> Any:
    fields = [
        (each.name, int | None if each.name in PLACE_IN_THE_LOG else each.type) for each in structs.fields(record_type)
    ]
    return defstruct(record_type.__name__, fields, namespace={"__doc__": about}, tag=tag)


DecisionView: Any = _view_type(Decision, "Act only on outcomes that you know, and never on a backfill.", tag=None)
ProgressView: Any = _view_type(Progress, "One look at a planned test. Never act on a backfill.", tag="progress")


def view_of(record: Decision | Progress, with_offsets: bool) -> Any:
    view_type = DecisionView if isinstance(record, Decision) else ProgressView
    return view_type(**structs.asdict(record) | ({} if with_offsets else dict.fromkeys(PLACE_IN_THE_LOG)))

"""Records as the API gives them."""

from typing import Annotated, Any, Final

from msgspec import Meta, defstruct, structs

from processor.engine.records import Correction, Decision, Progress

# A partition is shared, so its offsets tell how busy other streams are.
PLACE_IN_THE_LOG: Final = ("partition", "offset")


def _view_type(record_type: type[Decision | Progress | Correction], about: str, tag: str | None, *more: Any) -> Any:
    fields = [
        (each.name, int | None if each.name in PLACE_IN_THE_LOG else each.type) for each in structs.fields(record_type)
    ]
    return defstruct(record_type.__name__, [*fields, *more], namespace={"__doc__": about}, tag=tag)


_Corrected = Annotated[
    bool, Meta(description="A correction has taken its place. Do not act on it, but look the test up.")
]
DecisionView: Any = _view_type(
    Decision, "Act only on outcomes that you know, and never on a backfill.", None, ("corrected", _Corrected)
)
ProgressView: Any = _view_type(Progress, "One look at a planned test. Never act on a backfill.", tag="progress")
CorrectionView: Any = _view_type(Correction, "What now stands in place of a decision, or of looks.", tag="correction")


def _fields_of(record: Decision | Progress | Correction, with_offsets: bool) -> dict[str, Any]:
    return structs.asdict(record) | ({} if with_offsets else dict.fromkeys(PLACE_IN_THE_LOG))


def view_of_decision(decision: Decision, with_offsets: bool, corrected: bool) -> Any:
    return DecisionView(**_fields_of(decision, with_offsets), corrected=corrected)


def view_of_update(update: Progress | Correction, with_offsets: bool) -> Any:
    view_type = ProgressView if isinstance(update, Progress) else CorrectionView
    return view_type(**_fields_of(update, with_offsets))

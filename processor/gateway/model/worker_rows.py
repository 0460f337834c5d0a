"""The one place where the gateway reads the workers' rows, since no record has an experiment's plan or its actors."""

from contextlib import suppress
from typing import Final, NamedTuple

from msgspec import DecodeError

from processor.common.errors import Refusal
from processor.common.store import NewerState, unpack
from processor.engine.looks import effect_of
from processor.engine.state import KEY_SEPARATOR, Actors, Row
from processor.inference.pairs import pairs_of
from processor.inference.results import Result
from processor.outcomes.experiment_state import Unpublished

_ROW_PREFIX: Final = b"row/"
_NOTHING: Final = Unpublished()


class StoredRow(NamedTuple):
    stream: str
    experiment_id: str
    stored: bytes

    @property
    def has_plan(self) -> bool:
        """Looking for a plan's words is far quicker than decoding, and a row that is kept by mistake does no harm."""
        return b"goals" in self.stored or b"sequential" in self.stored

    @property
    def has_actors(self) -> bool:
        return b"started_by" in self.stored or b"finished_by" in self.stored

    def actors(self) -> Actors | None:
        row = _row_in(self.stored) if self.has_actors else None
        return row.actors if row else None


def stream_and_name(key: bytes) -> tuple[bytes, bytes]:
    stream, _, name = key.partition(KEY_SEPARATOR)
    return stream, name


def row_worth_keeping(stream: bytes, name: bytes, value: bytes) -> StoredRow | None:
    if not name.startswith(_ROW_PREFIX):
        return None
    row = StoredRow(stream.decode(), name.removeprefix(_ROW_PREFIX).decode(), value)
    return row if row.has_plan or row.has_actors else None


def _row_in(stored: bytes | None) -> Row | None:
    try:
        return unpack(stored, Row) if stored else None
    except (DecodeError, NewerState):
        return None


def results_in(stored: bytes | None) -> list[Result]:
    row = _row_in(stored)
    return row.latest_results if row else []


def unpublished_in(stored: bytes | None) -> Unpublished:
    row = _row_in(stored)
    if row is None or row.design is None:
        return _NOTHING
    plan = row.design.plan() if row.design.goals else None
    results = row.latest_results
    pairs = []
    with suppress(Refusal):
        pairs = pairs_of(plan, results) if plan else []
    other_metrics = {each.metric for each in results if each.conversions is None}
    return Unpublished(
        plan=plan,
        takes_looks=row.design.sequential is not None,
        p_value=row.p_value,
        comparisons=row.analysis.comparisons if row.analysis else None,
        effect_at_look=effect_of(row.look) if row.look else None,
        pairs={(pair.variant, pair.metric): pair for pair in pairs},
        rates=frozenset(pair.metric for pair in pairs if other_metrics.isdisjoint((pair.metric, None))),
    )

"""The differences between the records that an input should cause and those that were published for it."""

from collections.abc import Callable, Iterator, Sequence
from math import isclose
from typing import Any, Final

from msgspec import structs, to_builtins

from processor.audit.report import Difference
from processor.engine.records import Decision, Interval, LevelAssigned, Notice, Record
from processor.inference.analysis import Comparison

TOLERANCE: Final = 1e-9
_NOUNS: Final = {LevelAssigned: "level", Decision: "decision", Notice: "notice"}
_COMPUTED: Final = ("level", "threshold", "wealth", "interval", "comparisons")

Published = tuple[Record, int]  # With its own offset.


def _close(expected: Any, found: Any, absolute: float = 0.0) -> bool:
    if isinstance(expected, Interval) and isinstance(found, Interval):
        slack = TOLERANCE * (expected.high - expected.low)
        return _close(expected.low, found.low, slack) and _close(expected.high, found.high, slack)
    if isinstance(expected, list) and isinstance(found, list):
        return len(expected) == len(found) and all(map(_close, expected, found))
    if isinstance(expected, Comparison) and isinstance(found, Comparison):
        # Only the p-value takes a logarithm. The rest has the same bits on every machine.
        rest_is_equal = structs.replace(found, p_value=expected.p_value) == expected
        return rest_is_equal and _close(expected.p_value, found.p_value)
    both_numbers = isinstance(expected, float) and isinstance(found, float)
    return both_numbers and isclose(expected, found, rel_tol=TOLERANCE, abs_tol=absolute)


def _altered_fields(expected: Record, found: Record, derives_p: Callable[[Record], bool]) -> list[str]:
    def agrees(name: str) -> bool:
        wanted, given = getattr(expected, name), getattr(found, name)
        if wanted == given or name == "message":
            return True
        computed = name in _COMPUTED or (name == "p_value" and derives_p(expected))
        return computed and _close(wanted, given, 1e-12 if name == "wealth" else 0.0)

    return [name for name in expected.__struct_fields__ if not agrees(name)]


def unexpected(record: Record, output_offset: int, partition: int, why: str) -> Difference:
    detail = f"a {_NOUNS[type(record)]} was published {why}"
    names = (record.stream, record.experiment_id, partition, record.offset)
    return Difference("unexpected", detail, *names, None, to_builtins(record), output_offset)


def differences(
    expected: Sequence[Record], published: Sequence[Published], partition: int, derives_p: Callable[[Record], bool]
) -> Iterator[Difference]:
    wanted = {(type(record), record.stream, record.experiment_id, record.offset): record for record in expected}
    for found, output_offset in published:
        record = wanted.pop((type(found), found.stream, found.experiment_id, found.offset), None)
        if record is None:
            yield unexpected(found, output_offset, partition, "that the input does not give: it is forged or doubled")
        elif names := _altered_fields(record, found, derives_p):
            due, given = ({name: to_builtins(getattr(side, name)) for name in names} for side in (record, found))
            detail = f"the {_NOUNS[type(record)]} differs in {', '.join(names)}"
            about = (record.stream, record.experiment_id, partition, record.offset)
            yield Difference("altered", detail, *about, due, given, output_offset)
    for record in wanted.values():
        detail = f"a {_NOUNS[type(record)]} is missing"
        yield Difference(
            "missing", detail, record.stream, record.experiment_id, partition, record.offset, to_builtins(record)
        )

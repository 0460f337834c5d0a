"""The differences between the records that an input should cause and those that were published for it."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from math import isclose
from typing import Any, Final

from msgspec import structs, to_builtins

from processor.audit.published import Published
from processor.audit.report import Discrepancy
from processor.engine.records import Correction, Interval, Progress, Record
from processor.inference.analysis import Comparison

TOLERANCE: Final = 1e-9
_COMPUTED: Final = ("level", "threshold", "wealth", "debt", "interval", "comparisons")

# Says whether the engine computed a record's p-value, as opposed to copying it from the input.
DerivesP = Callable[[Record], bool]


def _noun(record: Record) -> str:
    if isinstance(record, Correction):
        return "correction"
    return "progress record" if isinstance(record, Progress) else record.topic.removesuffix("s")


def _close(expected: Any, found: Any, absolute: float = 0.0) -> bool:
    if isinstance(expected, Interval) and isinstance(found, Interval):
        slack = TOLERANCE * (expected.high - expected.low)
        return _close(expected.low, found.low, absolute=slack) and _close(expected.high, found.high, absolute=slack)
    if isinstance(expected, list) and isinstance(found, list):
        return len(expected) == len(found) and all(map(_close, expected, found))
    if isinstance(expected, Comparison) and isinstance(found, Comparison):
        # Only these take a logarithm. The rest has the same bits on every machine.
        rounded = {name: getattr(expected, name) for name in ("p_value", "z") if hasattr(expected, name)}
        rest_is_equal = structs.replace(found, **rounded) == expected
        return rest_is_equal and all(_close(value, getattr(found, name)) for name, value in rounded.items())
    both_numbers = isinstance(expected, float) and isinstance(found, float)
    return both_numbers and isclose(expected, found, rel_tol=TOLERANCE, abs_tol=absolute)


def altered_fields(expected: Record, found: Record, derives_p: DerivesP) -> list[str]:
    def agrees(name: str) -> bool:
        wanted = getattr(expected, name)
        given = getattr(found, name)
        if wanted == given or name == "message":
            return True
        computed = name in _COMPUTED or (name == "p_value" and (isinstance(expected, Progress) or derives_p(expected)))
        return computed and _close(wanted, given, absolute=1e-12 if name in ("wealth", "debt") else 0.0)

    return [name for name in expected.__struct_fields__ if not agrees(name)]


def unexpected(published: Published, partition: int, why: str) -> Discrepancy:
    return Discrepancy.about(
        published.record,
        partition,
        kind="unexpected",
        detail=f"a {_noun(published.record)} was published {why}",
        found=to_builtins(published.record),
        output_offset=published.output_offset,
        remedy=published.remedy(partition),
    )


def _identity(record: Record) -> object:
    return type(record), record.stream, record.experiment_id, record.offset


def differences(
    expected: Sequence[Record], published: Sequence[Published], partition: int, derives_p: DerivesP
) -> Iterator[Discrepancy]:
    wanted = {_identity(record): record for record in expected}
    identities = Counter(_identity(each.record) for each in published)
    for each in published:
        record = wanted.pop(_identity(each.record), None)
        if record is None:
            yield unexpected(each, partition, why="that the input does not give: it is forged or doubled")
        elif names := altered_fields(record, each.record, derives_p):
            yield Discrepancy.about(
                record,
                partition,
                kind="altered",
                detail=f"the {_noun(record)} differs in {', '.join(names)}",
                expected={name: to_builtins(getattr(record, name)) for name in names},
                found={name: to_builtins(getattr(each.record, name)) for name in names},
                output_offset=each.output_offset,
                remedy=each.remedy(partition) if identities[_identity(record)] > 1 else None,
            )
    for record in wanted.values():
        detail = f"a {_noun(record)} is missing"
        yield Discrepancy.about(record, partition, kind="missing", detail=detail, expected=to_builtins(record))

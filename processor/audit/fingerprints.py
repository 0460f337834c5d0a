"""Whether two namespaces published the same, in little memory."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable
from math import isclose
from typing import Final

from processor.audit.record_diff import TOLERANCE
from processor.common.text import quoted
from processor.engine.records import Record

_EXACT_FIELDS: Final = (
    *("experiment_id", "seq", "index", "procedure", "alpha", "outcome", "winner", "ended_by", "look", "advice"),
    *("discoveries", "code", "held", "time", "revision", "number", "previous_outcome", "previous_winner"),
)
_COMPUTED_FIELDS: Final = ("level", "p_value", "debt")  # Another machine rounds these differently.

_Kind = tuple[str, str | None]  # A topic's short name, and a stream.


class Fingerprints:
    """Each topic's records must come in order. `same_bytes` says that both namespaces got the inputs' own bytes."""

    def __init__(self, records: Iterable[Record], same_bytes: bool) -> None:
        names = (*_EXACT_FIELDS, "input_size") if same_bytes else _EXACT_FIELDS
        self._exact: defaultdict[_Kind, array[int]] = defaultdict(lambda: array("q"))
        self._computed: defaultdict[_Kind, array[float]] = defaultdict(lambda: array("d"))
        for record in records:
            kind = (record.topic, record.stream)
            self._exact[kind].append(hash(tuple([getattr(record, name, None) for name in names])))
            self._computed[kind].extend([getattr(record, name, None) or 0.0 for name in _COMPUTED_FIELDS])

    def count(self, topic: str | None = None) -> int:
        return sum(len(each) for (its_topic, _), each in self._exact.items() if topic in (None, its_topic))

    def first_difference(self, copy: "Fingerprints") -> str | None:
        """The copy may have more at each stream's end."""
        for kind, original in self._exact.items():
            topic, stream = kind
            if stream is None:  # These come together from all partitions, in no fixed order.
                agrees = not Counter(original) - Counter(copy._exact[kind])
            else:
                numbers = zip(self._computed[kind], copy._computed[kind], strict=False)
                are_close = all(isclose(*pair, rel_tol=TOLERANCE) for pair in numbers)
                agrees = are_close and copy._exact[kind][: len(original)] == original
            if not agrees:
                return f"the records differ for the stream {quoted(stream)}, in its {topic}"
        return None

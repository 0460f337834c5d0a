"""The order in which tests start and finish."""

from collections import defaultdict
from collections.abc import Iterator, Sequence


def interleave(finish_after: Sequence[int]) -> Iterator[tuple[int, bool]]:
    """Each test's place, and whether it is finishing. Test j finishes just after test `finish_after[j]` starts."""
    due: defaultdict[int, list[int]] = defaultdict(list)
    for place, last in enumerate(finish_after):
        due[min(last, len(finish_after) - 1)].append(place)
    for place in range(len(finish_after)):
        yield place, False
        for finishing in due.pop(place, ()):
            yield finishing, True


def by_time(starts: Sequence[int], ends: Sequence[float]) -> Iterator[tuple[int, bool]]:
    """The same from times. At an equal time, starts come first."""
    times = [*starts, *ends]
    tests = len(starts)
    return ((turn % tests, turn >= tests) for turn in sorted(range(len(times)), key=times.__getitem__))

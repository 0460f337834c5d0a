"""Telling the caller how far a long job has come."""

from collections.abc import Callable

Progress = Callable[[int, int], None]  # Called with what is done, and the total.


def counting(total: int, progress: Progress | None) -> Callable[[int], None]:
    """A function to call with each further amount that is done."""
    done = 0

    def advance(amount: int) -> None:
        nonlocal done
        done += amount
        if progress:
            progress(done, total)

    return advance


def reaching(advance: Callable[[int], None]) -> Callable[[int], None]:
    """A function to call with how far one part has come. A part that begins again is not counted twice."""
    furthest = 0

    def reach(place: int) -> None:
        nonlocal furthest
        advance(max(0, place - furthest))
        furthest = max(furthest, place)

    return reach

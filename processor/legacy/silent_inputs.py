"""Which revision took an input that left no record, where the changelog does not say.

Release 0.2 did not record where its revision began, and a lost changelog takes that record with it.
"""

from collections.abc import Callable, Sequence

from processor.common.revisions import REVISIONS


def guessed_revision(
    candidates: Sequence[int], look_as_read_by: Callable[[int], object | None], is_planned_look: bool
) -> int:
    """Only a look or a configuration is taken without a record, and a planned look only before there was advice.

    Where a look's readings differ, the later revision would have refused what the earlier one ignored. With a
    configuration it is the other way round.
    """
    if is_planned_look:
        candidates = [each for each in candidates if not REVISIONS[each].gives_advice] or candidates
    newest = candidates[-1]
    for revision in candidates[:-1]:
        if look_as_read_by(revision) not in (None, look_as_read_by(newest)):
            return revision
    return newest

"""What to do about a notice. Each cause has one remedy, wherever it is shown."""

from typing import Final

from processor.engine.records import Notice
from processor.outcomes.causes import CauseKind, notice_cause, stall_in
from processor.outcomes.explanation import sentence

REMEDY_FOR_CAUSE: Final[dict[CauseKind, str]] = {
    "sample-ratio-mismatch": (
        "No result can be trusted while users go missing from one arm. Look for the fault in assignment or logging. "
        "If only the counts were wrong, send them again. Otherwise abandon the test and start a new one."
    ),
    "ramp-up": (
        "If only the counts were wrong, send them again. If the split did change, finish the test without results, "
        "which decides on the looks before the change. Or abandon it, and start a new one at the final split."
    ),
    "count-fell": (
        "Send each arm's totals since the start, with no user removed. If it was the earlier look that was too high, "
        "send the right totals as a correction, which forgets the looks so far."
    ),
    "counts-stood-still": (
        "Count a user only once their outcome is final, and send a look when there are new users. If it was the "
        "earlier look that was wrong, send the right totals as a correction."
    ),
    "other-kind-of-test": "Start it in a stream that holds its own kind. A new name makes a new stream.",
    "impossible-margin": "A plan cannot be changed. Abandon the test, and start a new one with a margin below 1.",
}
_REMEDY_FOR_CODE: Final = {
    "duplicate": "Nothing, unless it was meant to be new.",
    "held": "Nothing, if the start is on its way. Otherwise check the id and the stream's name.",
    "conflict": (
        "The first event is the one that counts. If its result was wrong, send a correction. To run a test again, "
        "start it under a new id, with new users."
    ),
    "resumed": "Nothing.",
    "invalid": "Correct what the message names, and send the event again.",
    "malformed": "Fix the program that sent it, and send the event again.",
    "exhausted": "This stream can start no more tests. Agree on a new one with those who run the service.",
    "too-large": "Send less, or end old tests first.",
    "set-aside": "An operator skipped this event. Send it again once the workers are upgraded.",
}


def remedy_for_stall(message: str) -> str:
    remedy = stall_in(message).remedy or "see its connector's log"
    return sentence(remedy[0].upper() + remedy[1:])


def remedy_for(notice: Notice) -> str:
    if notice.code == "stalled":
        return remedy_for_stall(notice.message)
    by_cause = REMEDY_FOR_CAUSE.get(notice_cause(notice.message).kind)
    return by_cause or _REMEDY_FOR_CODE.get(notice.code, "See the message.")


def problem_in(notice: Notice) -> str:
    """Its message, without a remedy that `remedy_for` gives too."""
    if notice.code == "stalled":
        return stall_in(notice.message).cause or ""
    cause = notice_cause(notice.message)
    return notice.message.rpartition(";")[0] if cause.kind in REMEDY_FOR_CAUSE else notice.message

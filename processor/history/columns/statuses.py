"""The words that say whether a test has started or ended."""

from typing import Final

from processor.history.columns.spelling import plain

STATUSES: Final = {
    "running": """running live active in_progress ongoing started launched open collecting collecting_data paused
        ramping""",
    "cancelled": "abandoned aborted cancelled canceled invalid invalidated discarded",
    "not started": "draft planned scheduled not_started setup backlog idea queued",
    "ended": "stopped complete completed finished ended done concluded closed archived decided shipped won lost",
}
_STATE_OF: Final = {plain(word): state for state, words in STATUSES.items() for word in words.split()}


def state_of(cell: str) -> str | None:
    return _STATE_OF.get(plain(cell))

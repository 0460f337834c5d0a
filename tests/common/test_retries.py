import pytest

from processor.common import retries
from processor.common.errors import FdrstreamError, Unavailable
from processor.common.retries import Busy, retry


@pytest.fixture
def slept(monkeypatch):
    slept = []
    monkeypatch.setattr(retries.time, "sleep", slept.append)
    monkeypatch.setattr(retries.time, "monotonic", lambda: sum(slept))
    return slept


def failing(*errors):
    left = list(errors)

    def work():
        if left:
            raise left.pop(0)
        return "done"

    return work


def test_it_waits_at_least_as_long_as_it_is_asked_to(slept):
    assert retry(failing(Unavailable(), Busy("later", seconds=9), Busy("now", seconds=0)), waits=[1, 2, 3]) == "done"
    assert slept == [1, 9, 3]


@pytest.mark.parametrize("limit", [{"waits": [1, 1]}, {"waits": [1] * 9, "seconds": 2}])
def test_the_last_error_is_raised_once_the_waits_or_the_time_run_out(slept, limit):
    with pytest.raises(Unavailable, match="2"):
        retry(failing(*map(Unavailable, range(9))), **limit)


def test_a_mistake_is_not_tried_again(slept):
    with pytest.raises(FdrstreamError):
        retry(failing(FdrstreamError()), waits=[1])
    assert slept == []

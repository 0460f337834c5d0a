"""How often the gateway asks for the topics' ids, with a beat each second."""

from types import SimpleNamespace

import pytest

from processor.gateway import lag_monitor

PLACE = ("decisions", 0)
HOUR = 3600


def seconds_of_asking(monkeypatch, end_at, seconds):
    """`end_at` gives None for a look that fails."""
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(lag_monitor, "time", SimpleNamespace(monotonic=lambda: clock.now))
    asked = []
    watch = lag_monitor.TopicIdCache(ask=lambda: {"decisions": "id"}, on_answer=lambda ids: asked.append(clock.now))
    for second in range(seconds):
        clock.now = second
        assert watch.ids() == {"decisions": "id"}
        if (end := end_at(second)) is not None:
            watch.note_ends({PLACE: end})
    return asked


def test_the_waits_double_up_to_five_minutes(monkeypatch):
    asked = seconds_of_asking(monkeypatch, end_at=lambda second: second, seconds=1200)
    assert asked == [0, 1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 812, 1112]


@pytest.mark.parametrize("odd_end", [None, 0], ids=["missing", "shorter"])
def test_it_asks_at_once_after_an_odd_look(monkeypatch, odd_end):
    asked = seconds_of_asking(monkeypatch, end_at=lambda second: odd_end if second == HOUR else 7, seconds=HOUR + 6)
    assert [second - HOUR for second in asked if second >= HOUR] == [1, 2, 3, 5]

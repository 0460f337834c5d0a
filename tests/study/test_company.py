"""The demo's company runs under every rule."""

import pytest

from processor.engine.events import Configuration
from processor.procedures.catalogue import CATALOGUE
from processor.study import company
from processor.wire.event_codec import encode_event
from tests.support.engine import decisions, notices, play


@pytest.mark.parametrize("name", CATALOGUE)
def test_no_event_is_refused_and_something_that_helps_ships(name, monkeypatch):
    monkeypatch.setattr(company, "_TESTS", 100)
    params = {"burn_in": 10} if name == "sast" else {}
    simulated = company.simulate_company(Configuration(name, params=params), seed=1)
    records = play(map(encode_event, simulated.events))
    assert {notice.code for notice in notices(records)} <= {"pending"}
    assert simulated.shipped_by(decisions(records))["helps"] > 0

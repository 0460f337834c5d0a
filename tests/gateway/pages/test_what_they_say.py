"""What the pages say, for every state of an experiment."""

import random
from statistics import NormalDist

import pytest

from processor.api.standing import Standing
from processor.cluster.connection import Connection
from processor.engine.core import Engine
from processor.engine.state import Row
from processor.gateway.model.dossier import Dossier
from processor.gateway.model.streams import StreamTotals
from processor.gateway.pages.attention import overdue_after
from processor.gateway.pages.effects import panels_of
from processor.gateway.pages.lookalikes import lookalikes
from processor.gateway.pages.programme import Summary
from processor.gateway.pages.provenance import promise_of, replay_command
from processor.gateway.pages.verdict import verdict_of
from processor.store import unpack
from processor.times import DAY
from processor.wire.events import decode_event
from processor.wording.figures import figure, side_by_side
from processor.wording.names import Names
from tests.support.engine import abandon, as_bytes, configure, decisions, finish, levels, play, start
from tests.support.plans import GREEN_HELD_BACK, GUARDED, ONE_GOAL, WITH_LOOKS, experiment, look, three_arms, two_arms


def dossier_after(script, with_changelog=True):
    engine = Engine()
    records = [record for event in script for record in engine.handle(decode_event(as_bytes(event)))]
    (level,) = levels(records)
    standing = Standing("s", "a", level=level, decision=next(iter(decisions(records)), None))
    row = unpack(engine.take_changes()[b"s\xffrow/a"], Row)
    return Dossier(standing, entries=[], row=row if with_changelog else None)


NAMED = GUARDED | {"labels": {"variant.blue": "Big button"}}


@pytest.mark.parametrize(
    ("script", "headline", "detail"),
    [
        (experiment(NAMED, GREEN_HELD_BACK), "Ship Big button.", "Do not ship green"),
        (experiment(ONE_GOAL, two_arms(2240, 2000)), "No evidence that it helps.", "it needed 0.00134 or less"),
        (experiment(ONE_GOAL | {"backfill": True}, two_arms(2000, 2400)), "In this past test", "do not act"),
        ([start("a"), finish("a", 1e-9, effect=-3)], "A discovery", "does not say whether the change is good"),
        ([start("a"), abandon("a", reason="a bug")], "Abandoned", "a bug"),
        ([start("a", **GUARDED)], "a p-value of 0.00134 or less", "2 ways to win, so one of them must reach 0.00067"),
        ([start("a", **WITH_LOOKS)], "Still running", "interim looks"),
        ([start("a", **WITH_LOOKS), finish("a")], "No evidence", "no look was usable"),
        ([configure("e-lond", params={"gamma": [0.5]}), start("a")], "an e-value of 40 or more", ""),
        ([configure("ledger-top-up"), start("a")], "0.000336 or less is enough", "That is its floor"),
        ([configure("ledger-top-up"), start("a"), finish("a", 0.001)], "A discovery", "from a floor of 0.000336"),
        ([configure("online-bh"), start("a")], "Its level is fixed when the test is decided", ""),
    ],
)
def test_the_verdict(script, headline, detail):
    verdict = verdict_of(dossier_after(script))
    assert headline in verdict.headline and detail in " ".join(verdict.details)


def test_intervals_are_at_the_levels_by_which_each_metric_is_judged():
    dossier = dossier_after(experiment(GUARDED, GREEN_HELD_BACK))
    decision = dossier.standing.decision
    errors = {(each.metric, each.variant): each.standard_error for each in decision.comparisons}
    for panel, tail in zip(panels_of(dossier), (decision.level / 2, 0.05), strict=True):
        for each in panel.effects:
            margin = NormalDist().inv_cdf(1 - tail) * errors[panel.metric, each.variant]
            assert (each.interval.low, each.interval.high) == pytest.approx((each.size - margin, each.size + margin))


@pytest.mark.parametrize("sequential", [{}, {"sequential": {"expected_count": 40, "min_count": 2}}])
def test_an_interval_clears_zero_only_where_the_decisions_test_did(sequential):
    drawn = random.Random(1)
    cleared = set()
    for _ in range(400):
        count = drawn.choice((6, 20, 60))  # So few that the test is far stricter than the normal margin.
        results = three_arms(count, **{name: drawn.choices(range(count + 1), k=3) for name in ("purchase", "refund")})
        end = look("a", results) if sequential else finish("a", results=results)
        dossier = dossier_after([start("a", **GUARDED, **sequential), end])
        for panel in panels_of(dossier):
            for each in (each for each in panel.effects if each.interval):
                worst, best = sorted(panel.good_sign * bound for bound in (each.interval.low, each.interval.high))
                if panel.role == "goal" and worst > 0:
                    assert 2 * each.p_value <= dossier.standing.level.level
                    cleared.add("gain")
                if best < 0:
                    assert each.reading == "worse"
                    cleared.add("harm")
    assert cleared == {"gain", "harm"}


def test_without_the_changelog_only_the_decisions_own_interval_is_shown():
    dossier = dossier_after(experiment(GUARDED, GREEN_HELD_BACK), with_changelog=False)
    purchase, refund = panels_of(dossier)
    assert (purchase.good_sign, refund.good_sign) == (1, -1)
    intervals = [each.interval for each in (*purchase.effects, *refund.effects)]
    assert intervals == [dossier.standing.decision.interval, None, None, None]


def totals_after(script):
    totals = StreamTotals.new("s")
    for level in levels(play(script)):
        totals.add_level(level, started=0)
    return totals


def test_a_parameter_that_weakens_the_guarantee_shows():
    plain, retesting = (
        promise_of(totals_after([configure("lond", params=params), start(1)])) for params in ({}, {"retest_after": 5})
    )
    assert plain.guarantee.startswith("FDR") and retesting.guarantee.startswith("mFDR")
    assert retesting.in_words.startswith("The mean number")


def test_the_trend():
    idle = [start(number) for number in range(100)]
    wins = [finish(number, 0) for number in range(100)]
    assert Summary(totals_after(idle), running=0).trend == "falling"
    assert Summary(totals_after([*idle, *wins, start("next")]), running=0).trend == "rising"
    even = configure("alpha-spending", params={"gamma": [0.01] * 100})
    assert Summary(totals_after([even, *idle]), running=0).trend == "steady"


def test_a_test_is_overdue_at_about_twice_the_usual_time():
    totals = StreamTotals.new("s")
    assert overdue_after(totals) == 90 * DAY
    for days in [14] * 19 + [400]:
        totals.add_duration(days * DAY)
    assert 28 * DAY <= overdue_after(totals) <= 34 * DAY


def test_names_that_nearly_match():
    slips = ("Checkout", "check-out", "checkout ", "chekout", "checkuot", "checkouts", "chackout")
    assert all(lookalikes(("checkout", each)) == [("checkout", each)] for each in slips)
    assert (
        lookalikes(("checkout-eu", "checkout-us", "team-1", "team-2", "v1-11", "v11-1", "web", "wet", "!", "?")) == []
    )


def test_numbers_and_names_are_never_ambiguous():
    assert side_by_side(0.0013401, 0.00134) == ("0.0013401", "0.00134")
    assert [figure(each) for each in (4.863e-5, 1e-9, -1234.5, 0)] == ["0.0000486", "1e−09", "−1,230", "0"]
    assert Names({"variant.a": "New", "variant.b": "New"}).variant("b") == "New (b)"


def test_the_command_holds_no_secret():
    login = {"security_protocol": "SASL_SSL", "sasl_username": "gateway", "sasl_password": "hunter2"}
    connection = Connection("kafka:9092", "prod", schema_registry="https://me:hunter2@registry:8081", **login)
    assert replay_command(connection, "-it's") == (
        "fdrstream audit --brokers kafka:9092 --namespace=prod --security-protocol SASL_SSL --sasl-mechanism "
        "SCRAM-SHA-512 --schema-registry https://registry:8081 '--stream=-it'\"'\"'s'"
    )

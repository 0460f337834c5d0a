"""How near the expected lift comes to the truth."""

import numpy as np

from benchmarks.report import heading, row
from processor.engine.core import Engine
from processor.engine.records import Progress
from processor.impact.lift_totals import add_up
from processor.impact.measurements import lifts_for_priors, measure_best
from processor.impact.prior import prior_of_tests
from processor.inference.advice import CONTINUE, FUTILE, HARMFUL
from processor.wire.event_codec import decode_event
from tests.support.engine import as_bytes, finish, start
from tests.support.plans import ONE_GOAL, look, rate
from tests.support.recorded import states_after
from tests.support.true_lifts import BASELINE, EFFECTS, LOOKS, accuracy, accuracy_of

RUNS = 1000
RUNS_THROUGH_THE_ENGINE = 100
ARMS = ("control", "blue", "green")


def cells(found):
    return (
        f"{found.wins:.0f}",
        f"{found.measured_bias:+.0%}",
        f"{found.expected_bias:+.1%}",
        f"{found.typical_error:.0%}",
        f"{found.coverage:.0%}",
    )


def owners_script(random, truth):
    """Each test has two variants. Its owner drops one when told to, and stops when told to."""
    engine, script = Engine(), []

    def send(event):
        script.append(event)
        return engine.handle(decode_event(as_bytes(event)))

    for number, lifts in enumerate(truth):
        in_a_look = round(500 * 16 ** random.random())
        rates = BASELINE * (1 + np.array([0, *lifts]))
        conversions = random.binomial(in_a_look, rates, (LOOKS, len(ARMS))).cumsum(axis=0).tolist()
        send(start(number, variants=ARMS[1:], sequential={"max_count": LOOKS * in_a_look}, **ONE_GOAL))
        dropped = set()
        for place, counts in enumerate(conversions, 1):
            rows = [
                rate(arm, each, place * in_a_look) for arm, each in zip(ARMS, counts, strict=True) if arm not in dropped
            ]
            progress = next(each for each in send(look(number, rows)) if isinstance(each, Progress))
            dropped |= {name for name, state in progress.variants.items() if state in (HARMFUL, FUTILE)}
            if progress.outcome or progress.advice != CONTINUE:
                break
        if not progress.outcome:
            send(finish(number))
    return script


def through_the_engine(random, effects, tests):
    truth = EFFECTS[effects](random, 2 * tests).reshape(tests, 2)
    states = states_after(owners_script(random, truth))
    prior = prior_of_tests(lifts_for_priors(state).get("purchase", []) for state in states)
    winners = [state for state in states if state.decision.winner]
    lifts = [measure_best(state).lift for state in winners]
    true_total = sum(truth[int(each.experiment_id), ARMS.index(each.decision.winner) - 1] for each in winners)
    return len(winners), true_total, *add_up(lifts, prior.expectations(lifts))


def impact(broker, runs):
    figures = ("wins", "measured: bias", "expected: bias", "median error", "interval holds")
    heading("The sum of the winners' lifts", "tests", "true lifts", "size", *figures)
    for tests in (50, 200, 1000):
        for effects in EFFECTS:
            for size, stops_early in (("fixed", False), ("stops early", True)):
                row(f"{tests:,}", effects, size, *cells(accuracy(effects, tests, stops_early, runs=RUNS)))
    heading("The same through the engine, with two variants", "tests", "true lifts", *figures)
    for effects in EFFECTS:
        random = np.random.default_rng(1)
        found = [through_the_engine(random, effects, tests=500) for _ in range(RUNS_THROUGH_THE_ENGINE)]
        row("500", effects, *cells(accuracy_of(found)))

"""Streams of experiments whose truth is known, and whether what they ship helps."""

from statistics import NormalDist

import numpy as np

from processor.engine.core import Engine
from processor.engine.events import Event, Look
from processor.engine.records import Decision
from processor.history.order.interleave import interleave
from processor.inference.plan import Sequential
from processor.inference.results import Result
from processor.procedures.inputs import Design, Evidence

USERS, BASE = 20_000, 0.1
ERROR = (2 * BASE * (1 - BASE) / USERS) ** 0.5
TESTS, IN_FLIGHT = 1500, 50


def simulate(random, wins, harms, variants, metrics):
    """Each experiment's true effects by variant and metric, and its conversions with the control's first."""
    kinds = random.choice([1, -1, 0], (TESTS, variants, 1), p=[wins, harms, 1 - wins - harms])
    moved = random.random((TESTS, variants, metrics)) < 0.5
    moved[:, :, 0] = True
    effects = kinds * moved * np.abs(random.normal(3.5, 1, moved.shape)) * ERROR
    rates = BASE + np.concatenate([np.zeros((TESTS, 1, metrics)), effects], axis=1)
    return effects, random.binomial(USERS, rates)


def run(starts_and_ends):
    engine = Engine()
    for place, finishing in interleave([place + IN_FLIGHT for place in range(len(starts_and_ends))]):
        for record in engine.handle(Event("s", str(place), starts_and_ends[place][finishing])):
            if isinstance(record, Decision) and record.outcome == "discovery":
                yield place, record


def shipped_with_plans(effects, conversions):
    """Whether each shipped variant helps."""
    variants = tuple(map(str, range(effects.shape[1])))
    design = Design(goals={str(metric): "increase" for metric in range(effects.shape[2])}, variants=variants)
    tables = [
        [
            Result(arm, str(metric), count=USERS, conversions=each)
            for arm, row in zip(("control", *variants), table, strict=True)
            for metric, each in enumerate(row)
        ]
        for table in conversions.tolist()
    ]
    found = run([(design, Evidence(results=table)) for table in tables])
    return [effects[place, int(decision.winner)].max() > 0 for place, decision in found]


def shipped_with_bare_p_values(effects, conversions, check_sign):
    """Each variant and metric is a test of its own, and a variant ships on any of them."""
    z = (conversions[:, 1:] - conversions[:, :1]) / USERS / ERROR
    cells = list(np.ndindex(z.shape))
    found = run([(Design(), Evidence(2 * NormalDist().cdf(-abs(z[cell])))) for cell in cells])
    shipped = {cells[place][:2] for place, _ in found if z[cells[place]] > 0 or not check_sign}
    return [effects[variant].max() > 0 for variant in shipped]


def bad_share_of_winners(random, variants, has_margin=True, max_count=None):
    """In one stream where many variants help the goal, and are worse on a guardrail by its margin or a little more.

    The margin is too small for the check for harm to see. The other variants are better on the guardrail.
    It gives the share of winners that are such variants or do nothing, and the number of winners.
    """
    refunds, margin, names = 0.01, 0.001, tuple(map(str, range(variants)))
    kinds = random.choice(["good", "costly", "idle"], (TESTS // 3, variants), p=[0.1, 0.4, 0.5])
    design = Design(
        goals={"purchase": "increase"},
        guardrails={"refund": "decrease"},
        variants=names,
        margins={"refund": margin} if has_margin else None,
        sequential=max_count and Sequential(max_count=max_count),
    )
    engine, winners = Engine(), []
    for place, finishing in interleave([place + IN_FLIGHT for place in range(len(kinds))]):
        own = kinds[place]
        bodies = [design]
        if finishing:
            rates = {
                "purchase": BASE + 4.5 * ERROR * np.append(0, own != "idle"),
                "refund": refunds + np.append(0, np.where(own == "costly", margin * random.choice([1, 1.1]), -0.004)),
            }
            steps = 5 if max_count else 1
            totals = {
                name: random.binomial(USERS // steps, each, (steps, 1 + variants)).cumsum(axis=0)
                for name, each in rates.items()
            }
            tables = [
                [
                    Result(arm, name, count=USERS * (step + 1) // steps, conversions=int(each[step, column]))
                    for name, each in totals.items()
                    for column, arm in enumerate(("control", *names))
                ]
                for step in range(steps)
            ]
            bodies = [*(Look(results=table) for table in tables[:-1]), Evidence(results=tables[-1])]
        records = (record for body in bodies for record in engine.handle(Event("s", str(place), body)))
        winners += [own[int(each.winner)] for each in records if isinstance(each, Decision) and each.winner]
    return np.mean([kind != "good" for kind in winners] or [0]), len(winners)

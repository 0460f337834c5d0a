"""Streams of experiments whose truth is known, and whether what they ship helps."""

from statistics import NormalDist

import numpy as np

from processor.engine.core import Engine
from processor.engine.events import Event
from processor.engine.records import Decision
from processor.history.order.interleave import interleave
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

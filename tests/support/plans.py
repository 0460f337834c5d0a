"""Planned experiments as events, and worked examples with their values."""

import random

from processor.history.order.interleave import interleave
from processor.procedures.catalogue import CATALOGUE
from tests.support.engine import abandon, configure, finish, start

ONE_GOAL = {"goals": {"purchase": "increase"}}
GUARDED = ONE_GOAL | {"variants": ["blue", "green"], "guardrails": {"refund": "decrease"}}
EVEN_TRAFFIC = {"control": 1, "blue": 1, "green": 1}
WITH_LOOKS = ONE_GOAL | {"sequential": {"expected_count": 20_000}}


def rate(variant, conversions, count=20_000, metric=None):
    return {"variant": variant, "count": count, "conversions": conversions} | ({"metric": metric} if metric else {})


def two_arms(control, treatment, counts=(20_000, 20_000)):
    return [rate("control", control, counts[0]), rate("treatment", treatment, counts[1])]


def three_arms(count=20_000, **conversions):
    """Each metric's conversions for control, blue and green. A shorter list drops green."""
    return [
        rate(arm, each, count, metric)
        for metric, values in conversions.items()
        for arm, each in zip(("control", "blue", "green"), values, strict=False)
    ]


def look(experiment_id, results, stream="s", **fields):
    named = {"type": "experiment-observed", "stream": stream, "experiment_id": experiment_id}
    return named | {"results": results} | fields


def rate_look(experiment_id, control, treatment, stream="s", **fields):
    """A look without a plan. Each arm is its conversions and its count."""

    def arm(conversions, count):
        share = conversions / count
        return {"count": count, "mean": share, "variance": share * (1 - share) * count / (count - 1)}

    named = {"type": "experiment-observed", "stream": stream, "experiment_id": experiment_id}
    return named | {"control": arm(*control), "treatment": arm(*treatment)} | fields


def experiment(plan, results, name="a", stream="s"):
    return [start(name, stream, **plan), finish(name, stream=stream, results=results)]


GREEN_HELD_BACK = three_arms(purchase=(2000, 2230, 2400), refund=(200, 210, 260))
# Blue is the stronger, and harms the guardrail. Only the p-values tell it from green.
SAME_ROUNDED_EFFECT = [
    {"variant": "blue", "metric": "purchase", "effect": 0.01, "two_sided_p_value": 0.00001},
    {"variant": "blue", "metric": "refund", "effect": 0.004, "two_sided_p_value": 0.001},
    {"variant": "green", "metric": "purchase", "effect": 0.01, "two_sided_p_value": 0.0002},
    {"variant": "green", "metric": "refund", "effect": 0.001, "two_sided_p_value": 0.6},
]
_LATENCIES = [
    {"variant": "control", "count": 4000, "mean": 310, "variance": 14_400},
    {"variant": "treatment", "count": 1000, "mean": 296, "variance": 12_100},
]
_ESTIMATE = {"variant": "treatment", "effect": 0.012}

# Events for one experiment, its p-value and its winner under the default rule. The values were worked out apart from
# this code, from the formulas in docs/theory.md.
WORKED = {
    "a gain": (experiment(ONE_GOAL, two_arms(2000, 2240)), 4.863124058e-5, "treatment"),
    "a loss": (experiment(ONE_GOAL, two_arms(2240, 2000)), 0.9999513688, None),
    "a small control": (experiment(ONE_GOAL, two_arms(0, 95, (500, 9500))), 0.01254936267, None),
    "means": (experiment({"goals": {"latency": "decrease"}}, _LATENCIES), 4.186230749e-4, "treatment"),
    "a standard error": (experiment(ONE_GOAL, [_ESTIMATE | {"standard_error": 0.004}]), 1.349898032e-3, None),
    "a p-value": (experiment(ONE_GOAL, [_ESTIMATE | {"two_sided_p_value": 0.002}]), 0.001, "treatment"),
    "a guardrail": (experiment(GUARDED | {"traffic": EVEN_TRAFFIC}, GREEN_HELD_BACK), 1.848425946e-4, "blue"),
    "a planned look": ([start("a", **WITH_LOOKS), look("a", two_arms(2000, 2300))], 3.345194677e-5, "treatment"),
    "a look with no plan": (
        [start("a", sequential={"effect_scale": 0.002}), rate_look("a", (0, 500), (95, 9500)), finish("a")],
        0.7193273875,
        None,
    ),
}


def worked_events(name):
    """In a stream of its own, so that it gets the first level."""
    return [event | {"stream": name} for event in WORKED[name][0]]


def planned_script(name, seed, tests=30, params=None):
    """Overlapping planned experiments, as rich as the rule takes."""
    rule, chance, stream = CATALOGUE[name], random.Random(seed), f"planned {name}"
    simple = any(parameter.name == "tau" and parameter.default < 1 for parameter in rule.parameters)
    longest = 0 if rule.overlap == "refused" else 5
    script = [configure(name, 0.1, params, stream)]
    for place, finishing in interleave([n + chance.randint(0, longest) for n in range(tests)]):
        purchases = [
            2000 + chance.choice((0, 0, 150, 400, -200)) * bool(arm) + chance.randint(-40, 40) for arm in range(3)
        ]
        refunds = (200, chance.choice((190, 210, 300)), chance.choice((190, 210, 300)))
        if not finishing:
            plan = ONE_GOAL if simple else GUARDED
            script.append(start(place, stream, batch=place // 5, batch_size=5, backfill=place < 3, **plan))
        elif chance.random() < 0.08:
            script.append(abandon(place, stream))
        else:
            results = two_arms(*purchases[:2]) if simple else three_arms(purchase=purchases, refund=refunds)
            script.append(finish(place, stream=stream, results=results))
    return script


PLAN_RULES = [name for name, rule in CATALOGUE.items() if rule.finish_needs == (("p_value",),)]

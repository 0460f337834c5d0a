"""Margins and sums as events, and worked examples with their values."""

import numpy as np

from tests.support.plans import ONE_GOAL, experiment, two_arms
from tests.support.stopping import counts

DO_NO_HARM = ONE_GOAL | {"margins": {"purchase": 0.005}}
REVENUE = {"goals": {"revenue": "increase"}}


def guarded_by(margin, **plan):
    return ONE_GOAL | {"guardrails": {"refund": "decrease"}, "margins": {"refund": margin}} | plan


def arms(**columns):
    """Each column has the control's value and the treatment's."""
    columns["variant"] = ("control", "treatment")
    return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]


def sums_of(values, others=None, role=None):
    """What a query gives, from each user's value. `role` says what `others` are: denominator or covariate."""
    row = {"count": len(values), "sum": float(np.sum(values)), "sum_squares": float(np.dot(values, values))}
    if role:
        row[f"{role}_sum"], row[f"{role}_sum_squares"] = float(np.sum(others)), float(np.dot(others, others))
        row["sum_products"] = float(np.dot(values, others))
    return row


_SUMS = {"count": (10_000, 10_000), "sum": (50_000, 59_000), "sum_squares": (4_250_000, 4_900_000)}
PLAIN_SUMS = arms(**_SUMS)
RATIO_SUMS = arms(
    **_SUMS, denominator_sum=(1200, 1250), denominator_sum_squares=(1700, 1780), sum_products=(72_000, 81_000)
)
CUPED_SUMS = arms(
    **_SUMS,
    covariate_sum=(48_000, 49_000),
    covariate_sum_squares=(4_000_000, 4_100_000),
    sum_products=(2_600_000, 2_800_000),
)
MORE_REFUNDS = counts(20_000, 2000, 2300, (28, 41))

# Events for one experiment, its p-value and its winner under the default rule. The values were worked out apart from
# this code, from the formulas in docs/theory.md.
WORKED_MARGINS = {
    "do no harm": (experiment(DO_NO_HARM, two_arms(10_000, 9990, (100_000, 100_000))), 1.300224083e-4, "treatment"),
    "do no harm to a mean": (
        experiment(
            {"goals": {"latency": "decrease"}, "margins": {"latency": 10}},
            arms(count=(4000, 4000), mean=(310, 311), variance=(14_400, 14_000)),
        ),
        3.719953115e-4,
        "treatment",
    ),
    "within a margin": (
        experiment(guarded_by(0.004), counts(20_000, 2000, 2300, (200, 205))),
        1.154355143e-4,
        "treatment",
    ),
    "not shown safe": (experiment(guarded_by(0.001), MORE_REFUNDS), 0.2027906276, None),
    "sums": (experiment(REVENUE, PLAIN_SUMS), 1.049049262e-3, "treatment"),
    "a ratio": (experiment(REVENUE, RATIO_SUMS), 6.795132353e-6, "treatment"),
    "a covariate": (experiment(REVENUE, CUPED_SUMS), 1.706181562e-4, "treatment"),
}
# Each in a stream of its own, so that it gets the first level.
ALL_WORKED_MARGINS = [event | {"stream": name} for name, (events, *_) in WORKED_MARGINS.items() for event in events]

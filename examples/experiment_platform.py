"""An experiment platform starts a test with its plan, sizes it for the level that it gets, and sends the counts."""

import random

from fdrstream import Client, sample_size

# Stands in for your users. Green sells most, but many of its buyers want their money back.
TRUE_RATES = {
    "control": {"purchase": 0.100, "refund": 0.010},
    "blue": {"purchase": 0.113, "refund": 0.010},
    "green": {"purchase": 0.120, "refund": 0.014},
}


def run_ab_test(users_per_arm: int) -> list[dict]:
    chance = random.Random(1)
    results = []
    for variant, rates in TRUE_RATES.items():
        for metric, rate in rates.items():
            conversions = sum(chance.random() < rate for _ in range(users_per_arm))
            results.append({"variant": variant, "metric": metric, "count": users_per_arm, "conversions": conversions})
    return results


with Client() as client:  # FDRSTREAM_BROKERS, or 127.0.0.1:9092.
    started = client.start(
        "checkout",
        "express-pay",
        variants=["blue", "green"],
        goals={"purchase": "increase"},
        guardrails={"refund": "decrease"},
        traffic={"control": 1, "blue": 1, "green": 1},
        labels={"team": "payments"},
    )
    users = sample_size(started.level, effect=0.01, baseline_rate=0.10, variants=2, guardrails=1)
    print(f"level {started.level:.5f}, so {users:,} users in each arm")

    answer = client.finish("checkout", "express-pay", results=run_ab_test(users))
    print(f"ship {answer.winner}" if answer.winner else "ship nothing")
    if answer.reason:
        print(answer.reason)

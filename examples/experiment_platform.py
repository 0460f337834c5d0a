"""An experiment platform starts a test, sizes it for the level that it gets, and finishes it."""

import random
from math import erfc, sqrt

from processor import Client, sample_size

BASE_RATE, SMALLEST_LIFT = 0.10, 0.01


def run_ab_test(users_per_arm: int) -> tuple[float, float]:
    """Stands in for your traffic, and returns the lift and its two-sided p-value."""
    chance = random.Random(1)
    control, treatment = (sum(chance.random() < rate for _ in range(users_per_arm)) for rate in (0.10, 0.115))
    pooled, lift = (control + treatment) / (2 * users_per_arm), (treatment - control) / users_per_arm
    return lift, erfc(abs(lift) / sqrt(4 * pooled * (1 - pooled) / users_per_arm))


with Client() as client:  # FDRSTREAM_BROKERS, or 127.0.0.1:9092.
    level = client.start("checkout", "express-pay", labels={"team": "payments"}).level
    users = sample_size(level, SMALLEST_LIFT, sqrt(BASE_RATE * (1 - BASE_RATE)))
    print(f"level {level:.5f}, so {users:,} users in each arm")
    lift, p_value = run_ab_test(users)
    print(client.finish("checkout", "express-pay", p_value, effect=lift).outcome)

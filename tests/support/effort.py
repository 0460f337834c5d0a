"""How many of its draws a simulation makes. Tolerances follow the draws."""

import os

_DIVISORS = {"quick": 10, "usual": 3, "thorough": 1}
EFFORT = os.environ.get("FDRSTREAM_TEST_EFFORT", "usual")


def draws(full, least=3):
    return max(full // _DIVISORS[EFFORT], min(full, least))

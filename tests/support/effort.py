"""`make quick` runs every simulation too, on a tenth of its draws. Tolerances follow the draws."""

import os

QUICK = bool(os.environ.get("FDRSTREAM_TEST_QUICK"))


def draws(full):
    return max(full // 10, 3) if QUICK else full

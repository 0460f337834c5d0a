"""`make fuzz`: extreme streams through every rule, and damaged bytes through the parsers. Any failure raises."""

import argparse
import random
from collections import Counter
from itertools import count

from benchmarks.report import heading, row
from processor.common.memory import collect_rarely
from processor.engine.core import Engine
from processor.procedures.catalogue import CATALOGUE
from tests.support.engine import gist
from tests.support.extremes import drive
from tests.support.mutations import answer_a_mutation


def extreme_streams(events, first_seed):
    seen = Counter()
    slowest = (0.0, "")
    for seed in count(first_seed):
        for name in CATALOGUE:
            seen["streams"] += 1
            for records, seconds in drive(name, seed, tests=(40, 40, 200, 2000)[seed % 4]):
                seen["events"] += 1
                seen.update(map(gist, records))
                slowest = max(slowest, (seconds, name))
        if seen["events"] >= events:
            break
    row(f"extreme events, in {seen['streams']:,} streams under {len(CATALOGUE)} rules", f"{seen['events']:,}")
    row("their levels, and their discoveries", f"{seen['level']:,} and {seen['discovery']:,}")
    row("seconds for the slowest", f"{slowest[0]:.2f}, under `{slowest[1]}`")


def damaged_inputs(events, seed):
    chance = random.Random(seed)
    engine = Engine()
    seen = Counter()
    for offset in range(events):
        seen.update(map(gist, answer_a_mutation(engine, chance, offset)))
    row("damaged inputs", f"{events:,}")
    row("of them `malformed`, and `invalid`", f"{seen['malformed']:,} and {seen['invalid']:,}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=1_000_000, help="of each kind")
    parser.add_argument("--seed", type=int, default=1000)
    arguments = parser.parse_args()
    collect_rarely()
    heading("Fuzzing", "what", "figure")
    extreme_streams(arguments.events, arguments.seed)
    damaged_inputs(arguments.events, arguments.seed)


if __name__ == "__main__":
    main()

"""`run` on a long table of counts, as a user would call it."""

import os
import random
import subprocess
import time
from datetime import date, timedelta

from benchmarks.report import heading, ratio, row, spread
from tests.support.deployment import COMMAND

SIZES = (10_000, 100_000)


def write_table(path, experiments):
    """Two arms for each experiment, over ten years. A fifth of the variants help."""
    drawn = random.Random(1)
    with path.open("w") as file:
        file.write("experiment,start,end,variant,metric,users,conversions\n")
        for number in range(experiments):
            began = date(2015, 1, 1) + timedelta(days=3650 * number // experiments)
            dates = f"{began},{began + timedelta(days=drawn.randrange(7, 29))}"
            for arm, rate in (("control", 0.1), ("new", 0.112 if drawn.random() < 0.2 else 0.1)):
                users = drawn.randrange(19_000, 21_000)
                conversions = round(drawn.gauss(users * rate, (users * rate * (1 - rate)) ** 0.5))
                file.write(f"test-{number},{dates},{arm},purchase,{users},{conversions}\n")


def measure(path, experiments):
    """Seconds, and the peak of memory in MB."""
    output = path.with_suffix(".out")
    began = time.perf_counter()
    with output.open("w") as file:
        process = subprocess.Popen([*COMMAND, "run", path, "--goal", "purchase=increase"], stdout=file)
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - began
    _, tests, _, abandoned, undecided = output.read_text().splitlines()[-1].split()
    assert (status, tests, abandoned, undecided) == (0, f"{experiments:,}", "0", "0"), "the output is wrong"
    return seconds, usage.ru_maxrss * 1024 / 1e6


def histories(broker, runs):
    heading("A long table of counts", "experiments", "seconds", "ratio", "peak, MB")
    paths = {size: broker.folder / f"counts-{size}.csv" for size in SIZES}
    for size, path in paths.items():
        write_table(path, size)
    results = [{size: measure(path, size) for size, path in paths.items()} for _ in range(runs)]
    smallest = [each[SIZES[0]][0] for each in results]
    for size in SIZES:
        seconds, peaks = zip(*(each[size] for each in results), strict=True)
        row(f"{size:,}", spread(seconds, 1), f"{ratio(seconds, smallest):.1f}×", spread(peaks))

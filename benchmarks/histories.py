"""`run` on a long table of counts, as a user would call it."""

import random
import subprocess
import sys
import time
from datetime import date, timedelta

from benchmarks.report import heading, ratio, row, spread
from tests.support.deployment import COMMAND

SIZES = (10_000, 100_000)
# Linux counts a parent's peak of memory as its child's too, so a small process stands between.
REPORT_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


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
    command = [*COMMAND, "run", path, "--goal", "purchase=increase"]
    began = time.perf_counter()
    with output.open("w") as file:
        subprocess.run([sys.executable, "-c", REPORT_PEAK, *command], stdout=file, check=True)
    seconds = time.perf_counter() - began
    summary, peak_kibibytes = output.read_text().splitlines()[-2:]
    _, tests, _, abandoned, undecided = summary.split()
    assert (tests, abandoned, undecided) == (f"{experiments:,}", "0", "0"), "the output is wrong"
    return seconds, int(peak_kibibytes) * 1024 / 1e6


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

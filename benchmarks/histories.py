"""`run` on a long table of counts and on a row for each user, as a user would call it."""

import gzip
import random
import shutil
import subprocess
import sys
import time
from datetime import date, timedelta

from pyarrow import csv, parquet

from benchmarks.report import heading, ratio, row, spread
from tests.support.deployment import COMMAND

SIZES = (10_000, 100_000)
USERS = 5_000_000
EXPERIMENTS_OF_USERS = 50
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


def write_users(path, users):
    """In no order. One in ten buys, and nearly every amount is another."""
    drawn = random.Random(1)
    with path.open("w") as file:
        file.write("user_id,experiment,variant,converted,revenue,revenue_before\n")
        for number in range(users):
            arm = f"test-{drawn.randrange(EXPERIMENTS_OF_USERS)},{drawn.choice(('control', 'new'))}"
            revenue = drawn.lognormvariate(3, 1) if drawn.random() < 0.1 else 0
            file.write(f"user-{number},{arm},{int(revenue > 0)},{revenue:.2f},{drawn.lognormvariate(3, 1):.2f}\n")


def measure(path, experiments, flags=("--goal", "purchase=increase")):
    """Seconds, and the peak of memory in MB."""
    output = path.with_suffix(".out")
    command = [*COMMAND, "run", path, *flags]
    began = time.perf_counter()
    with output.open("w") as file:
        subprocess.run(
            [sys.executable, "-c", REPORT_PEAK, *command], stdout=file, stderr=subprocess.DEVNULL, check=True
        )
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


def users(broker, runs):
    heading("A row for each user", "table", "seconds", "peak, MB")
    few, text, packed, columns = (
        broker.folder / name for name in ("few.csv", "users.csv", "users.csv.gz", "users.parquet")
    )
    write_users(few, USERS // 10)
    write_users(text, USERS)
    with text.open("rb") as source, gzip.open(packed, "wb", compresslevel=1) as target:
        shutil.copyfileobj(source, target)
    parquet.write_table(csv.read_csv(text), columns)
    rate = ["--rows=per-user", "--goal=converted=increase"]
    cuped = [*rate, "--goal=revenue=increase", "--column=revenue_covariate=revenue_before"]
    cases = {
        f"{USERS // 10:,} rows of CSV, a rate": (few, rate),
        f"{USERS:,} rows of CSV, a rate": (text, rate),
        "the same in gzip": (packed, rate),
        "the same in Parquet": (columns, rate),
        "the same in CSV, CUPED and a rate": (text, cuped),
    }
    for name, (path, flags) in cases.items():
        seconds, peaks = zip(*(measure(path, EXPERIMENTS_OF_USERS, flags) for _ in range(runs)), strict=True)
        row(name, spread(seconds, 1), spread(peaks))

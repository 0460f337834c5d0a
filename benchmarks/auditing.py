"""An audit beside the worker that made its log, and one that goes on from a checkpoint."""

from collections import defaultdict

from benchmarks import workload
from benchmarks.cold_commands import seconds_to_run
from benchmarks.company import TESTS, Company
from benchmarks.report import heading, ratio, row, spread
from benchmarks.stage import WORKER, staged

EVENTS = 1_000_000
LOOKS = 6  # For each test.


def p_values():
    return list(workload.events(EVENTS + EVENTS // 100, 16))


def looks():
    company = Company(TESTS)
    return company.starts() + [each for _ in range(LOOKS) for each in company.next_looks()]


def seconds_to_audit(deployment, *flags):
    return seconds_to_run("audit", *flags, environment=deployment.environment)


def audits(broker, runs):
    columns = ("the worker, s", "a whole audit, s", "the worker's time over that")
    columns += ("writing the first checkpoint, s", "from it, after 1% more, s", "a whole audit's time over that")
    heading("An audit", "log", *columns)
    for name, make in ((f"{EVENTS:,} events with p-values", p_values), (f"{TESTS:,} tests, {LOOKS} looks each", looks)):
        inputs = make()
        covered = len(inputs) * 100 // 101
        seconds = defaultdict(list)
        for _ in range(runs):
            with staged(broker, WORKER) as stage:
                checkpoint = ("--checkpoint", broker.folder / stage.deployment.connection.namespace)
                seconds["worker"].append(stage.cost_of(inputs[:covered]).seconds)
                seconds["whole"].append(seconds_to_audit(stage.deployment))
                seconds["first"].append(seconds_to_audit(stage.deployment, *checkpoint))
                stage.cost_of(inputs[covered:])
                seconds["next"].append(seconds_to_audit(stage.deployment, *checkpoint))
        worker, whole, first, later = seconds.values()
        gains = (f"{ratio(worker, whole):.2f}×", f"{ratio(whole, later):.1f}×")
        row(name, spread(worker, 1), spread(whole, 1), gains[0], spread(first, 1), spread(later, 1), gains[1])

"""How long the engine takes to refuse input past each limit, and over the costliest events that it accepts."""

from benchmarks.report import heading, row, spread
from tests.support.limits import COSTLY, REFUSED, run_under_the_cap


def limits(broker, runs):
    heading("Limits, under a cap of 1 GB", "the costliest single event", "seconds")
    refusals = [max(run_under_the_cap(name)[1] for name in REFUSED) for _ in range(runs)]
    row(f"the slowest refusal at any of {len(REFUSED)} limits", spread(refusals, 3))
    for name in COSTLY:
        row(name, spread([run_under_the_cap(name)[2] for _ in range(runs)], 2))

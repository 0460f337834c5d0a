"""A service that ships each winner. Stop it at any time: it goes on where it left off."""

from contextlib import suppress

from fdrstream import Client

with suppress(KeyboardInterrupt), Client() as client, client.decisions(group="shipper") as decisions:
    for decision in decisions:
        # A discovery without a plan has no winner: its p-value does not say which way the effect goes.
        # A crash can bring the last few again, so shipping the same winner twice must do no harm.
        if decision.winner and not decision.backfill:
            print(f"shipping {decision.winner!r} of {decision.experiment_id!r} in {decision.stream!r}", flush=True)

"""A service that ships each winner, and rolls back one that is withdrawn. It goes on where it was stopped."""

from contextlib import suppress

from fdrstream import Client, Correction


def ship(variant, record):
    print(f"shipping {variant!r} of {record.experiment_id!r} in {record.stream!r}", flush=True)


def roll_back(variant, record):
    print(f"rolling back {variant!r} of {record.experiment_id!r} in {record.stream!r}", flush=True)


# A crash can bring the last few records again, so shipping or rolling back twice must do no harm.
with (
    suppress(KeyboardInterrupt),
    Client() as client,
    client.decisions(group="shipper") as decisions,
    client.updates(group="shipper-corrections") as updates,
):
    while True:
        # A discovery without a plan has no winner: its p-value does not say which way the effect goes.
        while decision := decisions.poll(timeout=0):
            if decision.winner and not decision.backfill:
                # The two feeds keep no order between them, so its correction may have been handled already.
                standing = client.status(decision.stream, decision.experiment_id)
                if standing.winner == decision.winner:
                    ship(decision.winner, decision)
        while update := updates.poll(timeout=0):
            if isinstance(update, Correction) and update.winner != update.previous_winner and not update.backfill:
                if update.previous_winner:
                    roll_back(update.previous_winner, update)
                if update.winner:
                    ship(update.winner, update)

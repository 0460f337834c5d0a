"""A service that turns off each harmful variant, and ends a test that is advised to stop for harm."""

from contextlib import suppress

from fdrstream import Client, Progress, Refused

with suppress(KeyboardInterrupt), Client() as client, client.updates(group="safety") as updates:
    for update in updates:
        # A crash can bring the last few again, so turning a variant off twice must do no harm.
        if not isinstance(update, Progress) or update.backfill or update.outcome or not update.advice_changed:
            continue
        for variant, state in update.variants.items():
            if state == "harmful":
                print(f"turning off {variant!r} of {update.experiment_id!r} in {update.stream!r}", flush=True)
        if update.advice == "stop-harm":
            with suppress(Refused):  # Its owner may have ended it already.
                answer = client.finish(update.stream, update.experiment_id)
                print(f"finished {update.experiment_id!r}: {answer.outcome}", flush=True)

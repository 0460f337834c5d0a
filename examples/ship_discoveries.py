"""A service that acts on discoveries. Stop it at any time: it goes on where it left off."""

from contextlib import suppress

from processor import Client

with suppress(KeyboardInterrupt), Client() as client, client.decisions(group="shipper") as decisions:
    for decision in decisions:
        # A crash can bring the last few again, so shipping the same experiment twice must do no harm.
        if decision.outcome == "discovery":
            print(f"shipping {decision.experiment_id!r} in {decision.stream!r}", flush=True)

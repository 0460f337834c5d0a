from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from processor.cli.options import PORT, option
from processor.cli.output import progress_bar, say

if TYPE_CHECKING:
    from processor.embedded.kafka_process import Broker

data_option = option(
    "--data",
    type=click.Path(file_okay=False, path_type=Path),
    help="The embedded broker's folder. Default: the user's data folder.",
)


@contextmanager
def embedded_broker(port: int, data: Path | None) -> Iterator[Broker]:
    from platformdirs import user_data_path

    from processor.embedded.kafka_process import Broker

    folder = data or user_data_path("fdrstream") / "broker"
    with ExitStack() as stack:
        with progress_bar("Downloading Apache Kafka (45 MB, once)") as progress:
            broker = stack.enter_context(Broker(folder, port, progress=progress))
        yield broker


@click.command("broker")
@click.option("--port", type=PORT, default=9092)
@data_option
def command(port: int, data: Path | None) -> None:
    """Run the embedded Apache Kafka on loopback until it is stopped."""
    with suppress(KeyboardInterrupt), embedded_broker(port, data) as broker:
        say(f"Kafka is ready at {broker.address}, with its data in {broker.folder}")
        while True:
            broker.check()
            time.sleep(0.2)

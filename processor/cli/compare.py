from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from processor.cli.options import configurations, history_options, kafka_options, parameters, set_option
from processor.cli.output import print_table, progress_bar, say, write_csv
from processor.errors import FdrstreamError

if TYPE_CHECKING:
    from processor.cluster.connection import Connection
    from processor.engine.events import Event
    from processor.history.options import ReadOptions
    from processor.history.reader import History

_PLOTTED = ("ledger", "lord++", "saffron", "addis", "alpha-spending", "uncorrected", "bh")


def _from_kafka(connection: Connection, stream: str) -> list[Event]:
    from processor.cluster.admin import Cluster
    from processor.cluster.input_log import InputLog

    cluster = Cluster(connection)
    log = InputLog(cluster, cluster.wait_for(connection.topics.events), stream)
    return [each.event for each in log.whole()]


def _from_file(file: str, reading: ReadOptions) -> History | list[Event]:
    from processor.history.reader import History
    from processor.history.source import open_source

    with open_source(file, reading) as source:
        return source if isinstance(source, History) else [event for event, _ in source]


@click.command("compare")
@click.argument("file", required=False)
@click.option(
    "--procedure", "procedures", multiple=True, metavar="NAME", help="Default: every rule that the data allows."
)
@click.option("--alpha", type=float, default=0.05)
@set_option
@click.option(
    "--plot", is_flag=False, flag_value="compare.png", metavar="[PNG]", help="Draw levels and discoveries over time."
)
@click.option("--format", "form", type=click.Choice(["table", "csv"]), default="table")
@history_options
@kafka_options
def command(
    file: str | None,
    procedures: tuple[str, ...],
    alpha: float,
    settings: tuple[str, ...],
    plot: str | None,
    form: str,
    reading: ReadOptions,
    connection: Connection,
) -> None:
    """Count each rule's discoveries on one history.

    With no FILE, it reads the stream named by --stream from Kafka. Choosing a rule by its results on the same
    experiments voids its guarantee for them, so apply what you learn to a new stream.
    """
    from processor.procedures.catalogue import CATALOGUE
    from processor.study.comparison import compare
    from processor.study.offline import OFFLINE_BH

    if file is None and click.get_current_context().params["stream"] is None:
        raise FdrstreamError("give a FILE, or --stream NAME to read a stream from Kafka")
    every_rule = tuple(name for name, rule in CATALOGUE.items() if rule.overlap != "refused")
    chosen = configurations((*(procedures or every_rule), OFFLINE_BH), alpha, parameters(settings))
    source = _from_file(file, reading) if file else _from_kafka(connection, reading.stream)
    with progress_bar("Comparing") as progress:
        traces, skipped = compare(source, chosen, progress)
    if procedures and skipped:
        raise FdrstreamError(next(iter(skipped.values())))
    if not traces:
        raise FdrstreamError("there are no finished experiments to compare")
    header = ("stream", "procedure", "controls", "tests", "discoveries", "refused")
    controls = {name: ", ".join(rate.value for rate in rule.controls) for name, rule in CATALOGUE.items()}
    rows = [
        (
            each.stream,
            each.procedure,
            controls.get(each.procedure, "FDR, offline"),
            each.tests,
            len(each.discovered),
            each.refused,
        )
        for each in sorted(traces, key=lambda each: each.stream)
    ]
    if form == "csv":
        write_csv(header, rows)
    else:
        print_table(header, rows, text_columns=3)
    if skipped:
        say(f"not run, for lack of a field or past a limit: {', '.join(skipped)}")
    if plot:
        from processor.study.plots import plot_traces

        shown = traces if procedures else [each for each in traces if each.procedure in _PLOTTED] or traces
        say(f"wrote {plot_traces(shown, Path(plot))}")

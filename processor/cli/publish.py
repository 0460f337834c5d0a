from __future__ import annotations

import sys
from dataclasses import replace
from typing import TYPE_CHECKING

import click

from processor.cli.history_options import history_options, say_how_it_was_read
from processor.cli.options import kafka_options, procedure_options
from processor.cli.output import print_table, progress_bar, say, warn, write_csv
from processor.common.errors import FdrstreamError
from processor.common.memory import collect_rarely
from processor.common.text import counted

if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from processor.cli.receipt import Receipt
    from processor.cli.standings import Standings
    from processor.cluster.admin import Cluster
    from processor.cluster.connection import Connection
    from processor.cluster.sending import Sender
    from processor.cluster.worker_progress import WorkerProgress
    from processor.engine.events import Configuration
    from processor.history.file_input import Input
    from processor.history.read_options import ReadOptions

_NUMBERED_IDS = (
    "the file has no ids, so they come from its name and its rows' order, and another file of that name would clash "
    "with them; name a column with --column experiment_id=HEADER"
)


def _send(inputs: Iterable[Input], sender: Sender, receipt: Receipt | None, may_be_an_export: bool) -> bool:
    """Returns whether the file had an event that can be used."""
    from processor.engine.events import Unusable
    from processor.wire.headers import Header, headers_for, import_header
    from processor.wire.partitioner import partition_for

    has_usable = False
    mark: list[Header] = []
    try:
        for each in inputs:
            if may_be_an_export and not mark:
                mark = [import_header(each.data)]
            sender.send(each.event.stream, each.data, [*mark, *headers_for(each.event)])
            has_usable = has_usable or not isinstance(each.event.body, Unusable)
            if receipt:
                receipt.add(each, partition=partition_for(each.event.stream, sender.partitions))
    finally:
        sender.flush()
    return has_usable


def _say_unknown(error: Exception) -> None:
    say(f"cannot tell what becomes of the events: {error}")


def _listen(cluster: Cluster, partitions: int) -> WorkerProgress | None:
    """Sending needs no more than the right to write, and goes on without the rest."""
    from processor.cluster.worker_progress import WorkerProgress

    try:
        return WorkerProgress(cluster, partitions)
    except FdrstreamError as error:
        _say_unknown(error)
        return None


def _hear(answers: WorkerProgress, sender: Sender, receipt: Receipt) -> None:
    from processor.cluster.worker_progress import PATIENCE_SECONDS

    ends = {number: offsets[-1] + 1 for number, offsets in enumerate(sender.offsets) if offsets}
    try:
        with progress_bar("Waiting for the workers") as progress:
            reached = answers.wait_for(ends, progress)
        receipt.settle(sender.offsets, reached, notices=answers.notices())
    except FdrstreamError as error:
        return _say_unknown(error)
    if receipt.answered:
        for line in (receipt.totals(), *receipt.remarks()):
            say(line)
    if unanswered := sender.sent - receipt.answered:
        silence = f"no worker answered {counted(unanswered, 'event')} within {PATIENCE_SECONDS:.0f} s"
        if answers.sees_silent_inputs or receipt.count_audible(sender.offsets, reached):
            say(f"{silence}; Kafka keeps them until `fdrstream worker` runs, so publish again then to see the result")
        else:
            say(f"{silence}; a worker takes a configuration or a look in silence, so that may be all")
    return None


def _noting(inputs: Iterable[Input], standings: Standings) -> Iterator[Input]:
    for each in inputs:
        standings.add(each.event)
        yield each


def _show(standings: Standings, answers: WorkerProgress, form: str) -> None:
    from processor.cli.standings import COLUMNS, TEXT_COLUMNS

    try:
        standings.take(answers.answers())
        standings.take(answers.latest_updates(standings.await_updates))
    except FdrstreamError as error:
        warn(f"some verdicts or advice cannot be shown: {error}")
    if form == "csv":
        write_csv(COLUMNS, standings.rows())
    else:
        print_table(COLUMNS, standings.rows(), text_columns=TEXT_COLUMNS)


@click.command("publish")
@click.argument("file")
@click.option("--backfill", is_flag=True, help="Mark the experiments as past, so that nobody acts on them.")
@click.option("--strict", is_flag=True, help="Exit with 1 if any event is refused.")
@click.option("--no-wait", is_flag=True, help="Only send, and do not wait for the workers' answers.")
@click.option(
    "--format",
    "form",
    type=click.Choice(["table", "csv", "none"]),
    help="Print each test's verdict or advice. Default: table with --rows, and otherwise none.",
)
@procedure_options
@history_options
@kafka_options
def command(
    file: str,
    backfill: bool,
    strict: bool,
    no_wait: bool,
    form: str | None,
    configuration: Configuration | None,
    reading: ReadOptions,
    connection: Connection,
) -> None:
    """Send a file's events to Kafka, and say what became of them.

    FILE is a history (CSV, Excel, Parquet, JSON or Markdown), a file of events, or - for standard input. Sending a
    file again is safe.
    """
    from processor.cli.receipt import Receipt
    from processor.cli.standings import Standings
    from processor.cluster.admin import Cluster
    from processor.cluster.sending import Sender
    from processor.history.reader import History
    from processor.history.source import inputs_of, open_source

    if strict and no_wait:
        raise FdrstreamError("--strict needs the workers' answers, so leave out --no-wait")
    if form in ("table", "csv") and no_wait:
        raise FdrstreamError("--format needs the workers' answers, so leave out --no-wait")
    form = form or ("none" if reading.rows == "totals" else "table")
    collect_rarely()
    receipt = Receipt()
    standings = Standings()
    with open_source(file, replace(reading, backfill=backfill)) as source:
        inputs = inputs_of(source, configuration)
        inputs = inputs if form == "none" else _noting(inputs, standings)
        cluster = Cluster(connection)
        sender = Sender(cluster, keep_offsets=not no_wait)
        if isinstance(source, History) and not source.has_ids:
            warn(_NUMBERED_IDS)
        say_how_it_was_read(source)
        answers = None if no_wait else _listen(cluster, sender.partitions)
        has_usable = _send(
            inputs, sender, receipt if answers else None, may_be_an_export=not isinstance(source, History)
        )
    say(f"published {counted(sender.sent, 'event')} to {connection.topics.events}")
    if answers:
        _hear(answers, sender, receipt)
        if form != "none":
            _show(standings, answers, form)
    if strict and receipt.refused:
        sys.exit(1)
    if not has_usable:
        raise FdrstreamError("the file has no experiment, and no other event that can be used")

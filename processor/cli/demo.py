from __future__ import annotations

import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from processor.cli.audit import print_verdict
from processor.cli.broker import embedded_broker
from processor.cli.gateway import DEFAULT_PORT
from processor.cli.history_options import history_options, say_how_it_was_read
from processor.cli.options import PORT, procedure_options
from processor.cli.output import print_table, progress_bar, say
from processor.common.errors import FdrstreamError
from processor.common.text import counted

if TYPE_CHECKING:
    from processor.cluster.admin import Cluster
    from processor.engine.events import Configuration
    from processor.engine.records import Decision
    from processor.history.file_input import Input
    from processor.history.read_options import ReadOptions
    from processor.study.company import Company
    from processor.worker.supervisor import Supervisor

_PARTITIONS = 4
_SHOWN = 5


def _read_file(file: str, configuration: Configuration | None, reading: ReadOptions) -> list[Input]:
    from processor.engine.core import Engine
    from processor.engine.records import LevelAssigned
    from processor.history.source import inputs_of, open_source

    with open_source(file, reading) as source:
        inputs = list(inputs_of(source, configuration))
    say_how_it_was_read(source)
    engine = Engine()
    if not any(isinstance(record, LevelAssigned) for each in inputs for record in engine.handle(each.event)):
        raise FdrstreamError("the file starts no experiment; `fdrstream run` shows what became of each line")
    return inputs


def _stream_through(cluster: Cluster, workers: Supervisor, inputs: list[Input], check: Callable[[], None]) -> None:
    from processor.cluster.position import committed_positions
    from processor.cluster.sending import Sender
    from processor.wire.headers import headers_for

    sender = Sender(cluster)
    for each in inputs:
        sender.send(each.event.stream, each.data, headers_for(each.event))
    sender.flush()
    with progress_bar("Deciding") as progress:
        done = 0
        while done < len(inputs):
            time.sleep(0.2)
            workers.poll()
            check()
            workers.raise_if_stalled()
            if workers.children[0].ready:
                done = sum(each.offset for each in committed_positions(cluster, list(range(_PARTITIONS))).values())
                progress(done, len(inputs))


def _serve(stack: ExitStack, cluster: Cluster, port: int) -> str:
    from processor.cluster.admin import Cluster
    from processor.gateway.backend import GatewayOptions
    from processor.gateway.server import serving

    return stack.enter_context(serving(Cluster(cluster.connection), GatewayOptions(port=port))).address


def _read_decisions(cluster: Cluster) -> list[Decision]:
    from processor.cluster.offsets import partitions_of
    from processor.cluster.output_reader import OutputReader
    from processor.cluster.reading import read_all
    from processor.outcomes.corrected import StandingDecisions

    decisions = StandingDecisions()
    for topic in (cluster.topics.decisions, cluster.topics.updates):  # A user's file of events can have corrections.
        messages = read_all(cluster, partitions_of([topic], range(_PARTITIONS)))
        for record in OutputReader(cluster.connection).records_in(messages):
            decisions.take(record)
    return sorted(decisions, key=lambda each: (each.time or 0, each.stream, each.seq))


def _show_some(decisions: list[Decision]) -> None:
    """The last few with a small p-value, among which the rules differ."""
    close = [each for each in decisions if each.p_value is not None and each.p_value <= each.alpha] or decisions
    outcome = ("outcome", "winner") if any(each.comparisons for each in decisions) else ("outcome",)
    effect = ("effect",) if any(each.effect is not None for each in decisions) else ()
    columns = ("stream", "experiment_id", *outcome, *effect, "p_value", "level")
    rows = ([getattr(each, name) for name in columns] for each in close[-_SHOWN:])
    print(f"\n{min(_SHOWN, len(close))} of the {counted(len(decisions), 'decision')} read back from Kafka:\n")
    print_table(columns, rows, text_columns=2 + len(outcome))


def _show_discoveries(decisions: list[Decision]) -> None:
    """For a user's file, where nobody knows which effects are real."""
    tests = Counter(each.stream for each in decisions)
    ours = Counter(each.stream for each in decisions if each.outcome == "discovery")
    first_tests = [each for each in decisions if not each.retest_of]
    usual = Counter(each.stream for each in first_tests if each.p_value is not None and each.p_value <= 0.05)
    rows = ((stream, tests[stream], ours[stream], usual[stream]) for stream in sorted(tests))
    print()
    print_table(("stream", "tests", "discoveries", "  every test at 5%"), rows)


def _show_what_ships(decisions: list[Decision], company: Company) -> None:
    from processor.study.trial import DOES_NOTHING, HARMS, HELPS

    careful = company.shipped_at_five_percent(only_gains=True)
    ours = company.shipped_by(decisions)
    approaches = {
        "any result with p < 0.05": (company.shipped_at_five_percent(only_gains=False), 1.0),
        "gains with p < 0.05, guardrails checked": (careful, 1.0),
        "fdrstream's winners": (ours, company.traffic),
    }
    rows = []
    for name, (shipped, traffic) in approaches.items():
        share = (shipped.total() - shipped[HELPS]) / max(shipped.total(), 1)
        rows.append((name, shipped[HELPS], shipped[DOES_NOTHING], shipped[HARMS], f"{share:.0%}", f"{traffic:.0%}"))
    print()
    print_table(("if you ship", HELPS, DOES_NOTHING, HARMS, "no help", "traffic"), rows)
    print(
        f"\nCareful tests at 5% would ship {careful[DOES_NOTHING]:,} changes that do nothing. "
        f"fdrstream ships {ours[DOES_NOTHING]:,}."
    )
    if company.sends_looks:
        print("It saves traffic by stopping tests early. Tests at 5% could do that too.")


@click.command("demo")
@click.argument("file", required=False)
@click.option("--serve", is_flag=True, help="Keep running, with the pages.")
@click.option("--port", type=PORT, default=DEFAULT_PORT, help="The pages' port.")
@click.option("--seed", type=click.IntRange(0), default=1, help="For the simulated company.")
@procedure_options
@history_options
def command(
    file: str | None, serve: bool, port: int, seed: int, configuration: Configuration | None, reading: ReadOptions
) -> None:
    """Stream a file or a simulated company through a real Kafka.

    It starts the embedded broker and a worker, shows the decisions, audits them, and stops all that it started.
    """
    from processor.audit.verify import audit
    from processor.cluster.admin import Cluster
    from processor.cluster.connection import Connection
    from processor.history.file_input import Input
    from processor.study.company import as_of, mishaps, simulate_company
    from processor.wire.event_codec import encode_event
    from processor.worker.logs import configure_logs
    from processor.worker.protocol import WorkerOptions
    from processor.worker.supervisor import Supervisor

    company = None
    if file:
        inputs = _read_file(file, configuration, reading)
    else:
        company = simulate_company(configuration, seed, leave_running=serve)
        events = company.events
        if serve:
            now = int(1000 * time.time())
            events = as_of(company, now) + ([] if configuration else mishaps(now))
        inputs = [Input(event=event, data=encode_event(event)) for event in events]
        how = ", and stops each when it is told to" if company.sends_looks else ""
        print(f"A simulated company runs {company.tests:,} A/B tests{how}.", flush=True)
    configure_logs("text", "warning")
    with ExitStack() as stack:
        say("Starting Apache Kafka and a worker…")
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="fdrstream-"))
        broker = stack.enter_context(embedded_broker(port=0, data=Path(folder)))
        cluster = Cluster(Connection(broker.address))
        cluster.create_topics(_PARTITIONS)
        workers = stack.enter_context(Supervisor(WorkerOptions(cluster.connection, log_level="warning")))
        address = _serve(stack, cluster, port) if serve else None
        _stream_through(cluster, workers, inputs, check=broker.check)
        decisions = _read_decisions(cluster)
        _show_some(decisions)
        if company:
            _show_what_ships(decisions, company)
        else:
            _show_discoveries(decisions)
        with progress_bar("Auditing") as progress:
            report = audit(cluster, progress=progress)
        if notices := sum(stream.notices for stream in report.streams):
            print(f"\n{counted(notices, 'notice')} for input that waited, came twice or was refused; see `run`.")
        print_verdict(report)
        sys.stdout.flush()
        if not report.agrees:
            sys.exit(1)
        if address:
            say(f"The pages are at {address} and Kafka at {broker.address}. Ctrl-C stops both.")
            with suppress(KeyboardInterrupt):
                while True:
                    workers.poll()
                    broker.check()
                    time.sleep(0.2)

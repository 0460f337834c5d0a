from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from processor.cli.history_options import history_options, say_how_it_was_read
from processor.cli.options import configurations, kafka_options, parameters, set_option
from processor.cli.output import print_table, progress_bar, say, write_csv
from processor.common.errors import FdrstreamError
from processor.common.memory import collect_rarely

if TYPE_CHECKING:
    from processor.cluster.connection import Connection
    from processor.engine.events import Configuration, Event
    from processor.history.read_options import ReadOptions
    from processor.history.reader import History
    from processor.study.adoption import Findings
    from processor.study.early_stops import EarlyStop

# Those of the first table in docs/choosing.md, and testing with no correction.
RECOMMENDED = (
    *("ledger", "ledger-top-up", "saffron", "lord++", "addis", "lond", "e-lond", "batch-bh", "batch-prds"),
    *("addis-spending", "alpha-spending", "lord-ci", "uncorrected"),
)
_EVERY_RULE = "all"
_PLOTTED = ("ledger", "lord++", "saffron", "addis", "alpha-spending", "uncorrected", "bh")


def _takes_another_setting(name: str, settings: dict[str, object]) -> bool:
    """One that no recommended rule has."""
    from processor.procedures.catalogue import CATALOGUE, parameters_of

    usual = {each.name for rule in RECOMMENDED for each in parameters_of(CATALOGUE[rule])}
    return any(each.name in settings.keys() - usual for each in parameters_of(CATALOGUE[name]))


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
        return source if isinstance(source, History) else [each.event for each in source]


def _listening(reading: ReadOptions, notes: list[str], warnings: list[str]) -> ReadOptions:
    def warn(message: str) -> None:
        if message not in warnings:
            warnings.append(message)
            reading.warn(message)

    return replace(reading, note=notes.append, warn=warn)


def _assess(source: History | list[Event], default: Configuration) -> dict[str, Findings]:
    from processor.history.experiments.result_source import MissingColumn
    from processor.study.adoption import assess
    from processor.study.comparison import can_run, events_under

    try:
        events = events_under(default, source, quiet=False)
        if can_run(events, str(default.procedure)) and (streams := assess(events)):
            return streams
        problem = "no test here has finished with a p-value or with a plan's results"
    except MissingColumn as error:
        problem = str(error)
    raise FdrstreamError(f"--report is about the default rule, and {problem}")


def _early_stops(
    source: History | list[Event], default: Configuration, streams: dict[str, Findings]
) -> list[EarlyStop]:
    from processor.history.reader import History
    from processor.study.comparison import events_under
    from processor.study.early_stops import early_stops

    with_looks = source.with_looks() if isinstance(source, History) else source
    results = (each for findings in streams.values() for each in findings.results)
    wins = {(each.decision.stream, each.decision.experiment_id) for each in results if each.is_discovery}
    return early_stops(events_under(default, with_looks, quiet=True), wins) if with_looks else []


@click.command("compare")
@click.argument("file", required=False)
@click.option(
    "--procedure",
    "procedures",
    multiple=True,
    metavar="NAME",
    help="Default: the recommended rules that the data allows. With all, every such rule.",
)
@click.option("--alpha", type=float, default=0.05)
@set_option
@click.option(
    "--plot", is_flag=False, flag_value="compare.png", metavar="[PNG]", help="Draw levels and discoveries over time."
)
@click.option(
    "--report",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="OUT.html",
    help="Write a page that compares the default rule with testing at 5%.",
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
    report: Path | None,
    form: str,
    reading: ReadOptions,
    connection: Connection,
) -> None:
    """Count each rule's discoveries on one history.

    With no FILE, it reads the stream named by --stream from Kafka. Choosing a rule by its results on the same
    experiments voids its guarantee for them, so apply what you learn to a new stream.
    """
    from processor.procedures.catalogue import CATALOGUE, DEFAULT_PROCEDURE
    from processor.study.comparison import Count, compare, counts_of
    from processor.study.offline import OFFLINE_BH

    if file is None and click.get_current_context().params["stream"] is None:
        raise FdrstreamError("give a FILE, or --stream NAME to read a stream from Kafka")
    if file and report and report.exists() and Path(file).exists() and report.samefile(file):
        raise FdrstreamError("--report would overwrite FILE; give the page another name")
    collect_rarely()
    every_rule = [name for name, rule in CATALOGUE.items() if rule.overlap != "refused"]
    asks_for_all = _EVERY_RULE in procedures
    procedures = tuple(name for name in procedures if name != _EVERY_RULE)
    # A parameter of another rule asks for that rule too.
    takes_a_setting = [name for name in every_rule if _takes_another_setting(name, parameters(settings))]
    offered = every_rule if asks_for_all else () if procedures else (*RECOMMENDED, *takes_a_setting)
    names = (*procedures, *offered, *([DEFAULT_PROCEDURE] if report else []), OFFLINE_BH)
    chosen = configurations(names, alpha, parameters(settings))
    notes: list[str] = [] if file else ["The events were read from Kafka, and are replayed under each rule."]
    warnings: list[str] = []
    source = _from_file(file, _listening(reading, notes, warnings)) if file else _from_kafka(connection, reading.stream)
    default = next((each for each in chosen if each.procedure == DEFAULT_PROCEDURE), None)
    streams = _assess(source, default) if report and default else {}
    with progress_bar("Comparing") as progress:
        traces, skipped = compare(source, chosen, progress)
        if not (traces or procedures or asks_for_all):  # Such as z-values, which only other rules take.
            chosen = configurations((*every_rule, OFFLINE_BH), alpha, parameters(settings))
            traces, skipped = compare(source, chosen, progress)
    if procedures and skipped and not asks_for_all:
        raise FdrstreamError(next(iter(skipped.values())))
    if not traces:
        raise FdrstreamError(
            f"there are no finished experiments to compare: {next(iter(skipped.values()), 'none began')}"
        )
    notes += [f"{line[0].upper()}{line[1:]}." for line in say_how_it_was_read(source)]
    counts = counts_of(traces, chosen)
    if form == "csv":
        write_csv(Count._fields, counts)
    else:
        print_table(Count._fields, counts, text_columns=3)
    if skipped:
        say(f"not run, for lack of a field or past a limit: {', '.join(skipped)}")
    shown = traces if procedures else [each for each in traces if each.procedure in _PLOTTED] or traces
    if plot:
        from processor.study.plots import draw_traces, save

        say(f"wrote {save(draw_traces(shown), Path(plot))}")
    if report and default:
        from processor.study.html_report import InputReading, write_report

        name = Path(file).name if file else reading.stream
        write_report(
            report,
            streams=streams,
            settings={"alpha": alpha, **(default.params or {})},
            reading=InputReading(name="standard input" if file == "-" else name, notes=notes, warnings=warnings),
            plotted=shown,
            rules=counts,
            stops=_early_stops(source, default, streams),
        )
        say(f"wrote {report}")

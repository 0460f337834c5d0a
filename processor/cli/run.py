from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from operator import attrgetter, countOf
from typing import TYPE_CHECKING

import click

from processor.cli.history_options import history_options, say_how_it_was_read
from processor.cli.options import procedure_options
from processor.cli.output import print_json, print_lines, print_table, say, write_csv
from processor.common.errors import FdrstreamError
from processor.common.memory import collect_rarely
from processor.common.text import counted, lines_of, printable
from processor.common.times import iso_time

if TYPE_CHECKING:
    from processor.engine.events import Configuration
    from processor.engine.records import Correction, Decision, Notice, Progress
    from processor.history.read_options import ReadOptions

_COLUMNS = ("stream", "experiment_id", "outcome", "index", "p_value", "level", "threshold", "discoveries", "wealth")
_CSV_COLUMNS = (
    *_COLUMNS,
    "seq",
    "procedure",
    "alpha",
    "effect",
    "e_value",
    "false_discovery_bound",
    "retest_of",
    "reason",
    "interval_low",
    "interval_high",
    "time",
    "labels",
    "winner",
    "standard_error",
    "backfill",
    "floor",
)
_NOTICES_SHOWN = 5


def _csv_row(decision: Decision) -> list[object]:
    flattened = {
        "interval_low": decision.interval and decision.interval.low,
        "interval_high": decision.interval and decision.interval.high,
        "time": None if decision.time is None else iso_time(decision.time),
        "labels": "; ".join(f"{name}={value}" for name, value in decision.labels.items()),
    }
    return [flattened[name] if name in flattened else getattr(decision, name) for name in _CSV_COLUMNS]


def _show_if_among_the_first(notice: Notice, so_far: Counter[str]) -> None:
    if notice.code != "pending" and so_far.total() - so_far["pending"] <= _NOTICES_SHOWN:
        names = "/".join(name for name in (notice.stream, notice.experiment_id) if name)
        about = names or repr(notice.input[:40]).removeprefix("b")
        say(f"{notice.code}: {about}: {notice.message}")


def _print_decisions(decisions: list[Decision]) -> None:
    def has_any(name: str) -> bool:
        return countOf(map(attrgetter(name), decisions), None) < len(decisions)

    columns = [*_COLUMNS, *filter(has_any, ("e_value", "false_discovery_bound"))]
    text_columns = 3
    has_plans = has_any("comparisons")
    if has_plans or has_any("effect"):
        columns.insert(text_columns, "effect")
    if has_plans:
        columns.insert(text_columns, "winner")
        text_columns += 1
    if any(map(attrgetter("backfill"), decisions)):
        columns.append("backfill")
    print_lines(lines_of(((name, list(map(attrgetter(name), decisions))) for name in columns), text_columns))
    for each in decisions:
        if each.reason and each.outcome != "abandoned":
            print(printable(f"{each.stream}/{each.experiment_id}: {each.reason}"))


def _print_corrections(corrections: list[Correction]) -> None:
    from processor.outcomes.correction_wording import what_it_did

    for each in corrections:
        debt = f" The stream's debt is {each.debt:.4g}." if each.debt else ""
        about = f"{each.stream}/{each.experiment_id}, correction {each.number} ({each.reason})"
        print(printable(f"{about}: {what_it_did(each)}{debt}"))


def _print_looks(looks: list[Progress]) -> None:
    def row(look: Progress) -> tuple[object, ...]:
        states = ", ".join(f"{name}: {state}" for name, state in look.variants.items())
        advice = look.outcome or (look.advice if look.usable else f"{look.advice} (below min_count)")
        return look.stream, look.experiment_id, advice, states, look.look, f"{look.progress:.0%}", look.p_value

    columns = ("stream", "experiment_id", "advice", "variants", "look", "progress", "p_value")
    print_table(columns, map(row, looks), text_columns=4)
    print()


def _print_totals(decisions: list[Decision], tests: Mapping[str, int]) -> None:
    outcomes = Counter(map(attrgetter("stream", "outcome"), decisions))
    decided = Counter(map(attrgetter("stream"), decisions))
    rows = (
        (name, count, outcomes[name, "discovery"], outcomes[name, "abandoned"], count - decided[name])
        for name, count in tests.items()
    )
    print()
    print_table(("stream", "tests", "discoveries", "abandoned", "undecided"), rows)


@click.command("run")
@click.argument("file")
@click.option(
    "--format", "form", type=click.Choice(["table", "jsonl", "csv"]), default="table", help="jsonl prints every record."
)
@click.option(
    "--partitions", type=click.IntRange(1, 10_000), default=8, help="Only for the records' partition and offset."
)
@click.option("--updates", is_flag=True, help="Also show each look's advice, in a table or in jsonl.")
@procedure_options
@history_options
def command(
    file: str, form: str, partitions: int, updates: bool, configuration: Configuration | None, reading: ReadOptions
) -> None:
    """Run the engine on a file, with no broker.

    FILE is a history (CSV, Excel, Parquet, JSON or Markdown), a file of events, - for standard input, or
    example:stampede.
    """
    from processor.engine.records import Notice, Progress
    from processor.history.offline_run import OfflineRun
    from processor.history.source import open_source, records_of
    from processor.inference.advice import REVIEW
    from processor.outcomes.corrected import StandingDecisions
    from processor.wire.record_codec import to_json

    if updates and form == "csv":
        raise FdrstreamError("--updates needs --format table or jsonl, since a CSV holds only the decisions")
    collect_rarely()
    looks: list[Progress] = []
    standing = StandingDecisions()
    run = OfflineRun(partitions, gives_levels=form == "jsonl")
    notices: Counter[str] = Counter()
    with open_source(file, reading) as source:
        records = records_of(source, configuration, run)
        say_how_it_was_read(source)
        for record in records:
            if type(record) is Progress and not updates and record.advice != REVIEW:
                continue
            if form == "jsonl":
                print_json(to_json(record))
            if type(record) is Notice:
                notices[record.code] += 1
                if form != "jsonl":
                    _show_if_among_the_first(record, notices)
            elif type(record) is Progress and form != "jsonl":
                looks.append(record)
            elif form != "jsonl":
                standing.take(record)
    decisions = list(standing)
    by_code = ", ".join(f"{count:,} {code}" for code, count in notices.most_common())
    if not run.tests:
        raise FdrstreamError("the file starts no experiment" + (f"; its notices: {by_code}" if notices else ""))
    if form == "table":
        if looks:
            _print_looks(looks)
        _print_decisions(decisions)
        _print_corrections(standing.corrections)
        _print_totals(decisions, run.tests)
    elif form == "csv":
        write_csv(_CSV_COLUMNS, map(_csv_row, decisions))
    if notices:
        say(f"{counted(notices.total(), 'notice')}: {by_code}")

from __future__ import annotations

from math import inf
from typing import TYPE_CHECKING

import click

from processor.cli.options import kafka_options
from processor.cli.output import print_json, print_table
from processor.common.errors import FdrstreamError
from processor.common.text import printable, quoted
from processor.common.times import iso_time

if TYPE_CHECKING:
    from processor.cluster.connection import Connection
    from processor.gateway.v1.experiment_view import Experiment

_SHOWN = (
    *("stream", "experiment_id", "outcome", "ended_by", "advice", "progress", "winner"),
    *("effect", "p_value", "e_value", "level", "floor", "procedure"),
)


def _print_plainly(experiment: Experiment) -> None:
    times = {"started": experiment.started_at, "ended": experiment.time}
    facts = {name: getattr(experiment, name) for name in _SHOWN}
    facts |= {name: iso_time(time) for name, time in times.items() if time is not None}
    facts |= {f"label.{name}": value for name, value in experiment.labels.items()}
    facts |= {f"correction {each.number}": each.reason for each in experiment.corrections}
    header, *rows = ((printable(name), value) for name, value in facts.items() if value is not None)
    print(printable(experiment.explanation), end="\n\n")
    print_table((header[0], printable(header[1])), rows, text_columns=2)
    if experiment.comparisons:
        columns: tuple[str, ...] = ("variant", "metric", "effect", "standard_error", "p_value", "harmful")
        has_margins = any(each.margin for each in experiment.comparisons)
        columns += ("margin", "within_margin") if has_margins else ()
        print()
        print_table(
            columns, ([getattr(each, name) for name in columns] for each in experiment.comparisons), text_columns=2
        )


@click.command("show")
@click.argument("stream")
@click.argument("experiment_id", metavar="ID")
@click.option("--format", "form", type=click.Choice(["text", "json"]), default="text")
@kafka_options
def command(stream: str, experiment_id: str, form: str, connection: Connection) -> None:
    """Show one experiment's verdict, or its state so far. It sends nothing, and spends nothing."""
    from msgspec import json

    from processor.api.lookup import look_up
    from processor.cluster.admin import Cluster
    from processor.gateway.v1.experiment_view import describe

    found = look_up(Cluster(connection), stream, experiment_id, timeout=inf)
    if found is None:
        raise FdrstreamError(f"the stream {quoted(stream)} has no experiment {quoted(experiment_id)}")
    experiment = describe(found[0], with_offsets=True)
    if form == "json":
        print_json(json.encode(experiment))
    else:
        _print_plainly(experiment)

from __future__ import annotations

import sys
from typing import IO, TYPE_CHECKING, Any

import click

from processor.cli.options import kafka_options, option
from processor.cli.output import print_table, say
from processor.cli.small_files import text_in
from processor.common.errors import FdrstreamError
from processor.common.text import counted

if TYPE_CHECKING:
    from processor.cluster.connection import Connection

_COLUMNS = ("experiment_id", "correction", "outcome", "winner", "p_value", "level")
_FIELDS_OF_A_RESULT = ("p_value", "effect", "standard_error", "results", "control", "treatment")


def _result_in(file: IO[bytes]) -> dict[str, Any]:
    """A file that gives no result must never pass for a withdrawal."""
    from msgspec import DecodeError, json

    try:
        given = json.decode(text_in(file))
    except (DecodeError, RecursionError) as error:
        raise FdrstreamError(f"{file.name} is not JSON: {error}") from None
    result = {"results": given} if isinstance(given, list) else given
    has_a_result = isinstance(result, dict) and any(each not in (None, []) for each in result.values())
    if not has_a_result or result.keys() - _FIELDS_OF_A_RESULT:
        forms = f"the rows of results, or an object with some of {', '.join(_FIELDS_OF_A_RESULT)}"
        raise FdrstreamError(f"{file.name} must hold {forms}")
    return dict(result)


@click.command("correct")
@click.argument("stream")
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option("--reason", required=True, help="What was wrong. It is published, and shown on the page.")
@click.option(
    "--list", "id_list", type=click.File("rb"), help="More ids: one on each line, or a CSV with experiment_id."
)
@click.option("--p-value", type=float, help="The right result of one experiment with no plan.")
@click.option("--results", type=click.File("rb"), help="The right result of one experiment, as JSON.")
@click.option("--number", type=click.IntRange(min=1), default=1, help="2 for an experiment's second correction.")
@option("--actor", metavar="NAME", help="Who corrects it.")
@kafka_options
def command(
    stream: str,
    ids: tuple[str, ...],
    id_list: IO[bytes] | None,
    p_value: float | None,
    results: IO[bytes] | None,
    connection: Connection,
    **fields: Any,
) -> None:
    """Withdraw wrong results, or judge an experiment again on the right one.

    With no result, a decided experiment is withdrawn, and a running one's looks are forgotten. A repeat is safe.
    """
    from processor.api.answer import Refused
    from processor.api.client import Client
    from processor.history.id_list import ids_in

    chosen = list(dict.fromkeys([*ids, *(ids_in(text_in(id_list), stream) if id_list else ())]))
    if not chosen:
        raise FdrstreamError("name an experiment, or give a --list that has one")
    if results and p_value is not None:
        raise FdrstreamError("give the result once: as --p-value, or in --results")
    result = _result_in(results) if results else {} if p_value is None else {"p_value": p_value}
    if result and len(chosen) > 1:
        raise FdrstreamError("a result belongs to one experiment; for several, publish a file of events")
    rows: list[tuple[object, ...]] = []
    refused = 0
    with Client(connection) as client:
        for experiment_id in chosen:
            try:
                answer = client.correct(stream, experiment_id, **fields, **result)
            except Refused as refusal:
                say(f"{experiment_id}: {refusal}")
                refused += 1
            else:
                taken = "repeated" if getattr(answer.record, "code", None) == "duplicate" else "taken"
                rows.append((experiment_id, taken, answer.outcome, answer.winner, answer.p_value, answer.level))
    if rows:
        print_table(_COLUMNS, rows, text_columns=4)
    if refused:
        say(f"{counted(refused, 'correction')} refused, which changed nothing")
        sys.exit(1)

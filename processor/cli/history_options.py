"""The flags that say how a file is read."""

from typing import Any

import click

from processor.cli.options import group, pairs
from processor.cli.output import warn
from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.read_options import EVERY_METRIC, ReadOptions

_DIRECTIONS = ("increase", "decrease")


def _directions(flag: str, texts: tuple[str, ...]) -> dict[str, str]:
    directions: dict[str, str] = {}
    for text in texts:
        metric, _, direction = (part.strip() for part in text.rpartition("="))
        if direction.lower() not in _DIRECTIONS or (flag == "--guardrail" and metric == EVERY_METRIC):
            raise FdrstreamError(f"{flag} takes METRIC=increase or METRIC=decrease, not {quoted(text)}")
        if directions.setdefault(metric, direction.lower()) != direction.lower():
            raise FdrstreamError(f"{flag} gives {quoted(metric or 'every metric')} both directions; keep one")
    return directions


def _reading(
    stream: str | None, column: tuple[str, ...], goal: tuple[str, ...], guardrail: tuple[str, ...], **given: Any
) -> ReadOptions:
    if given["shuffle"] is not None and given["keep_order"]:
        raise FdrstreamError("pass --shuffle or --keep-order, not both")
    return ReadOptions(
        stream="default" if stream is None else stream,
        columns=pairs("--column", column),
        goals=_directions("--goal", goal),
        guardrails=_directions("--guardrail", guardrail),
        warn=warn,
        **given,
    )


history_options = group(
    argument="reading",
    build=_reading,
    flags=[
        click.option("--stream", metavar="NAME", help="The stream of a history with no such column. Default: default."),
        click.option("--column", multiple=True, metavar="FIELD=HEADER", help="Where a field is, as in p_value=Sig."),
        click.option(
            "--goal",
            multiple=True,
            metavar="[METRIC=]DIRECTION",
            help="A metric to increase or decrease. With no name, every metric.",
        ),
        click.option(
            "--guardrail",
            multiple=True,
            metavar="METRIC=DIRECTION",
            help="A metric that must not get worse, with its good direction.",
        ),
        click.option(
            "--control", "controls", multiple=True, metavar="NAME", help="The arm to compare the others with."
        ),
        click.option("--shuffle", type=int, metavar="SEED", help="Run the rows in a random order, where dates allow."),
        click.option("--keep-order", is_flag=True, help="Run the rows in their order, though it looks sorted."),
        click.option(
            "--date-format",
            metavar="FORMAT",
            help="day-first, month-first, epoch-s, epoch-ms, excel, or as in %d/%m/%Y.",
        ),
        click.option("--timezone", metavar="ZONE", help="For times without one, as in Europe/Berlin. Default: UTC."),
        click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, where 1,234 could be either."),
        click.option("--encoding", metavar="NAME", help="For a file that is not Unicode, as in cp1251."),
        click.option("--sheet", metavar="NAME", help="The sheet of a workbook, or the number of a Markdown table."),
        click.option("--member", metavar="NAME", help="The file in a zip archive."),
    ],
)

"""The flags that say how a file is read."""

import re
from math import inf
from typing import Any, get_args

import click

from processor.cli.options import group, pairs
from processor.cli.output import say, warn
from processor.common.errors import FdrstreamError
from processor.common.text import quoted
from processor.history.read_options import EVERY_ARM, EVERY_METRIC, ReadOptions, RowKind

_DIRECTIONS = ("increase", "decrease")
_MARGIN = "METRIC=X, with X above 0 and in the metric's own units, where 0.01 is one percentage point"


def _directions(flag: str, texts: tuple[str, ...]) -> dict[str, str]:
    directions: dict[str, str] = {}
    for text in texts:
        metric, _, direction = (part.strip() for part in text.rpartition("="))
        if direction.lower() not in _DIRECTIONS or (flag == "--guardrail" and metric == EVERY_METRIC):
            raise FdrstreamError(f"{flag} takes METRIC=increase or METRIC=decrease, not {quoted(text)}")
        if directions.setdefault(metric, direction.lower()) != direction.lower():
            raise FdrstreamError(f"{flag} gives {quoted(metric or 'every metric')} both directions; keep one")
    return directions


def _amounts(flag: str, texts: list[str], form: str) -> dict[str, float]:
    amounts: dict[str, float] = {}
    for text in texts:
        name, _, number = (part.strip() for part in text.rpartition("="))
        try:
            amount = float(number)
        except ValueError:
            amount = 0
        if not 0 < amount < inf or (flag == "--traffic" and "=" not in text):
            raise FdrstreamError(f"{flag} takes {form}, not {quoted(text)}")
        if amounts.setdefault(name, amount) != amount:
            raise FdrstreamError(f"{flag} gives {quoted(name)} two numbers; keep one")
    return amounts


def _weights(texts: tuple[str, ...]) -> dict[str, float]:
    """One flag can have several, with commas between. An arm's name can have commas too."""
    parts = [part for text in texts for part in re.split(r"(?<=[\d.])%?,(?=[^=]+=)", text.removesuffix("%"))]
    parts = [f"{EVERY_ARM}=1" if part.lower() in ("even", "equal") else part for part in parts]
    return _amounts("--traffic", parts, form="even, or ARM=WEIGHT with a weight above 0, as in control=9,treatment=1")


def _reading(
    stream: str | None,
    column: tuple[str, ...],
    goal: tuple[str, ...],
    guardrail: tuple[str, ...],
    controls: tuple[str, ...],
    traffic: tuple[str, ...],
    margin: tuple[str, ...],
    **given: Any,
) -> ReadOptions:
    if given["shuffle"] is not None and given["keep_order"]:
        raise FdrstreamError("pass --shuffle or --keep-order, not both")
    return ReadOptions(
        stream="default" if stream is None else stream,
        columns=pairs("--column", column),
        goals=_directions("--goal", goal),
        guardrails=_directions("--guardrail", guardrail),
        controls=tuple(reversed(dict.fromkeys(reversed(controls)))),  # So that advice on their order can be appended.
        traffic=_weights(traffic),
        margins=_amounts("--margin", list(margin), form=_MARGIN),
        warn=warn,
        **given,
    )


def say_how_it_was_read(source: object) -> list[str]:
    """Call it once nothing more can refuse the file. Returns the lines, of which a file of events has none."""
    from processor.history.reader import History

    lines = source.summary if isinstance(source, History) else []
    for line in lines:
        say(line)
    return lines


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
        click.option("--ignore-arm", "ignored_arms", multiple=True, metavar="NAME", help="An arm to leave out."),
        click.option(
            "--keep-arm",
            "kept_arms",
            multiple=True,
            metavar="NAME",
            help="A variant named like a control or a holdout.",
        ),
        click.option(
            "--rows",
            type=click.Choice(get_args(RowKind)),
            default="totals",
            help="What a row is: an arm's totals, one user, a period's new users, or running totals.",
        ),
        click.option(
            "--traffic", multiple=True, metavar="ARM=WEIGHT", help="The designed split, or even. It is then checked."
        ),
        click.option("--margin", multiple=True, metavar="METRIC=X", help="The most by which a metric may get worse."),
        click.option(
            "--max-count",
            type=click.IntRange(1),
            metavar="N",
            help="The most users planned for the smallest arm, so that a test can stop early.",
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

"""The flags by which an auditor takes something on trust. `audit`, `rebuild`, `copy` and `restore` share them."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import click

from processor.cli.options import Command
from processor.cluster.topics import OUTPUTS, Topics
from processor.common.errors import FdrstreamError
from processor.common.text import quoted

if TYPE_CHECKING:
    from processor.audit.accepted import Accepted


stray_option = click.option(
    "--accept-stray",
    multiple=True,
    metavar="TOPIC:PARTITION:OFFSET",
    help=f"Skip this message, which no worker wrote. TOPIC is one of {', '.join(OUTPUTS)}.",
)


def acceptance_options(command: Command) -> Command:
    refusal = click.option(
        "--accept-refusal",
        multiple=True,
        metavar="PARTITION:OFFSET",
        help="Take this input's refusal for genuine, although a replay cannot check it.",
    )
    return refusal(stray_option(command))


def input_place(text: str, what: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"([0-9]{1,9}):([0-9]{1,18})", text.strip())):
        raise FdrstreamError(f"{what} takes PARTITION:OFFSET, as in 3:1042, not {quoted(text)}")
    return int(match[1]), int(match[2])


def _stray(text: str, topics: Topics) -> tuple[str, int, int]:
    if not (match := re.fullmatch(rf"({'|'.join(OUTPUTS)}):([0-9]{{1,9}}):([0-9]{{1,18}})", text.strip())):
        raise FdrstreamError(f"--accept-stray takes TOPIC:PARTITION:OFFSET, as in decisions:3:17, not {quoted(text)}")
    return topics.named(match[1]), int(match[2]), int(match[3])


def accepted_by(refusals: tuple[str, ...], strays: tuple[str, ...], topics: Topics) -> Accepted:
    from processor.audit.accepted import Accepted

    return Accepted(
        refusals=frozenset(input_place(text, what="--accept-refusal") for text in refusals),
        strays=frozenset(_stray(text, topics) for text in strays),
    )

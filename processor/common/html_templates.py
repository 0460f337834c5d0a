"""Templates in which users' text stays text."""

from collections.abc import Callable, Mapping
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from processor.common.text import counted, printable


def _as_text(value: object) -> object:
    """Escaping keeps markup out, and this the characters that reorder or hide text."""
    return printable(value) if type(value) is str else value


def templates_in(folder: Path, filters: Mapping[str, Callable[..., object]]) -> Environment:
    environment = Environment(
        loader=FileSystemLoader(folder),
        auto_reload=False,
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_as_text,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"counted": counted, "whole": "{:,}".format, **filters}
    return environment

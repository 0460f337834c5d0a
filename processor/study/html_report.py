"""One page, with nothing outside it, that says what the default rule makes of a team's history."""

from base64 import b64encode
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Final, NamedTuple

from processor.common.errors import FdrstreamError
from processor.common.html_templates import templates_in
from processor.impact.prior import FEWEST_TESTS
from processor.outcomes.figures import day, figure, lift, signed
from processor.outcomes.usual_test import POWER
from processor.procedures.catalogue import DEFAULT_PROCEDURE, rule_named
from processor.study.adoption import Findings, together
from processor.study.comparison import Count, Trace
from processor.study.early_stops import EarlyStop
from processor.study.plots import MAX_PANEL_ROWS, as_png, draw_traces

MAX_LISTED: Final = 5000


class InputReading(NamedTuple):
    """How the input was read."""

    name: str
    notes: list[str]
    warnings: list[str]


def _users(factor: float | None) -> str:
    if factor is None:
        return "–"
    percent = round(100 * (factor - 1))
    return f"{abs(percent):,}% {'more' if percent >= 0 else 'fewer'}"


_FILTERS: Final[dict[str, Callable[..., str]]] = {
    "figure": figure,
    "signed": signed,
    "day": day,
    "users": _users,
    "lift": lift,
}


def write_report(
    path: Path,
    streams: Mapping[str, Findings],
    settings: Mapping[str, object],
    reading: InputReading,
    plotted: Sequence[Trace],
    rules: Sequence[Count],
    stops: Sequence[EarlyStop],
) -> Path:
    """`settings` are the default rule's. `rules` is the table that `compare` prints."""
    template = templates_in(Path(__file__).parent, _FILTERS).get_template("report.html")
    page = template.render(
        whole=together(list(streams.values())),
        streams=dict(sorted(streams.items(), key=lambda each: -each[1].tests)),
        rule=rule_named(DEFAULT_PROCEDURE),
        settings=settings,
        power=POWER,
        fewest_tests=FEWEST_TESTS,
        reading=reading,
        plot=b64encode(as_png(draw_traces(plotted))).decode(),
        most_plotted=MAX_PANEL_ROWS,
        most_listed=MAX_LISTED,
        rules=rules,
        stops=sorted(stops, key=lambda each: -each.saved),
        version=version("fdrstream"),
    )
    try:
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise FdrstreamError(f"cannot write {path}: {error.strerror}") from None
    return path

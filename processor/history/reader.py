"""A history, a table with a row for each experiment, as events."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from math import inf
from typing import Any, Final, TypeVar

from processor.engine.core import Engine
from processor.engine.events import ABANDONED, FINISHED, STARTED, Configuration, Event, Unusable
from processor.engine.records import Notice
from processor.errors import FdrstreamError
from processor.history.columns import FINISH_FIELDS, START_FIELDS, label_name, match_columns, plain
from processor.history.dates import DateReader
from processor.history.numbers import decimal_mark, is_missing, parse_list, parse_number
from processor.history.options import BadCell, ReadOptions
from processor.history.schedule import by_time, interleave
from processor.history.table import Row, Table
from processor.procedures.catalogue import DEFAULT_PROCEDURE, rule_named
from processor.procedures.inputs import ALWAYS_ACCEPTED
from processor.procedures.rule import Rule
from processor.text import counted, quoted
from processor.wire.events import MAX_EVENT_BYTES, encode_event, event_from_fields

T = TypeVar("T")
_PROBABILITIES: Final = ("p_value", "local_fdr", "prior_null")
_WHOLE: Final = ("lag", "batch_size", "deadline", "max_samples", "decision_times")


class MissingColumn(FdrstreamError):
    """The history lacks what a rule needs."""


class History:
    """Creating one checks ids and times. `events` checks the rest, since that depends on the rule."""

    def __init__(self, table: Table, name: str, options: ReadOptions) -> None:
        self._table = table
        self._options = options
        columns = match_columns(table.header, table.header_number, options)
        self._columns = columns
        self._labels = {label: place for place, cell in enumerate(table.header) if (label := label_name(cell))}
        used = {*columns.values(), *self._labels.values()}
        if ignored := [quoted(cell) for place, cell in enumerate(table.header) if cell and place not in used]:
            options.warn(f"ignoring {counted(len(ignored), 'column')}: {', '.join(ignored[:10])} (see --column)")
        if not table.rows:
            raise FdrstreamError(f"there are no rows under the header in row {table.header_number}")
        numeric = [place for field, place in columns.items() if field in FINISH_FIELDS and field != "support"]
        self._mark = options.decimal or decimal_mark(
            cells[place] for _, cells in table.rows[:2000] for place in numeric
        )
        self._mark = self._mark or ("." if table.delimiter in (None, ",") else None)
        self._streams = self._column("stream", _required) or [options.stream] * len(table.rows)
        self._ids = self._column("experiment_id", _required) or [f"{name}-{n}" for n in range(1, len(table.rows) + 1)]
        self._check_ids()
        self._point_out_likely_slips()
        self._read_times()
        self._order = list(self._schedule())

    def _problem(self, row: Row, field: str, problem: str) -> FdrstreamError:
        place = self._columns[field]
        return FdrstreamError(
            f"row {row.number}, column {quoted(self._table.header[place])}: {quoted(row.cells[place])} {problem}"
        )

    def _column(self, field: str, parse: Callable[[str], T]) -> list[T]:
        values = []
        place = self._columns.get(field)
        for row in self._table.rows if place is not None else ():
            try:
                values.append(parse(row.cells[place or 0]))
            except BadCell as error:
                raise self._problem(row, field, str(error)) from None
        return values

    def _values(self, field: str) -> list[Any]:
        def parse(cell: str) -> object:
            if is_missing(cell):
                return None
            if field in ("batch", "support"):
                return cell if field == "batch" else parse_list(cell)
            number = parse_number(cell, self._mark, field in _PROBABILITIES)
            if field in _WHOLE and not number.is_integer():
                raise BadCell("is not a whole number")
            return int(number) if field in _WHOLE else number

        return self._column(field, parse)

    def _check_ids(self) -> None:
        seen: dict[tuple[str, str], int] = {}
        for row, key in zip(self._table.rows, zip(self._streams, self._ids, strict=True), strict=True):
            if seen.setdefault(key, row.number) != row.number:
                remedy = "give each experiment its own id, or number the rows with --column experiment_id="
                raise self._problem(row, field="experiment_id", problem=f"is also the id in row {seen[key]}; {remedy}")

    def _point_out_likely_slips(self) -> None:
        spelt: dict[str, str] = {}
        for stream in dict.fromkeys(self._streams):
            if (first := spelt.setdefault(plain(stream), stream)) != stream:
                self._options.warn(f"{quoted(first)} and {quoted(stream)} are two streams, with a budget each")
        if plain(self._ids[-1]) in ("total", "sum", "average", "mean"):
            self._options.warn(f"row {self._table.rows[-1].number} looks like a total, but is run as an experiment")

    def _read_times(self) -> None:
        columns = self._columns
        rows = self._table.rows
        if "finished_at" in columns and "started_at" not in columns:
            raise FdrstreamError(
                "the history has end times but no start times; name them with --column started_at=HEADER"
            )
        if "finished_at" in columns and "decision_times" in columns:
            raise FdrstreamError(
                "the history has both end times and decision.times; drop one, as in --column finished_at="
            )
        places = [columns[field] for field in ("started_at", "finished_at") if field in columns]
        dates = DateReader((cells[place] for _, cells in rows for place in places), self._options)
        self._starts = self._column("started_at", lambda cell: dates.milliseconds(_required(cell)))
        self._ends = self._column("finished_at", lambda cell: None if is_missing(cell) else dates.milliseconds(cell))
        for row, start, end in zip(rows, self._starts, self._ends, strict=False):
            if end is not None and end < start:
                began = quoted(row.cells[columns["started_at"]])
                raise self._problem(
                    row,
                    field="finished_at",
                    problem=f"is before the start, {began}; correct it, or check --date-format",
                )

    def _schedule(self) -> Iterator[tuple[int, bool]]:
        if self._ends:
            return by_time(self._starts, [inf if end is None else end for end in self._ends])
        order = sorted(range(len(self._ids)), key=self._starts.__getitem__ if self._starts else None)
        finish_after = list(range(len(order)))
        if decision_times := self._values("decision_times"):
            places: defaultdict[str, list[int]] = defaultdict(list)
            for place, row in enumerate(order):
                places[self._streams[row]].append(place)
            for stream_places in places.values():
                for index, place in enumerate(stream_places, 1):
                    if (last := decision_times[order[place]]) is None or last < index:
                        problem = f"must be at least {index}, the test's own place in its stream"
                        raise self._problem(self._table.rows[order[place]], "decision_times", problem)
                    finish_after[place] = stream_places[min(last, len(stream_places)) - 1]
        elif batches := self._values("batch"):
            last_of = {(self._streams[row], batches[row]): place for place, row in enumerate(order)}
            finish_after = [
                last_of[self._streams[row], batches[row]] if batches[row] else place for place, row in enumerate(order)
            ]
        return ((order[place], finishing) for place, finishing in interleave(finish_after))

    def _usable_values(self, rule: type[Rule], warn: Callable[[str], None]) -> dict[str, list[Any]]:
        given = [field for field in (*START_FIELDS, *FINISH_FIELDS) if field in self._columns]
        needs = [[name for name in (*rule.start_needs, *names) if name != "batch_size"] for names in rule.finish_needs]
        if not any(set(names) <= set(given) for names in needs):
            wanted = " or ".join(" and ".join(names) for names in needs)
            raise MissingColumn(f"{rule.name} needs columns for {wanted}; name them with --column FIELD=HEADER")
        values = {}
        for field in given:
            if field in rule.fields | ALWAYS_ACCEPTED:
                values[field] = self._values(field)
            else:
                warn(
                    f"dropping the column {quoted(self._table.header[self._columns[field]])}: {rule.name} cannot use it"
                )
        if "batch" in values and "batch_size" not in values:
            keys = list(zip(self._streams, values["batch"], strict=True))
            sizes = Counter(keys)
            values["batch_size"] = [sizes[key] if key[1] else None for key in keys]
        return values

    def events(self, configuration: Configuration | None, quiet: bool = False) -> list[Event]:
        """All events in order, or an error for the first bad cell."""
        rule = rule_named((configuration and configuration.procedure) or DEFAULT_PROCEDURE)
        warn = (lambda message: None) if quiet else self._options.warn
        values = self._usable_values(rule, warn)
        statistics = [values[name] for names in rule.finish_needs for name in names if name in values]
        abandoned = [all(value is None for value in row) for row in zip(*statistics, strict=True)]
        if numbers := [str(row.number) for row, gone in zip(self._table.rows, abandoned, strict=True) if gone]:
            rows = ", ".join(numbers[:10]) + (", …" if len(numbers) > 10 else "")
            warn(f"{counted(len(numbers), 'test')} with no result, taken as abandoned: row {rows}")
        at_start = [(name, values[name]) for name in START_FIELDS if name in values]
        at_finish = [(name, values[name]) for name in FINISH_FIELDS if name in values]
        events = [
            self._event(place, finishing, abandoned=abandoned[place], columns=at_finish if finishing else at_start)
            for place, finishing in self._order
        ]
        settings = [
            Event(stream=stream, experiment_id=None, body=configuration)
            for stream in dict.fromkeys(self._streams)
            if configuration
        ]
        if values.keys() - {"p_value", "effect"} or (configuration and configuration.params):
            self._rehearse(settings, events)
        return settings + events

    def _event(self, place: int, finishing: bool, abandoned: bool, columns: list[tuple[str, list[Any]]]) -> Event:
        row = self._table.rows[place]
        fields: dict[str, Any] = {"type": STARTED, "stream": self._streams[place], "experiment_id": self._ids[place]}
        if times := self._ends if finishing else self._starts:
            fields["time"] = times[place]
            if times[place] is None and not abandoned:
                raise self._problem(
                    row, field="finished_at", problem="is missing, though the test has a result; fill it in"
                )
        if finishing and abandoned:
            fields |= {"type": ABANDONED, "reason": "no result in the history"}
        else:
            fields |= {name: values[place] for name, values in columns}
            if finishing:
                fields["type"] = FINISHED
            elif self._labels:
                fields["labels"] = self._labels_of(row)
        event = event_from_fields(fields)
        if isinstance(event.body, Unusable):
            raise self._refused(row, event.body.message)
        if fields.keys() & {"labels", "support"} and len(encode_event(event)) > MAX_EVENT_BYTES:
            raise self._refused(row, f"its event would be larger than {MAX_EVENT_BYTES:,} bytes; shorten its cells")
        return event

    def _labels_of(self, row: Row) -> dict[str, str]:
        return {label: row.cells[column] for label, column in self._labels.items() if row.cells[column]}

    def _rehearse(self, settings: list[Event], events: list[Event]) -> None:
        """Some cells are wrong only beside others, such as a lag that jumps."""
        engine = Engine()
        for event in settings:
            engine.handle(event)
        for (row, _), event in zip(self._order, events, strict=True):
            for record in engine.handle(event):
                if isinstance(record, Notice) and record.code in ("invalid", "conflict", "too-large"):
                    raise self._refused(self._table.rows[row], record.message)

    def _refused(self, row: Row, message: str) -> FdrstreamError:
        field = message.split()[0].partition("[")[0].rstrip(":")
        column = f", column {quoted(self._table.header[self._columns[field]])}" if field in self._columns else ""
        return FdrstreamError(f"row {row.number}{column}: {message}")


def _required(cell: str) -> str:
    if not cell:
        raise BadCell("is empty; fill it in")
    return cell

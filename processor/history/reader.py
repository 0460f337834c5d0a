"""A history, a table with a row for each experiment, as events."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from processor.engine.core import Engine
from processor.engine.events import ABANDONED, FINISHED, STARTED, Configuration, Event, Unusable
from processor.engine.records import Notice
from processor.errors import FdrstreamError
from processor.history.cells import Cells, required
from processor.history.columns import FINISH_FIELDS, START_FIELDS, plain
from processor.history.options import ReadOptions
from processor.history.table import Row, Table
from processor.history.timeline import Timeline
from processor.procedures.catalogue import DEFAULT_PROCEDURE, rule_named
from processor.procedures.inputs import ALWAYS_ACCEPTED
from processor.procedures.rule import Rule
from processor.text import counted, quoted
from processor.wire.events import MAX_EVENT_BYTES, encode_event, event_from_fields

Columns = dict[str, list[Any]]  # Each field's values, by row.
Warn = Callable[[str], None]


class MissingColumn(FdrstreamError):
    """The history lacks what a rule needs."""


class History:
    """Creating one checks ids and times. `events` checks the rest, since that depends on the rule."""

    def __init__(self, table: Table, name: str, options: ReadOptions) -> None:
        self._options = options
        self._rows = table.rows
        self._cells = Cells(table, options)
        self._streams = self._cells.parsed("stream", required) or [options.stream] * len(table.rows)
        self._ids = self._cells.parsed("experiment_id", required)
        if not self._ids:
            self._ids = [f"{name}-{number}" for number in range(1, len(table.rows) + 1)]
        self._check_ids()
        self._point_out_likely_slips()
        self._timeline = Timeline(self._cells, self._streams, options)

    def events(self, configuration: Configuration | None, quiet: bool = False) -> list[Event]:
        """All events in order, or an error for the first bad cell."""
        rule = rule_named((configuration and configuration.procedure) or DEFAULT_PROCEDURE)
        warn = (lambda message: None) if quiet else self._options.warn
        columns = self._usable_columns(rule, warn)
        abandoned = self._find_abandoned(rule, columns, warn)
        at_start = {name: values for name, values in columns.items() if name in START_FIELDS}
        at_finish = {name: values for name, values in columns.items() if name in FINISH_FIELDS}
        events = [
            self._end(place, at_finish, abandoned=abandoned[place]) if finishing else self._start(place, at_start)
            for place, finishing in self._timeline.order
        ]
        streams = dict.fromkeys(self._streams)
        settings = [Event(stream=stream, experiment_id=None, body=configuration) for stream in streams if configuration]
        if columns.keys() - {"p_value", "effect"} or (configuration and configuration.params):
            self._rehearse(settings, events)
        return settings + events

    def _check_ids(self) -> None:
        seen: dict[tuple[str, str], int] = {}
        for row, stream, experiment_id in zip(self._rows, self._streams, self._ids, strict=True):
            first = seen.setdefault((stream, experiment_id), row.number)
            if first != row.number:
                remedy = "give each experiment its own id, or number the rows with --column experiment_id="
                raise self._cells.error(row, field="experiment_id", problem=f"is also the id in row {first}; {remedy}")

    def _point_out_likely_slips(self) -> None:
        spelt: dict[str, str] = {}
        for stream in dict.fromkeys(self._streams):
            if (first := spelt.setdefault(plain(stream), stream)) != stream:
                self._options.warn(f"{quoted(first)} and {quoted(stream)} are two streams, with a budget each")
        if plain(self._ids[-1]) in ("total", "sum", "average", "mean"):
            self._options.warn(f"row {self._rows[-1].number} looks like a total, but is run as an experiment")

    def _usable_columns(self, rule: type[Rule], warn: Warn) -> Columns:
        given = [field for field in (*START_FIELDS, *FINISH_FIELDS) if field in self._cells.columns]
        needs = [[name for name in (*rule.start_needs, *names) if name != "batch_size"] for names in rule.finish_needs]
        if not any(set(names) <= set(given) for names in needs):
            wanted = " or ".join(" and ".join(names) for names in needs)
            raise MissingColumn(f"{rule.name} needs columns for {wanted}; name them with --column FIELD=HEADER")
        columns = {}
        for field in given:
            if field in rule.fields | ALWAYS_ACCEPTED:
                columns[field] = self._cells.values(field)
            else:
                warn(f"dropping the column {self._cells.header_of(field)}: {rule.name} cannot use it")
        if "batch" in columns and "batch_size" not in columns:
            batches = list(zip(self._streams, columns["batch"], strict=True))
            sizes = Counter(batches)
            columns["batch_size"] = [sizes[stream, batch] if batch else None for stream, batch in batches]
        return columns

    def _find_abandoned(self, rule: type[Rule], columns: Columns, warn: Warn) -> list[bool]:
        statistics = [columns[name] for names in rule.finish_needs for name in names if name in columns]
        abandoned = [all(value is None for value in row) for row in zip(*statistics, strict=True)]
        if numbers := [str(row.number) for row, gone in zip(self._rows, abandoned, strict=True) if gone]:
            rows = ", ".join(numbers[:10]) + (", …" if len(numbers) > 10 else "")
            warn(f"{counted(len(numbers), 'test')} with no result, taken as abandoned: row {rows}")
        return abandoned

    def _start(self, place: int, columns: Columns) -> Event:
        fields = {name: values[place] for name, values in columns.items()}
        if self._timeline.starts:
            fields["time"] = self._timeline.starts[place]
        if self._cells.has_labels:
            fields["labels"] = self._cells.labels_of(self._rows[place])
        return self._event(STARTED, place, fields)

    def _end(self, place: int, columns: Columns, abandoned: bool) -> Event:
        time = self._timeline.ends[place] if self._timeline.ends else None
        if abandoned:
            return self._event(ABANDONED, place, fields={"time": time, "reason": "no result in the history"})
        if self._timeline.ends and time is None:
            problem = "is missing, though the test has a result; fill it in"
            raise self._cells.error(self._rows[place], field="finished_at", problem=problem)
        fields = {name: values[place] for name, values in columns.items()}
        return self._event(FINISHED, place, fields=fields | {"time": time})

    def _event(self, kind: str, place: int, fields: dict[str, Any]) -> Event:
        row = self._rows[place]
        names = {"type": kind, "stream": self._streams[place], "experiment_id": self._ids[place]}
        event = event_from_fields(names | fields)
        if isinstance(event.body, Unusable):
            raise self._refused(row, event.body.message)
        if fields.keys() & {"labels", "support"} and len(encode_event(event)) > MAX_EVENT_BYTES:
            raise self._refused(row, f"its event would be larger than {MAX_EVENT_BYTES:,} bytes; shorten its cells")
        return event

    def _rehearse(self, settings: list[Event], events: list[Event]) -> None:
        """Some cells are wrong only beside others, such as a lag that jumps."""
        engine = Engine()
        for event in settings:
            engine.handle(event)
        for (place, _), event in zip(self._timeline.order, events, strict=True):
            for record in engine.handle(event):
                if isinstance(record, Notice) and record.code in ("invalid", "conflict", "too-large"):
                    raise self._refused(self._rows[place], record.message)

    def _refused(self, row: Row, message: str) -> FdrstreamError:
        """A refusal begins with the field that it is about, if there is one."""
        field = message.split()[0].partition("[")[0].rstrip(":")
        column = f", column {self._cells.header_of(field)}" if field in self._cells.columns else ""
        return FdrstreamError(f"row {row.number}{column}: {message}")

"""A history, a table of experiments, as events."""

from collections import Counter
from dataclasses import replace
from typing import Any, Final

from processor.common.errors import FdrstreamError
from processor.common.text import counted, quoted
from processor.engine.core import Engine
from processor.engine.events import ABANDONED, FINISHED, STARTED, Configuration, Event, Unusable
from processor.engine.records import Notice
from processor.history.columns.cells import Cells
from processor.history.columns.control_arm import shows_a_control
from processor.history.columns.header_names import START_FIELDS, STATISTICS
from processor.history.columns.table import Table
from processor.history.experiments.bare_statistics import BareStatistics
from processor.history.experiments.grouping import TableExperiment, find_experiments, rows_of
from processor.history.experiments.result_source import Fields, MissingColumn, ResultSource
from processor.history.experiments.run_dates import with_spans
from processor.history.experiments.with_plans import PlannedResults
from processor.history.order.event_order import order_of, shuffled
from processor.history.order.sorted_check import check_order
from processor.history.read_options import ReadOptions, Warn, ignore, listed
from processor.outcomes.causes import notice_cause
from processor.procedures.catalogue import DEFAULT_PROCEDURE, rule_named
from processor.procedures.inputs import ALWAYS_ACCEPTED
from processor.procedures.rule import Rule
from processor.wire.event_codec import MAX_EVENT_BYTES, encode_event, event_from_fields

_OF_ANY_TABLE: Final = ("experiment_id", "stream", "status", "started_at", "finished_at", "decision_times")
_ROWS_THAT_ALWAYS_FIT: Final = 50  # In an event, even with the longest names.

Columns = dict[str, list[Any]]  # Each field's values, by row.


def _is_planned(cells: Cells, experiments: list[TableExperiment], options: ReadOptions) -> bool:
    """A table with a p-value for each experiment is taken at its word, unless a flag asks for more."""
    if options.names_metrics or not cells.measures:
        return options.names_metrics
    has_statistic = any(field in cells.columns for field in STATISTICS if field != "standard_error")
    has_arm_rows = cells.measures[0].arm is None and "variant" in cells.columns
    if not has_statistic or cells.was_chosen("p_value"):
        return not has_statistic
    is_grouped = any(len(each.places) > 1 for each in experiments)
    return has_arm_rows and is_grouped and shows_a_control(cells.rows, cells.columns, options)


class History:
    """Creating one checks ids and times. `events` checks the rest, since that depends on the rule."""

    def __init__(self, table: Table, name: str, options: ReadOptions) -> None:
        self._options = options
        self._cells = cells = Cells(table, options)
        experiments = with_spans(find_experiments(cells, name, options), cells, options)
        reading = PlannedResults if _is_planned(cells, experiments, options) else BareStatistics
        self._results: ResultSource = reading(cells, experiments, options)
        self._experiments = self._results.experiments
        if not self._experiments:
            raise FdrstreamError("the file has no experiment that can be run")
        if options.shuffle is not None:
            self._experiments = shuffled(self._experiments, cells, seed=options.shuffle)
        self._order = order_of(self._experiments, cells, options)
        shared = {field: cells.columns[field] for field in (*_OF_ANY_TABLE, *START_FIELDS) if field in cells.columns}
        cells.report_use(shared | self._results.columns, advice=self._results.advice)
        self.has_ids = "experiment_id" in cells.columns

    def events(self, configuration: Configuration | None, quiet: bool = False) -> list[Event]:
        return [event for event, _ in self.numbered_events(configuration, quiet=quiet)]

    def numbered_events(self, configuration: Configuration | None, quiet: bool = False) -> list[tuple[Event, int]]:
        """All events in order, each with its first row's number, or an error for the first bad cell."""
        rule = rule_named((configuration and configuration.procedure) or DEFAULT_PROCEDURE)
        warn = ignore if quiet else self._options.warn
        at_start = self._start_columns(rule, warn)
        self._results.choose(rule, warn)
        steps = [(self._experiments[place], ending) for place, ending in self._order]
        ended = [experiment for experiment, ending in steps if not ending and experiment.state == "ended"]
        check_order(ended, self._results.sort_keys(), replace(self._options, warn=warn))
        self._point_out_unfinished(warn)
        events = [
            (self._end(each) if ending else self._start(each, at_start), each.row_number) for each, ending in steps
        ]
        streams = dict.fromkeys(each.stream for each in self._experiments) if configuration else {}
        settings = [
            (Event(stream=stream, experiment_id=None, body=configuration), 0) for stream in streams if configuration
        ]
        if at_start or self._results.columns.keys() - {"p_value", "effect"} or (configuration and configuration.params):
            self._rehearse(settings + events)
        return settings + events

    def _start_columns(self, rule: type[Rule], warn: Warn) -> Columns:
        cells = self._cells
        if missing := [name for name in rule.start_needs if name != "batch_size" and name not in cells.columns]:
            raise MissingColumn(
                f"{rule.name} needs columns for {missing[0]}; name it with --column {missing[0]}=HEADER"
            )
        columns = {}
        for field in (field for field in START_FIELDS if field in cells.columns):
            if field in rule.fields | ALWAYS_ACCEPTED:
                columns[field] = cells.values(field)
            else:
                warn(f"dropping the column {cells.header_of(field)}: {rule.name} cannot use it")
        if "batch" in columns and "batch_size" not in columns:
            batches = {each.places[0]: (each.stream, columns["batch"][each.places[0]]) for each in self._experiments}
            sizes = Counter(batch for batch in batches.values() if batch[1])
            columns["batch_size"] = [sizes.get(batches.get(place, ("", None))) for place in range(len(cells.rows))]
        return columns

    def _point_out_unfinished(self, warn: Warn) -> None:
        groups: dict[tuple[str, bool], list[TableExperiment]] = {}
        for each in sorted(self._experiments, key=lambda each: each.row_number):
            groups.setdefault((each.state, self._results.result(each) is not None), []).append(each)
        to_finish = "give each a past end, and a status such as stopped if the file has one"
        remarks = {
            ("ended", False): "with no result, taken as abandoned; if one is still running, give it the status running",
            ("cancelled", True): "abandoned by its status, so its result is left out; to use it, pass --column status=",
            ("running", True): f"still running, so the interim result is left out; to decide on it, {to_finish}",
            ("running", False): "still running, so only started; to abandon one, give it the status abandoned",
        }
        for key, remark in remarks.items():
            if experiments := groups.get(key):
                warn(f"{listed(rows_of(experiments))}: {counted(len(experiments), 'test')} {remark}")

    def _start(self, experiment: TableExperiment, columns: Columns) -> Event:
        place = experiment.places[0]
        fields = {name: values[place] for name, values in columns.items()} | self._results.plan(experiment)
        if self._cells.label_names:
            fields["labels"] = self._labels_of(experiment)
        if self._options.backfill and experiment.state != "running":
            fields["backfill"] = True
        return self._event(STARTED, experiment, fields | {"time": experiment.start})

    def _labels_of(self, experiment: TableExperiment) -> dict[str, str]:
        """Those on which its rows agree, so that their order does not matter."""
        rows = [self._cells.labels_of(self._cells.rows[place]) for place in experiment.places]
        values = {name: {row[name] for row in rows if name in row} for name in self._cells.label_names}
        return {name: found.pop() for name, found in values.items() if len(found) == 1}

    def _end(self, experiment: TableExperiment) -> Event:
        result = self._results.result(experiment) if experiment.state == "ended" else None
        if result is None:
            reason = "no result in the history" if self._results.result(experiment) is None else "by its status"
            return self._event(ABANDONED, experiment, fields={"time": experiment.end, "reason": reason})
        if experiment.end is None and "finished_at" in self._cells.columns:
            problem = "is missing or in the future, though the test has ended; correct it"
            raise self._cells.error(self._cells.rows[experiment.places[0]], field="finished_at", problem=problem)
        return self._event(FINISHED, experiment, fields=result | {"time": experiment.end})

    def _event(self, kind: str, experiment: TableExperiment, fields: Fields) -> Event:
        event = event_from_fields({"type": kind, "stream": experiment.stream, "experiment_id": experiment.id, **fields})
        if isinstance(event.body, Unusable):
            raise self._refused(experiment, event.body.message)
        could_be_large = fields.keys() & {"labels", "support"} or len(fields.get("results", ())) > _ROWS_THAT_ALWAYS_FIT
        if could_be_large and len(encode_event(event)) > MAX_EVENT_BYTES:
            raise self._refused(
                experiment, f"its event would be larger than {MAX_EVENT_BYTES:,} bytes; shorten its cells"
            )
        return event

    def _rehearse(self, events: list[tuple[Event, int]]) -> None:
        """Some cells are wrong only beside others, such as a lag that jumps."""
        engine = Engine()
        for event, number in events:
            for record in engine.handle(event):
                if isinstance(record, Notice) and record.code in ("invalid", "conflict", "too-large"):
                    raise self._refused(
                        next(each for each in self._experiments if each.row_number == number), record.message
                    )

    def _refused(self, experiment: TableExperiment, message: str) -> FdrstreamError:
        cause = notice_cause(message)
        if cause.row is not None:
            row = (self._results.result(experiment) or {})["results"][cause.row]
            message = f"{quoted(row['variant'])} on {quoted(row['metric'])} {cause.problem}"
        column = f", column {self._cells.header_of(cause.field)}" if cause.field in self._cells.columns else ""
        remedy = "; choose fewer metrics with --goal METRIC=DIRECTION" if cause.kind == "too-many-comparisons" else ""
        # A rule with tau below 1 takes only the simplest plans.
        kind = MissingColumn if cause.field == "goals" else FdrstreamError
        return kind(f"row {experiment.row_number}{column}: {message}{remedy}")

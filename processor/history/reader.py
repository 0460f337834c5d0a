"""A history, a table of experiments, as events."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, Final

from processor.common.errors import FdrstreamError
from processor.common.text import counted
from processor.engine.events import ABANDONED, FINISHED, OBSERVED, STARTED, Configuration, Event, Unusable
from processor.engine.records import Record
from processor.history.columns.cells import Cells
from processor.history.columns.header_names import START_FIELDS
from processor.history.columns.layout import layout_of
from processor.history.columns.table import Table
from processor.history.experiments.bare_statistics import BareStatistics
from processor.history.experiments.controls import point_out_left_out_arms
from processor.history.experiments.grouping import TableExperiment, find_experiments, rows_of
from processor.history.experiments.periods import read_periods
from processor.history.experiments.result_source import Fields, MissingColumn, ResultSource
from processor.history.experiments.run_dates import with_spans
from processor.history.experiments.user_table import total_users
from processor.history.experiments.what_decides import check_flagged_numbers, is_planned
from processor.history.experiments.with_plans import PlannedResults
from processor.history.offline_run import OfflineRun
from processor.history.order.event_order import END, START, order_of, shuffled, time_of
from processor.history.order.sorted_check import check_order
from processor.history.read_options import ReadOptions, Warn, ignore, listed
from processor.history.rehearsal import RowEvent, refusal, rehearse
from processor.procedures.catalogue import DEFAULT_PROCEDURE, rule_named
from processor.procedures.inputs import ALWAYS_ACCEPTED
from processor.procedures.rule import Rule
from processor.wire.event_codec import MAX_EVENT_BYTES, encode_event, event_from_fields
from processor.wire.plain_json import alike, plain_event_from

_OF_ANY_TABLE: Final = ("experiment_id", "stream", "status", "started_at", "finished_at", "decision_times")
_ROWS_THAT_ALWAYS_FIT: Final = 50  # In an event, even with the longest names.
_KINDS_OF_ROW: Final = {
    "totals": "",
    "per-user": ", one for each user",
    "daily": " of periods, which are added up",
    "cumulative": " of running totals",
}

Columns = dict[str, list[Any]]  # Each field's values, by row.


class History:
    """Creating one checks ids and times. `events` checks the rest, since that depends on the rule.

    `summary` has the few lines that say how the table was read.
    """

    def __init__(self, table: Table, name: str, options: ReadOptions, supposes_max_counts: bool = False) -> None:
        self._source = table, name
        self._options = options
        if options.rows == "per-user":
            table, layout, users = total_users(table, options)
            self._cells = cells = Cells(table, layout, options)
        else:
            self._cells = cells = Cells(table, layout_of(table, options), options)
            check_flagged_numbers(cells, options)
            users = 0
        experiments = find_experiments(cells, name, options)
        periods = read_periods(cells, experiments, options)
        experiments = with_spans(experiments, cells, periods, options)
        self._results: ResultSource
        if is_planned(cells, experiments, options):
            self._results = PlannedResults(cells, experiments, periods, options, supposes_max_counts)
        else:
            self._results = BareStatistics(cells, experiments, options)
        point_out_left_out_arms(cells, options)
        self._experiments = self._results.experiments
        if not self._experiments:
            raise FdrstreamError("the file has no experiment that can be run")
        if options.shuffle is not None:
            self._experiments = shuffled(self._experiments, cells, seed=options.shuffle)
        self._order = order_of(self._experiments, list(map(self._results.looks, self._experiments)), cells, options)
        fields = (*_OF_ANY_TABLE, *START_FIELDS, *(["period"] if periods else []))
        used = {field: cells.columns[field] for field in fields if field in cells.columns} | self._results.columns
        cells.point_out_unused(used, left_out=self._results.left_out, advice=self._results.advice)
        self.summary = self._describe(rows=users or len(cells.rows), used=used)
        self._latest_start: tuple[Fields, Event | None] = {}, None  # Most starts are like the one before.
        self._has_labels = bool(cells.label_names)
        self.has_ids = "experiment_id" in cells.columns

    def _describe(self, rows: int, used: dict[str, int]) -> list[str]:
        arms = f" with {counted(self._results.arms, 'arm')}" if self._results.arms else ""
        counts = f"{counted(len(self._experiments), 'experiment')}{arms}"
        source = f"{counted(rows, 'row')}{_KINDS_OF_ROW[self._options.rows]}"
        return [
            f"read {counts} from {source}, to decide on {self._results.shape}",
            f"columns: {self._cells.describe_use(used)}",
            *filter(None, self._results.describe()),
        ]

    def with_looks(self) -> "History | None":
        """Running totals as looks, even of a test with no `max_count`. That is taken to be the size that it reached."""
        if self._options.rows != "cumulative":
            return None
        silent = replace(self._options, warn=ignore, note=ignore, keep_order=True)
        return History(*self._source, options=silent, supposes_max_counts=True)

    def events(self, configuration: Configuration | None, quiet: bool = False) -> list[Event]:
        return [event for event, _ in self.numbered_events(configuration, quiet=quiet)]

    def numbered_events(self, configuration: Configuration | None, quiet: bool = False) -> list[tuple[Event, int]]:
        """All events in order, each with its first row's number, or an error for the first bad cell."""
        warn = ignore if quiet else self._options.warn
        at_start = self._prepare(configuration, warn)
        events = list(self._row_events(configuration, at_start))
        if self._needs_a_rehearsal(configuration, at_start):
            self._rehearse(OfflineRun(partitions=1), events, warn)
        return [(each.event, each.row_number) for each in events]

    def records(self, configuration: Configuration | None, run: OfflineRun) -> list[Record]:
        """Or an error for the first bad cell. A rehearsal serves as the run itself."""
        at_start = self._prepare(configuration, self._options.warn)
        events = self._row_events(configuration, at_start)
        if self._needs_a_rehearsal(configuration, at_start):
            return self._rehearse(run, events, self._options.warn)
        return [record for each in events for record in run.handle(each.event)]

    def _needs_a_rehearsal(self, configuration: Configuration | None, at_start: Columns) -> bool:
        has_more_than_p_values = self._results.columns.keys() - {"p_value", "effect"}
        return bool(at_start or has_more_than_p_values or (configuration and configuration.params))

    def _rehearse(self, run: OfflineRun, events: Iterable[RowEvent], warn: Warn) -> list[Record]:
        return rehearse(run, events, cells=self._cells, incomplete=self._results.incomplete, warn=warn)

    def _prepare(self, configuration: Configuration | None, warn: Warn) -> Columns:
        """Makes the checks that depend on the rule, and returns the columns of the starts that it can use."""
        rule = rule_named((configuration and configuration.procedure) or DEFAULT_PROCEDURE)
        at_start = self._start_columns(rule, warn)
        self._results.choose(rule, warn)
        experiments = self._experiments
        started = (experiments[place] for place, stage in self._order if stage == START)
        ended = [experiment for experiment in started if experiment.state == "ended"]
        check_order(ended, self._results.sort_keys(), replace(self._options, warn=warn))
        self._point_out_unfinished(warn)
        return at_start

    def _row_events(self, configuration: Configuration | None, at_start: Columns) -> Iterator[RowEvent]:
        """Settings come first, and have the row number 0."""
        experiments = self._experiments
        if configuration:
            for stream in dict.fromkeys(each.stream for each in experiments):
                yield RowEvent(Event(stream=stream, experiment_id=None, body=configuration), row_number=0, place=-1)
        for place, stage in self._order:
            if stage == START:
                yield self._start(experiments[place], at_start)
            elif stage == END:
                yield self._end(experiments[place])
            else:
                yield self._look(experiments[place], number=stage)

    def _look(self, experiment: TableExperiment, number: int) -> RowEvent:
        look = self._results.looks(experiment)[number - 1]
        fields = {"results": look.results}
        return self._event(OBSERVED, experiment, fields, time=time_of(look, experiment), row_number=look.row_number)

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
        unusual = (each for each in self._experiments if each.state != "ended" or not self._results.has_a_result(each))
        for each in sorted(unusual, key=lambda each: each.row_number):
            has_looks = each.state == "running" and "sequential" in self._results.plan(each)
            if not (has_looks and self._options.rows == "cumulative"):
                groups.setdefault((each.state, self._results.has_a_result(each)), []).append(each)
            elif self._cells.columns.keys().isdisjoint(("status", "finished_at")):
                groups.setdefault(("not said", True), []).append(each)
        to_finish = "give each a past end, and a status such as stopped if the file has one"
        has_max_count = self._options.max_count or "max_count" in self._results.columns
        may_take_looks = has_max_count and self._options.rows == "totals"
        remarks = {
            ("ended", False): "with no result, taken as abandoned; if one is still running, give it the status running",
            ("cancelled", True): "abandoned by its status, so its result is left out; to use it, pass --column status=",
            ("running", True): f"still running, so the interim result is left out; to decide on it, {to_finish}"
            + ("; to send it as a look, pass --rows cumulative" if may_take_looks else ""),
            ("not said", True): "left to run until a win or max_count; to finish one now, give it the status stopped",
            ("running", False): "still running, so only started; to abandon one, give it the status abandoned",
        }
        for key, remark in remarks.items():
            if experiments := groups.get(key):
                warn(f"{listed(rows_of(experiments))}: {counted(len(experiments), 'test')} {remark}")

    def _start(self, experiment: TableExperiment, columns: Columns) -> RowEvent:
        place = experiment.places[0]
        fields = self._results.plan(experiment)
        if columns:
            fields = {name: values[place] for name, values in columns.items()} | fields
        if self._has_labels:
            fields = fields | {"labels": self._labels_of(experiment)}
        if self._options.backfill and experiment.state != "running":
            fields = fields | {"backfill": True}
        earlier_fields, earlier = self._latest_start
        is_alike = fields == earlier_fields and not self._has_labels  # With labels, each event's size is checked.
        if earlier and is_alike and (event := alike(earlier, experiment.stream, experiment.id, time=experiment.start)):
            return RowEvent(event, row_number=experiment.row_number, place=place)
        made = self._event(STARTED, experiment, fields, time=experiment.start)
        self._latest_start = fields, made.event
        return made

    def _labels_of(self, experiment: TableExperiment) -> dict[str, str]:
        """Those on which its rows agree, so that their order does not matter."""
        rows = [self._cells.labels_of(self._cells.rows[place]) for place in experiment.places]
        values = {name: {row[name] for row in rows if name in row} for name in self._cells.label_names}
        return {name: found.pop() for name, found in values.items() if len(found) == 1}

    def _end(self, experiment: TableExperiment) -> RowEvent:
        result = self._results.result(experiment) if experiment.state == "ended" else None
        if result is None:
            reason = "by its status" if self._results.has_a_result(experiment) else "no result in the history"
            return self._event(ABANDONED, experiment, {"reason": reason}, time=experiment.end)
        if experiment.end is None and "finished_at" in self._cells.columns:
            problem = "is missing or in the future, though the test has ended; correct it"
            raise self._cells.error(self._cells.rows[experiment.places[0]], field="finished_at", problem=problem)
        return self._event(FINISHED, experiment, result, time=experiment.end)

    def _event(
        self, kind: str, experiment: TableExperiment, fields: Fields, time: int | None, row_number: int = 0
    ) -> RowEvent:
        whole = {"type": kind, "stream": experiment.stream, "experiment_id": experiment.id, "time": time, **fields}
        event = plain_event_from(whole) or event_from_fields(whole)
        made = RowEvent(event, row_number=row_number or experiment.row_number, place=experiment.places[0])
        results = fields.get("results", ())
        if type(event.body) is Unusable:
            raise refusal(event.body.message, row_number=made.row_number, results=results, cells=self._cells)
        could_be_large = "labels" in fields or "support" in fields or len(results) > _ROWS_THAT_ALWAYS_FIT
        if could_be_large and len(encode_event(event)) > MAX_EVENT_BYTES:
            problem = f"its event would be larger than {MAX_EVENT_BYTES:,} bytes; shorten its cells"
            raise refusal(problem, row_number=made.row_number, results=results, cells=self._cells)
        return made

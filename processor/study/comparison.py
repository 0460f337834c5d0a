"""What several rules would have decided on the same experiments."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec import structs

from processor.common.progress import Progress
from processor.engine.admission import unusable_fields
from processor.engine.core import Engine
from processor.engine.events import Configuration, Event, Unusable
from processor.engine.records import Correction, Decision, LevelAssigned, Notice
from processor.history.experiments.result_source import MissingColumn
from processor.history.reader import History
from processor.outcomes.corrected import StandingDecisions
from processor.procedures.catalogue import CATALOGUE, DEFAULT_PROCEDURE, rule_named
from processor.procedures.inputs import Design, Evidence
from processor.procedures.rule import DISCOVERY
from processor.study.offline import OFFLINE_BH, offline_bh


@dataclass
class Trace:
    """One rule on one stream. Time is counted in tests started."""

    stream: str
    procedure: str
    tests: int = 0
    refused: int = 0
    levels: dict[int, float] = field(default_factory=dict)
    discovered_at: list[int] = field(default_factory=list)
    discovered: list[str] = field(default_factory=list)

    def follow(self, correction: Correction) -> None:
        if correction.previous_outcome == DISCOVERY:
            place = self.discovered.index(correction.experiment_id)
            del self.discovered[place], self.discovered_at[place]
        if correction.outcome == DISCOVERY:
            self.discovered.append(correction.experiment_id)
            self.discovered_at.append(self.tests)


class Count(NamedTuple):
    """A row of the comparison's table."""

    stream: str
    procedure: str
    controls: str
    tests: int
    discoveries: int
    refused: int


def counts_of(traces: Iterable[Trace], configurations: Iterable[Configuration]) -> list[Count]:
    controls = {
        each.procedure: CATALOGUE[each.procedure].promise(each.params or {}).in_brief
        for each in configurations
        if each.procedure in CATALOGUE
    }
    return [
        Count(
            stream=each.stream,
            procedure=each.procedure,
            controls=controls.get(each.procedure, "FDR, offline"),
            tests=each.tests,
            discoveries=len(each.discovered),
            refused=each.refused,
        )
        for each in sorted(traces, key=lambda each: each.stream)
    ]


def recast(events: Iterable[Event], configuration: Configuration) -> list[Event]:
    """The same experiments under other settings, without the fields that the rule cannot use."""
    rule = rule_named(configuration.procedure or DEFAULT_PROCEDURE)
    streams = set()
    recast_events = []
    for event in events:
        if isinstance(body := event.body, Configuration | Unusable):
            continue
        if event.stream not in streams:
            streams.add(event.stream)
            recast_events.append(Event(stream=event.stream, experiment_id=None, body=configuration))
        if isinstance(body, Design | Evidence):
            body = structs.replace(body, **dict.fromkeys(unusable_fields(rule, type(body))))
        recast_events.append(structs.replace(event, body=body))
    return recast_events


def events_under(configuration: Configuration, source: History | Sequence[Event], quiet: bool) -> list[Event]:
    """Raises `MissingColumn`. `quiet` keeps a history from repeating its warnings."""
    return source.events(configuration, quiet=quiet) if isinstance(source, History) else recast(source, configuration)


def can_run(events: Sequence[Event], procedure: str) -> bool:
    """Whether the events bring the fields that the rule needs, within its limits."""
    rule = rule_named(procedure)
    starts = [(event.stream, event.body) for event in events if isinstance(event.body, Design)]
    finishes = [event.body for event in events if isinstance(event.body, Evidence)]
    longest = max(Counter(stream for stream, _ in starts).values(), default=0)
    planned = rule.takes_plans() and any(design.goals for _, design in starts)
    return (
        longest <= (rule.max_tests or longest)
        and all(getattr(design, name) is not None for _, design in starts for name in rule.start_needs)
        and (planned or any(_brings(end, names) for end in finishes for names in rule.finish_needs))
    )


def _brings(evidence: Evidence, names: Iterable[str]) -> bool:
    return all(getattr(evidence, name) is not None for name in names)


def trace(events: Iterable[Event], procedure: str) -> list[Trace]:
    engine = Engine()
    traces: dict[str, Trace] = {}
    for event in events:
        for record in engine.handle(event):
            stream = record.stream or ""
            each = traces.get(stream) or traces.setdefault(stream, Trace(stream, procedure))
            if isinstance(record, LevelAssigned | Decision):
                each.tests = max(each.tests, record.index)
                if record.level is not None:
                    each.levels[record.index] = record.level
                if isinstance(record, Decision) and record.outcome == DISCOVERY:
                    each.discovered_at.append(each.tests)
                    each.discovered.append(record.experiment_id)
            elif isinstance(record, Correction):
                each.follow(record)
            elif isinstance(record, Notice):
                each.refused += record.is_refusal
    return list(traces.values())


def trace_offline(events: Iterable[Event], alpha: float) -> list[Trace]:
    """An abandoned test counts as p = 1, and one that is still running is left out."""
    engine = Engine()
    standing = StandingDecisions()
    for event in recast(events, Configuration("uncorrected", alpha)):
        for record in engine.handle(event):
            standing.take(record)
    results: defaultdict[str, list[Decision]] = defaultdict(list)
    for decision in standing:
        results[decision.stream].append(decision)
    traces = []
    for stream, decisions in results.items():
        places = offline_bh([1.0 if each.p_value is None else each.p_value for each in decisions], alpha)
        traces.append(
            Trace(
                stream=stream,
                procedure=OFFLINE_BH,
                tests=len(decisions),
                discovered=[decisions[n].experiment_id for n in places],
            )
        )
    return traces


def compare(
    source: History | Sequence[Event], configurations: Sequence[Configuration], progress: Progress
) -> tuple[list[Trace], dict[str, str]]:
    """The traces, and for each rule that cannot run on this source, why."""
    traces: list[Trace] = []
    skipped = {}
    for done, configuration in enumerate(configurations):
        name = str(configuration.procedure)
        settings = Configuration("uncorrected") if name == OFFLINE_BH else configuration
        try:
            events = events_under(settings, source, quiet=bool(traces))
        except MissingColumn as error:
            events = []
            reason = str(error)
        else:
            reason = f"{name} lacks a field that it needs, or is past its limit; see `fdrstream procedures {name}`"
        if can_run(events, str(settings.procedure)):
            traces += trace_offline(events, configuration.alpha or 0.05) if name == OFFLINE_BH else trace(events, name)
        elif name != OFFLINE_BH:
            skipped[name] = reason
        progress(done + 1, len(configurations))
    return traces, skipped

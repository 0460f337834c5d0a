"""Whether a stream takes an event. Each check raises `Refusal` or returns, and changes nothing."""

from collections.abc import Callable, Sequence
from functools import cache
from operator import attrgetter
from typing import Any, Final

from msgspec import structs

from processor.common.errors import Refusal
from processor.engine import planned, retests, waiting
from processor.engine.events import Abandonment, Configuration
from processor.engine.state import Row, StreamState
from processor.inference.pairs import Pair
from processor.procedures.catalogue import Settings, resolve_settings
from processor.procedures.inputs import ALWAYS_ACCEPTED, PLAN_FIELDS, Design, Evidence
from processor.procedures.rule import Rule

OTHER_KIND: Final = "use another stream, since the two kinds must not share a budget"
IF_THAT_WAS_WRONG: Final = "if that was wrong, send a correction"
_TO_JUDGE: Final = " with this result"
_TO_WITHDRAW: Final = " with no result, which withdraws any result"
_NO_FIELDS: Final = Design()
_STATISTICS: Final = ("p_value", "e_value", "z", "local_fdr", "standard_error")


@cache
def unusable_fields(rule: type[Rule], body: type[Design | Evidence]) -> tuple[str, ...]:
    usable = rule.fields | ALWAYS_ACCEPTED | ({*PLAN_FIELDS, "results"} if rule.takes_plans() else set())
    return tuple(name for name in body.__struct_fields__ if name not in usable)


@cache
def _unusable_values(rule: type[Rule], body: type[Design | Evidence]) -> Callable[[Any], tuple[Any, ...]]:
    return attrgetter(*unusable_fields(rule, body))


def check_fields(rule: type[Rule], body: Design | Evidence) -> None:
    values = _unusable_values(rule, type(body))(body)
    if values.count(None) < len(values):
        for name, value in zip(unusable_fields(rule, type(body)), values, strict=True):
            if value is not None and (name, value) != ("lag", 0):
                raise Refusal("invalid", f"{name} cannot be used by this stream's procedure, {rule.name}")


def check_configuration(stream: StreamState, configuration: Configuration) -> Settings:
    settings = resolve_settings(configuration.procedure, configuration.alpha, configuration.params, stream.revision)
    if settings == stream.settings and (stream.counters.configured or stream.counters.started):
        raise Refusal("duplicate", "the stream already has these settings")
    if stream.counters.started:
        in_use = f"{stream.settings.procedure} at alpha {stream.rule.alpha}"
        raise Refusal("conflict", f"the stream has started tests under {in_use}; use a new stream for other settings")
    return settings


def check_room(stream: StreamState) -> None:
    started = stream.counters.started
    rule = stream.rule
    if rule.bound and started >= rule.bound:
        raise Refusal("exhausted", f"the stream has reached its bound of {rule.bound:,} tests; use a new stream")
    if rule.max_tests and started >= rule.max_tests:
        raise Refusal("exhausted", f"{rule.name} is limited to {rule.max_tests:,} tests in a stream; use a new stream")


def check_start(stream: StreamState, experiment_id: str, row: Row | None, design: Design) -> None:
    retests.check_id(stream, experiment_id)
    if row and row.design is not None:
        # A test that was live in one export is past in the next. The first mark stands.
        if row.design == design or row.design == structs.replace(design, backfill=row.design.backfill):
            raise Refusal("duplicate", "the experiment has already started")
        raise Refusal("conflict", "the experiment has already started with other fields; a restart needs a new id")
    if stream.counters.configuration_refused:
        raise Refusal("invalid", "the stream's configuration was refused; send a valid one, then this start again")
    rule = stream.rule
    if design != _NO_FIELDS:
        check_fields(type(rule), design)
    for name in rule.start_needs:
        if getattr(design, name) is None:
            raise Refusal("invalid", f"{name} is missing; {rule.name} needs it on every start")
    if design.goals is not None:
        planned.check_start(rule, design)
    if design.margins or stream.counters.do_no_harm:
        _check_kind(stream, design)
    check_room(stream)
    rule.admit(stream.counters.started + 1, design)
    if rule.defers or design.lag:
        waiting.check_start(stream, design)


def _check_kind(stream: StreamState, design: Design) -> None:
    """Most do-no-harm tests pass, and their rewards would buy the other kind a loose level."""
    if stream.counters.started and design.is_do_no_harm != stream.counters.do_no_harm:
        if design.is_do_no_harm:
            kinds = "names the goal, which makes a do-no-harm test, and this stream holds tests that must show a gain"
        else:
            kinds = "has none for the goal, and this stream holds only do-no-harm tests"
        raise Refusal("invalid", f"margins {kinds}; {OTHER_KIND}")


def check_evidence(stream: StreamState, row: Row | None, evidence: Evidence) -> Sequence[Pair] | None:
    """Returns a planned experiment's results, paired."""
    rule = stream.rule
    design = row.design if row else None
    if design is None and not (stream.counters.configured or stream.counters.started):
        # The stream's rule is not known yet. The result is checked again when its start comes.
        if evidence.results:
            planned.check_early_results(evidence, stream.revision)
        elif all(getattr(evidence, name) is None for name in _STATISTICS):
            raise Refusal("invalid", "p_value is missing")
        return None
    check_fields(type(rule), evidence)
    if row and design and design.goals:
        return planned.check_finish(rule, row, evidence, stream.revision)
    if evidence.results:
        if design:
            raise planned.no_plan()
        planned.check_early_results(evidence, stream.revision)
    elif not (design and design.sequential):
        _check_statistics(rule, evidence)
    elif evidence.p_value is not None:
        raise Refusal("invalid", "p_value must be left out: a sequential test is decided on its looks")
    return None


def _check_statistics(rule: Rule, evidence: Evidence) -> None:
    for names in rule.finish_needs:
        for name in names:
            if getattr(evidence, name) is None:
                break
        else:
            return rule.inspect(evidence)
    missing = (" and ".join(name for name in names if getattr(evidence, name) is None) for names in rule.finish_needs)
    raise Refusal("invalid", f"{' or '.join(missing)} is missing")


def check_end(
    stream: StreamState, experiment_id: str, row: Row | None, end: Evidence | Abandonment
) -> Sequence[Pair] | None:
    """Returns a planned experiment's results, paired."""
    retests.check_id(stream, experiment_id)
    pairs = check_evidence(stream, row, end) if isinstance(end, Evidence) else None
    if row is None:
        waiting.check_held(stream, end)
    elif row.abandonment:
        message = "the experiment was already abandoned"
        raise _conflict(stream, message, _TO_JUDGE) if isinstance(end, Evidence) else Refusal("duplicate", message)
    elif row.evidence:
        if row.evidence == end or planned.repeats(row.evidence, end):
            raise Refusal("duplicate", "the experiment has already finished with this result")
        remedy = _TO_JUDGE if isinstance(end, Evidence) else _TO_WITHDRAW
        raise _conflict(stream, "the experiment has already finished with another result, which stands", remedy)
    elif row.outcome:
        decided = "the experiment was already decided at an interim look"
        raise Refusal("duplicate", decided) if isinstance(end, Evidence) else _conflict(stream, decided, _TO_WITHDRAW)
    return pairs


def _conflict(stream: StreamState, message: str, remedy: str) -> Refusal:
    if not stream.rule.revision.offers_corrections:
        return Refusal("conflict", message)
    remedy = remedy if stream.rule.takes_rewards_back else _TO_WITHDRAW
    return Refusal("conflict", f"{message}; {IF_THAT_WAS_WRONG}{remedy}")

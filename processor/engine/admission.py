"""Whether a stream takes an event. Each check raises `Refusal` or returns, and changes nothing."""

from collections.abc import Callable
from functools import cache
from operator import attrgetter
from typing import Any, Final

from processor.engine.events import Abandonment, Configuration, Look
from processor.engine.state import Row, StreamState
from processor.procedures.catalogue import Settings, settle
from processor.procedures.inputs import ALWAYS_ACCEPTED, Design, Evidence, Refusal
from processor.procedures.rule import Rule

MAX_HELD: Final = 10_000
RETEST_SUFFIX: Final = "#retest"
_STATISTICS: Final = ("p_value", "e_value", "z", "local_fdr", "standard_error")


@cache
def unusable_fields(rule: type[Rule], body: type[Design | Evidence]) -> tuple[str, ...]:
    return tuple(name for name in body.__struct_fields__ if name not in rule.fields | ALWAYS_ACCEPTED)


@cache
def _unusable_values(rule: type[Rule], body: type[Design | Evidence]) -> Callable[[Any], tuple[Any, ...]]:
    return attrgetter(*unusable_fields(rule, body))


def _check_fields(rule: Rule, body: Design | Evidence) -> None:
    values = _unusable_values(type(rule), type(body))(body)
    if values.count(None) < len(values):
        for name, value in zip(unusable_fields(type(rule), type(body)), values, strict=True):
            if value is not None and (name, value) != ("lag", 0):
                raise Refusal("invalid", f"{name} cannot be used by this stream's procedure, {rule.name}")


def _check_id(stream: StreamState, experiment_id: str) -> None:
    if experiment_id.endswith(RETEST_SUFFIX) and stream.settings.params.get("retest_after"):
        raise Refusal("invalid", f"an experiment_id that ends in {RETEST_SUFFIX} is reserved for this stream's retests")


def check_configuration(stream: StreamState, configuration: Configuration) -> Settings:
    settings = settle(configuration.procedure, configuration.alpha, configuration.params)
    if settings == stream.settings and (stream.head.configured or stream.head.started):
        raise Refusal("duplicate", "the stream already has these settings")
    if stream.head.started:
        standing = f"{stream.settings.procedure} at alpha {stream.rule.alpha}"
        raise Refusal("conflict", f"the stream has started tests under {standing}; use a new stream for other settings")
    return settings


def check_room(stream: StreamState) -> None:
    started, rule, bound = stream.head.started, stream.rule, stream.settings.params["bound"]
    if bound and started >= bound:
        raise Refusal("exhausted", f"the stream has reached its bound of {bound:,} tests; use a new stream")
    if rule.max_tests and started >= rule.max_tests:
        raise Refusal("exhausted", f"{rule.name} is limited to {rule.max_tests:,} tests in a stream; use a new stream")


def check_start(stream: StreamState, experiment_id: str, row: Row | None, design: Design) -> None:
    _check_id(stream, experiment_id)
    if row and row.design is not None:
        if row.design == design:
            raise Refusal("duplicate", "the experiment has already started")
        raise Refusal("conflict", "the experiment has already started with other fields; a restart needs a new id")
    if stream.head.configuration_refused:
        raise Refusal("invalid", "the stream's configuration was refused; send a valid one, then this start again")
    rule = stream.rule
    _check_fields(rule, design)
    for name in rule.start_needs:
        if getattr(design, name) is None:
            raise Refusal("invalid", f"{name} is missing; {rule.name} needs it on every start")
    check_room(stream)
    rule.admit(stream.head.started + 1, design)


def check_evidence(stream: StreamState, design: Design | None, evidence: Evidence) -> None:
    rule = stream.rule
    if design is None and not (stream.head.configured or stream.head.started):
        # The stream's rule is not known yet. The result is checked again when its start comes.
        if all(getattr(evidence, name) is None for name in _STATISTICS):
            raise Refusal("invalid", "p_value is missing")
        return None
    _check_fields(rule, evidence)
    if design and design.sequential:
        if evidence.p_value is not None:
            raise Refusal("invalid", "p_value must be left out: a sequential test is decided on its looks")
        return None
    for names in rule.finish_needs:
        for name in names:
            if getattr(evidence, name) is None:
                break
        else:
            return rule.inspect(evidence)
    missing = (" and ".join(name for name in names if getattr(evidence, name) is None) for names in rule.finish_needs)
    raise Refusal("invalid", f"{' or '.join(missing)} is missing")


def check_end(stream: StreamState, experiment_id: str, row: Row | None, end: Evidence | Abandonment) -> None:
    _check_id(stream, experiment_id)
    if isinstance(end, Evidence):
        check_evidence(stream, row.design if row else None, end)
    if row is None:
        if stream.head.held >= MAX_HELD:
            raise Refusal("too-large", f"the stream already holds {MAX_HELD:,} results that wait for their starts")
    elif row.abandonment:
        code = "duplicate" if isinstance(end, Abandonment) else "conflict"
        raise Refusal(code, "the experiment was already abandoned")  # type: ignore[arg-type]
    elif row.evidence:
        if row.evidence == end:
            raise Refusal("duplicate", "the experiment has already finished with this result")
        raise Refusal("conflict", "the experiment has already finished with another result, which stands")
    elif row.outcome:
        code = "duplicate" if isinstance(end, Evidence) else "conflict"
        raise Refusal(code, "the experiment was already decided at an interim look")  # type: ignore[arg-type]


def check_look(row: Row | None, look: Look) -> None:
    if row is None or row.design is None:
        raise Refusal("invalid", "experiment_id has not started; looks are cumulative, so send one after the start")
    if not row.design.sequential:
        raise Refusal("invalid", "the experiment was started without sequential, so it takes no interim looks")
    if row.outcome:
        raise Refusal("duplicate", "the experiment is already decided")
    if row.look:
        gains = (look.control.count - row.look.control.count, look.treatment.count - row.look.treatment.count)
        if gains == (0, 0) and look != row.look:
            raise Refusal("conflict", "a look with these counts and other summaries was already taken")
        if gains == (0, 0) or min(gains) < 0:
            raise Refusal("duplicate", "this look, or a later one, was already taken")

"""Whether a correction is taken, and the row that it leaves. Nothing here changes a stream."""

from hashlib import blake2b
from typing import Final, NamedTuple

from msgspec import structs, to_builtins

from processor.common.errors import Refusal
from processor.common.revisions import REVISION
from processor.common.store import pack
from processor.engine import admission, looks, planned
from processor.engine.events import Abandonment, CorrectionRequest, Look
from processor.engine.state import Row, StreamState, Watch
from processor.inference.pairs import Pair
from processor.procedures.inputs import Evidence
from processor.procedures.rule import ABANDONED, DISCOVERY, Rule

MAX_CORRECTIONS: Final = 100
WOULD_WIN: Final = "the correction would make a win, and its sender may not"


class CheckedCorrection(NamedTuple):
    """`row` takes the old one's place. A running test then gets `look` as its first, with its `pairs`."""

    row: Row
    look: Look | None = None
    pairs: list[Pair] | None = None


def digest_of(result: Evidence | Abandonment | Look | None) -> bytes:
    """It is stored, so it is made of plain values. Neither a reason nor the order of the rows plays a part."""
    if isinstance(result, Look) and result.results:
        result = Evidence(results=result.results)
    fields = to_builtins(result) if isinstance(result, Evidence | Look) else {}
    if "results" in fields:
        fields["results"] = sorted(fields["results"], key=lambda row: (row["variant"], row.get("metric", "")))
    return blake2b(pack(fields)[1:], digest_size=8).digest()


def check_not_superseded(row: Row, end: Evidence | Abandonment) -> None:
    """A late copy of the end that a correction has replaced is still only a repeat."""
    ended_at_a_look = row.first_end == b""
    if row.first_end == digest_of(end) or (ended_at_a_look and isinstance(end, Evidence)):
        raise Refusal("duplicate", "the experiment had already ended, and has been corrected since")


def check(stream: StreamState, row: Row | None, request: CorrectionRequest) -> CheckedCorrection:
    if row is None or row.design is None or row.test is None:
        raise Refusal("invalid", "experiment_id has not started, so there is nothing to correct; check its spelling")
    result = request.result()
    digest = digest_of(result)
    _check_number(row, request.number, digest)
    accepted = _of_a_decided_test(stream, row, request) if row.outcome else _of_a_running_test(row, result)
    accepted.row.corrections = [*(row.corrections or ()), digest]
    if request.forbid_win and _makes_a_win(stream.rule, row, accepted):
        raise Refusal("invalid", WOULD_WIN)
    return accepted


def _check_number(row: Row, number: int, digest: bytes) -> None:
    taken = row.corrections or []
    due = len(taken) + 1
    if number < due and taken[number - 1] == digest:
        raise Refusal("duplicate", f"correction {number} was already taken")
    if number < due:
        raise Refusal("conflict", f"number {number} was another correction; to correct it again, send number {due}")
    if number > due:
        raise Refusal("conflict", f"number {number:,} is out of order; this experiment's next correction has {due}")
    if number > MAX_CORRECTIONS:
        raise Refusal("too-large", f"the experiment has had {MAX_CORRECTIONS} corrections, which is the limit")


def _without_results(row: Row) -> Row:
    return Row(
        design=row.design,
        test=row.test,
        revision=row.revision,
        retest_of=row.retest_of,
        actors=row.actors,
        looks_taken=row.watch.looks if row.watch else row.looks_taken,
    )


def _as_look(result: Evidence | Look) -> Look:
    if isinstance(result, Look):
        return result
    if result != Evidence(results=result.results) or not result.results:
        forms = "results with a plan, and otherwise control and treatment"
        raise Refusal("invalid", f"the result of this sequential test must be in the form of a look: {forms}")
    return Look(results=result.results)


def _of_a_running_test(row: Row, result: Evidence | Look | None) -> CheckedCorrection:
    assert row.design
    if row.evidence or row.abandonment:
        raise Refusal("invalid", "the experiment has ended, and its verdict waits; withdraw it once it is decided")
    if not row.design.sequential:
        raise Refusal("invalid", "the experiment is running and takes no looks; finish it with the right result")
    fresh = _without_results(row)
    fresh.watch = Watch(looks=fresh.looks_taken)
    look = result and _as_look(result)
    pairs = looks.check(fresh, look, revision=REVISION) if look else None
    fresh.forgotten_digests = looks.latest_digests(row.forgotten_digests + row.look_digests)
    return CheckedCorrection(fresh, look=look, pairs=pairs)


def _of_a_decided_test(stream: StreamState, row: Row, request: CorrectionRequest) -> CheckedCorrection:
    fresh = _without_results(row)
    result = request.result()
    if result is not None:
        _judge_again(stream, fresh, result)
    elif row.outcome == ABANDONED:
        raise Refusal("conflict", "the experiment counts as abandoned already, so it has no result to withdraw")
    else:
        fresh.abandonment = Abandonment(reason=request.reason)
        fresh.outcome = ABANDONED
    end = row.evidence or row.abandonment
    fresh.first_end = row.first_end if row.first_end is not None else digest_of(end) if end else b""
    fresh.ended_at = row.ended_at
    fresh.held = row.held
    return CheckedCorrection(fresh)


def _judge_again(stream: StreamState, row: Row, result: Evidence | Look) -> None:
    """At the level that it had, on this result alone."""
    rule = stream.rule
    assert row.design and row.test
    only = "so a result can only be withdrawn; send the correction with no result"
    if not rule.takes_rewards_back:
        raise Refusal("invalid", f"this stream's procedure, {rule.name}, cannot take a reward back, {only}")
    if row.retest_of:
        raise Refusal("invalid", f"a retest has no data of its own, {only}")
    if isinstance(result, Look) or (row.design.sequential and not row.design.goals):
        look = _as_look(result)
        looks.take(row, look, looks.check(row, look, revision=REVISION), rule=rule)
        row.evidence = Evidence()
    else:
        pairs = admission.check_evidence(stream, row, result)
        row.evidence = result
        row.p_value = result.p_value
        if row.design.goals:
            planned.take_finish(row, pairs, rule=rule)
    row.p_value = 1.0 if row.p_value is None else row.p_value
    assert row.test.level is not None
    row.take_verdict(rule.compare(row.test.index, row.p_value, row.test.level))


def _makes_a_win(rule: Rule, before: Row, accepted: CheckedCorrection) -> bool:
    if accepted.look and accepted.pairs:
        trial = structs.replace(accepted.row, watch=Watch())
        if not accepted.look.results:
            return looks.take(trial, accepted.look, accepted.pairs, rule=rule)
        judged = looks.take_with_advice(trial, accepted.look, accepted.pairs, rule=rule)
        assert trial.test and trial.test.level is not None
        return judged.ends_the_test and rule.at_most(judged.judgement.analysis.p_value, trial.test.level)
    now = accepted.row
    return now.outcome == DISCOVERY and (
        before.outcome != DISCOVERY or planned.winner_of(before) != planned.winner_of(now)
    )

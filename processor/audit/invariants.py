"""Checks of the published records by themselves. They share no code with the rules that they check."""

from math import isclose
from typing import Final

from msgspec import Struct

from processor.engine.records import BudgetTerms, Correction, Decision, LevelAssigned

TOLERANCE: Final = 1e-9
_TAKE_REWARDS_BACK: Final = ("ledger", "ledger-top-up")


class Invariants(Struct):
    """Takes one stream's levels, decisions and corrections in order, and returns what each breaks, if anything."""

    seq: int = 0
    discoveries: int = 0
    alpha: float = 0.0
    charged: float = 0.0
    terms: BudgetTerms | None = None
    undecided: dict[str, float | None] = {}
    has_floors: bool = False
    do_no_harm: bool = False
    debt: float = 0.0
    adjusts: bool = False
    standing: dict[str, tuple[float | None, float | None, str, str | None]] = {}  # Level, p, outcome, winner.
    corrections: dict[str, int] = {}

    def check(self, record: LevelAssigned | Decision | Correction) -> str | None:
        if isinstance(record, Correction):
            return self._correction(record) or self._check_wealth(record.wealth)
        self.seq += 1
        if record.seq != self.seq:
            return f"seq is {record.seq} where {self.seq} is due"
        if record.seq == 1:
            self.do_no_harm = record.do_no_harm
        if record.do_no_harm != self.do_no_harm:
            return "the stream holds both do-no-harm tests and others"
        broken = self._level(record) if isinstance(record, LevelAssigned) else self._decision(record)
        return broken or self._check_wealth(record.wealth)

    def _has_started(self, experiment_id: str) -> bool:
        return experiment_id in self.undecided or experiment_id in self.standing

    def _slack(self) -> float:
        return self.alpha * (self.discoveries or 1) - self.charged

    def _check_wealth(self, wealth: float | None) -> str | None:
        if self.terms is None and wealth is None:
            return None
        slack = self._slack()
        if not slack + self.debt >= -TOLERANCE:
            allowed = "α·max(discoveries, 1)" + (f" and the debt of {self.debt:.6g}" if self.debt else "")
            return (
                f"the budget is overspent: charges of {self.charged:.6g} exceed {allowed} by {-slack - self.debt:.3g}"
            )
        if self.terms is None or wealth is None or not abs(wealth - slack) <= TOLERANCE * (1 + abs(slack)):
            return f"wealth is {wealth}, but the published levels and decisions leave {slack}"
        return None

    def _refund(self, level: float | None, p: float | None, found: bool) -> float:
        terms = self.terms
        if terms is None or p is None:
            return 0.0
        free = found if terms.odds else p > terms.high or (terms.low is not None and p <= terms.low)
        return self._charge(level or 0.0) if free else 0.0

    def _correction(self, record: Correction) -> str | None:
        name = record.experiment_id
        self.corrections[name] = self.corrections.get(name, 0) + 1
        if (record.number, record.after_seq) != (self.corrections[name], self.seq):
            return f"it is not correction {self.corrections[name]} after seq {self.seq}, as is due"
        if not self._has_started(name):
            return "it has no level"
        running = (self.undecided.get(name), None, None, None)
        level, p, outcome, winner = self.standing.get(name, running)
        if (record.previous_outcome, record.previous_winner) != (outcome, winner) or bool(record.outcome) != bool(
            outcome
        ):
            return f"it does not follow on from the outcome {outcome}, with the winner {winner}"
        if record.budget_adjusted != (self.adjusts and outcome is not None):
            return "it is wrong about whether the rule's budget follows it"
        before = self._slack()
        if record.outcome and outcome:
            if broken := self._judged_again(record, level):
                return broken
            self.standing[name] = (level, record.p_value, record.outcome, record.winner)
        if record.budget_adjusted:
            found, was_found = record.outcome == "discovery", outcome == "discovery"
            self.discoveries += found - was_found
            self.charged -= self._refund(level, record.p_value, found) - self._refund(level, p, was_found)
        if record.discoveries != self.discoveries:
            return f"discoveries is {record.discoveries}, but {self.discoveries} count"
        return self._take_debt(record.debt, loss=before - self._slack())

    def _judged_again(self, record: Correction, level: float | None) -> str | None:
        if record.outcome == "abandoned":
            return None if (record.p_value, record.winner) == (None, None) else "it is withdrawn, and keeps a result"
        if not self.adjusts or level is None:
            return "its rule can only withdraw a result"
        if not (_is_close(record.threshold, level) and _is_close(record.level, level)):
            return f"it was judged at {record.threshold}, but its published level is {level}"
        if record.p_value is None or (record.outcome == "discovery") != (record.p_value <= (record.threshold or 0.0)):
            return f"{record.outcome} does not follow from p = {record.p_value} and the threshold {record.threshold}"
        return None if record.winner is None else _check_winner(record)

    def _take_debt(self, debt: float, loss: float) -> str | None:
        """Only a bound is known here, since the rule may hold results back for a lag. The replay checks the value."""
        most = self.debt + max(0.0, loss)
        if not 0 <= debt <= most + TOLERANCE:
            return f"debt is {debt}, but the corrections and the rewards since leave at most {most}"
        self.debt = debt
        return None

    def _charge(self, level: float) -> float:
        terms = self.terms
        if terms is None:
            return 0.0
        room = 1 - level if terms.odds else terms.high - (terms.low or 0.0)
        return level / room if 0 < room <= 1 and level >= 0 else float("inf")

    def _level(self, record: LevelAssigned) -> str | None:
        if self._has_started(record.experiment_id):
            return "the experiment has a second level"
        self.undecided[record.experiment_id] = record.level
        started = len(self.undecided) + len(self.standing)
        if record.index != started:
            return f"index is {record.index} where {started} is due"
        if record.index == 1:
            self.alpha = record.alpha
            self.terms = record.budget
            self.has_floors = record.floor is not None
            self.adjusts = record.procedure in _TAKE_REWARDS_BACK
        if record.floor != (record.level if self.has_floors else None):
            return f"its floor is {record.floor}, and its level {record.level}"
        self.charged += self._charge(record.level or 0.0)
        return None

    def _decision(self, record: Decision) -> str | None:
        if record.experiment_id not in self.undecided:
            has_started = self._has_started(record.experiment_id)
            return "the experiment has a second decision" if has_started else "it has no level"
        level = self.undecided.pop(record.experiment_id)
        p = record.p_value
        found = record.outcome == "discovery"
        if self.has_floors or record.floor is not None:
            if broken := self._top_up(record, promised=level):
                return broken
            level = record.level
        if level is not None and not (_is_close(record.level, level) and record.threshold in (None, record.level)):
            return f"it was judged at {record.threshold or record.level}, but its published level is {level}"
        if record.outcome in ("discovery", "no-discovery"):
            if record.threshold is not None and (p is None or found != (p <= record.threshold)):
                return f"{record.outcome} does not follow from p = {p} and the threshold {record.threshold}"
            if record.e_value is not None and found != (record.e_value * (record.level or 0.0) >= 1):
                return f"{record.outcome} does not follow from e = {record.e_value} and the level {record.level}"
        if record.winner is not None and (broken := _check_winner(record)):
            return broken
        if found and self.discoveries:
            self.debt = max(0.0, self.debt - self.alpha / 2)
        self.discoveries += found
        self.standing[record.experiment_id] = (level, p, record.outcome, record.winner)
        if record.discoveries != self.discoveries:
            return f"discoveries is {record.discoveries}, but {self.discoveries} were published"
        self.charged -= self._refund(level, p, found)
        return None

    def _top_up(self, record: Decision, promised: float | None) -> str | None:
        """It must be paid for before the result is read, so its own refund and reward do not count."""
        if not (self.has_floors and promised is not None and _is_close(record.floor, promised)):
            return f"its floor is {record.floor}, but its published level is {promised}"
        if record.level is None or record.floor is None or not record.level >= record.floor:
            return f"it was judged at {record.level}, below its floor of {promised}"
        self.charged += self._charge(record.level) - self._charge(promised)
        excess = self.charged - self.alpha * (self.discoveries or 1)
        return None if excess <= TOLERANCE else f"the budget is overspent: its top-up exceeds it by {excess:.3g}"


def _is_close(found: float | None, published: float) -> bool:
    """A state that was rebuilt on another machine can hold a level that differs in its last bit."""
    return found is not None and isclose(found, published, rel_tol=TOLERANCE)


def _check_winner(record: Decision | Correction) -> str | None:
    if record.outcome != "discovery":
        return f"it names a winner, but its outcome is {record.outcome}"
    own = [each for each in record.comparisons or () if each.variant == record.winner]
    if any(each.margin and not (each.within_margin and each.p_value <= (record.p_value or 0.0)) for each in own):
        return "its winner has not shown that it stays within a margin"
    for won in own:
        harms_another_metric = any(each.harmful for each in own if each is not won)
        if won.p_value <= (record.p_value or 0.0) and not harms_another_metric:
            return None
    return "its winner has no comparison that reaches its p-value without harm to another metric"

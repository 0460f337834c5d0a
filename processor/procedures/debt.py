"""How a budget in pots follows a correction. What the pots cannot give back at once is debt, which rewards pay."""

from abc import abstractmethod
from typing import Any, ClassVar

from processor.procedures.pots import Pots
from processor.procedures.rule import Budget, Learnt, Rule, Test


class RepayingRule(Rule):
    """It keeps Σ charges ≤ α·max(R, 1) + debt. Only + − × ÷ are used, so every machine computes the same bits."""

    takes_rewards_back: ClassVar[bool] = True
    budget: Budget
    discoveries: int
    debt = 0.0

    @abstractmethod
    def purses(self) -> list[Pots]:
        """The rule's own lists, which the caller changes."""

    @abstractmethod
    def share_out(self, gain: float) -> None:
        """Among the pots, as a reward is."""

    def reward(self) -> None:
        """At most half goes to the debt, so that a win still lifts the levels."""
        repaid = min(self.debt, self.alpha / 2)
        self.debt -= repaid
        self.share_out(self.alpha - repaid)

    def correct(self, test: Test, then: Learnt, now: Learnt) -> None:
        assert test.level is not None
        before = max(self.discoveries, 1)
        self.discoveries += now.discovery - then.discovery
        change = self.alpha * (max(self.discoveries, 1) - before) + self.budget.refund_change(test.level, then, now)
        if change < 0:
            self._take_back(-change)
        else:
            repaid = min(self.debt, change)
            self.debt -= repaid
            self.share_out(change - repaid)

    def _take_back(self, loss: float) -> None:
        """From all pots in proportion. α/2 stays in them, so that the stream lives."""
        held = 0.0
        for pots in self.purses():
            for pot in pots:  # A loop, because sum() rounds differently from Python 3.12 on.
                held += pot
        taken = min(loss, max(0.0, held - self.alpha / 2))
        self.debt += loss - taken
        for pots in self.purses() if taken else ():
            pots[:] = [pot * (1 - taken / held) for pot in pots]

    def debt_after(self, discoveries: int) -> float:
        rewards_to_come = max(discoveries, 1) - max(self.discoveries, 1)
        return max(0.0, self.debt - rewards_to_come * self.alpha / 2)

    def dump(self) -> dict[str, Any]:
        """A stream with no debt is stored as it was before there were corrections."""
        return super().dump() | {"debt": self.debt} if self.debt else super().dump()

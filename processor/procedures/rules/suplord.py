"""SupLORD: control of the false discovery proportion itself, at all times."""

from itertools import zip_longest
from math import log, log1p

from processor.inference.normal import last_where
from processor.procedures.grants import Grants
from processor.procedures.inputs import Evidence
from processor.procedures.parameters import FDP_EPSILON, Number, gamma, whole
from processor.procedures.rule import DISCOVERY, ErrorRate, Test, Verdict
from processor.procedures.timing import FinishRule


class SupLord(FinishRule):
    """LORD with grants sized for a high-probability bound. A grant made in plenty is spent within `rho` tests."""

    name = "suplord"
    controls = (ErrorRate.FDX,)
    guarantee = (
        "The chance that the false discovery proportion ever reaches `epsilon`, from the r-th discovery on, ≤ α."
    )
    assumptions = "Each null p-value is valid given the earlier decisions."
    source = "Xu and Ramdas 2022, as in onlineFDR 2.19.1"
    parameters = (
        Number(
            "epsilon", meaning="the false discovery proportion to stay below", default=0.15, allowed="in [0.0001, 1)"
        ),
        whole("r", meaning="the discovery from which the bound holds", default=30, low=1, high=1_000_000),
        Number("eta", meaning="how strongly wealth speeds up spending", default=0.05, allowed="in (0, 1000]"),
        whole("rho", meaning="the number of tests over which a hastened grant is spent", default=30, low=1, high=1000),
        *gamma("lord"),
        FDP_EPSILON,
    )
    saved = ("wealth", "discoveries", "hastened")

    def prepare(self) -> None:
        surprise = -log(self.alpha)
        allowance = self.params["epsilon"] * self.params["r"]
        offset = last_where(
            lambda a: log1p(surprise / a) - surprise / (a + surprise) >= surprise / allowance, low=1e-290, high=1e9
        )
        factor = surprise / (offset * log1p(surprise / offset))
        self.early_grant: float = max(0.0, (allowance / factor - offset) / self.params["r"])
        self.late_grant: float = self.params["epsilon"] / factor
        self.wealth = self.early_grant
        self.discoveries = 0
        self.grants = Grants(self.store, self.gamma)
        self.hastened: list[float] = []  # What hastened grants pay to each of the next tests.
        self.opening = self._schedule(self.early_grant, self.params["eta"])

    def _schedule(self, amount: float, exponent: float) -> list[float]:
        """The payments of a hastened grant, or none if the exponent leaves it to follow γ."""
        if exponent <= 1:
            return []
        rho = self.params["rho"]
        weights = (self.gamma.table(rho)[1 : rho + 1] / self.gamma(1)) ** exponent
        return [float(payment) for payment in amount * weights / weights.sum()]

    def decide(self, test: Test, evidence: Evidence) -> Verdict:
        turn = self.turn
        level = sum(self.opening[turn - 1 : turn], 0.0) if self.opening else self.early_grant * self.gamma(turn)
        due = self.hastened.pop(0) if self.hastened else 0.0
        if self.discoveries >= 2:
            level += due + self.grants.total(turn - 1, turn - 1)
        verdict = self.compare(test.index, evidence.p_value, level)
        self.wealth -= level
        if verdict.outcome == DISCOVERY:
            self.discoveries += 1
            self._grant(self.early_grant if self.discoveries <= self.params["r"] else self.late_grant)
        return verdict

    def _grant(self, amount: float) -> None:
        self.wealth += amount
        exponent = self.params["eta"] * self.wealth / self.early_grant if self.early_grant else 0.0
        if payments := self._schedule(amount, exponent):
            self.hastened = [old + new for old, new in zip_longest(self.hastened, payments, fillvalue=0.0)]
        else:
            self.grants.add(amount, self.turn, self.turn)

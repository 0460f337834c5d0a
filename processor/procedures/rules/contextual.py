"""Contextual LORD: more of the wealth goes to tests that are likelier to succeed."""

from math import fsum
from typing import Final

from processor.procedures.inputs import Design
from processor.procedures.parameters import FDP_EPSILON, Number, gamma, opening_wealth
from processor.procedures.rule import Budget, ErrorRate, Test
from processor.procedures.timing import EndedTest, StartRule

_PRIOR_TESTS: Final = 20
_LEAST_WEIGHT = 0.1
_MOST_WEIGHT = 10.0


class ContextualLord(StartRule):
    """Scales each level by the test's `prior_weight`, or by a weight learnt from its labels.

    A label's weight is its rate of discoveries over the stream's, shrunk towards 1 as if by 20 average tests.
    A test gets the mean weight of its labels, kept between 0.1 and 10.
    """

    name = "contextual-lord"
    controls = (ErrorRate.MFDR,)
    guarantee = "mFDR ≤ α, whatever the weights. FDR is not claimed."
    assumptions = "Each null p-value is valid given its weight, its labels and what was known at its start."
    source = (
        "Chen and Kasiviswanathan 2020, checked by simulation only; the learner, the cap "
        "and the extension to overlap are this project's own"
    )
    parameters = (
        opening_wealth(2),
        Number("max_share", meaning="the most of the wealth that one test may stake", default=0.5, allowed="in (0, 1]"),
        *gamma("lord"),
        FDP_EPSILON,
    )
    fields = StartRule.fields | {"prior_weight"}
    max_lag = 500  # A withheld result keeps its labels.
    saved = ("wealth", "latest", "finished")

    def prepare(self) -> None:
        self.budget = Budget()
        self.wealth: float = self.params["w0"]
        self.latest = 0  # The tests started before the latest discovery.
        self.finished = 0
        self.records = self.store.stored_map("label", tuple[int, int])  # Finished tests, and discoveries.

    def _reward(self) -> float:
        return self.alpha if self.discoveries else self.alpha - float(self.params["w0"])

    def _learnt_weight(self, labels: list[str]) -> float:
        if not labels:
            return 1.0
        overall = (self.discoveries + 1) / (self.finished + 2)
        records = (self.records.get(label) or (0, 0) for label in labels)
        rates = fsum((found + _PRIOR_TESTS * overall) / (tests + _PRIOR_TESTS) for tests, found in records)
        return min(_MOST_WEIGHT, max(_LEAST_WEIGHT, rates / len(labels) / overall))

    def level(self, test: Test, design: Design) -> float:
        test.rule_state = [f"{len(name)}:{name}={value}" for name, value in sorted(design.labels.items())]
        weight = design.prior_weight or self._learnt_weight(test.rule_state)
        wanted = self.gamma(test.index - self.latest) * self._reward() * weight
        level: float = min(wanted, self.params["max_share"] * self.wealth, 1.0, self.cap)
        self.wealth -= level
        return level

    def learn(self, result: EndedTest) -> None:
        if result.discovery:
            self.wealth += self._reward()
            self.latest = self.started
        if result.p is not None:
            self.finished += 1
            for label in result.rule_state:
                tests, found = self.records.get(label) or (0, 0)
                self.records.put(label, (tests + 1, found + result.discovery))

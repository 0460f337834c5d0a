"""Rules that run Benjamini-Hochberg on one batch at a time."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from math import fsum, inf
from operator import le
from typing import Any, ClassVar, Final

from msgspec import Struct

from processor.common.errors import Refusal
from processor.common.text import quoted
from processor.procedures.inputs import Design, Evidence
from processor.procedures.parameters import Number, gamma
from processor.procedures.rule import ABANDONED, DISCOVERY, NO_DISCOVERY, ErrorRate, Rule, Test, Verdict

MAX_BATCH_SIZE: Final = 100_000
MAX_OPEN_BATCHES: Final = 10_000


def benjamini_hochberg(
    ordered: Sequence[float], level: float, at_most: Callable[[float, float], bool] = le, cap: float = inf
) -> int:
    """The number of discoveries among p-values in increasing order. None lies above `cap`."""
    size = len(ordered)
    ranks = range(bisect_right(ordered, cap), 0, -1)
    return next((rank for rank in ranks if at_most(ordered[rank - 1], level * rank / size)), 0)


class OpenBatch(Struct, array_like=True):
    size: int
    started: int = 0
    ended: int = 0


class BatchRule(Rule):
    """Batches are numbered by their first start, and each is decided once it and all before it have ended."""

    controls = (ErrorRate.FDR,)
    guarantee = "FDR ≤ α."
    assumptions = "P-values are independent."
    source = "Zrnic, Jiang, Ramdas and Jordan 2020"
    level_fixed = "when the batch has ended"
    overlap = "safe; decisions wait for the batch"
    parameters = gamma("power")
    start_needs = ("batch", "batch_size")
    defers = True
    saved: ClassVar[tuple[str, ...]] = ("opened", "decided", "promised", "discoveries", "awaited")
    opened = 0
    decided = 0
    promised = 0  # The sizes of all opened batches, added up.
    awaited = 0  # The same for those not yet decided.
    discoveries = 0

    def prepare(self) -> None:
        self.numbers = self.store.stored_map("batch-number", int)
        self.batches = self.store.stored_map("batch", OpenBatch)
        self.results = self.store.stored_map("batch-result", tuple[float, int])

    def load(self, state: dict[str, Any]) -> None:
        super().load(state)
        if "awaited" not in state:  # Format 1.
            self.awaited = sum(self._batch(number).size for number in range(self.decided + 1, self.opened + 1))

    def allowance(self) -> float:
        """The part of α that the next batch may use, before it is scaled up by earlier discoveries."""
        return self.alpha * self.gamma(self.decided + 1)

    def null_share(self, ordered: Sequence[float]) -> float:
        return 1.0

    def account(self, ordered: Sequence[float], level: float, found: int) -> None:
        """Remember what a decided batch costs later ones."""

    def _batch(self, number: int) -> OpenBatch:
        batch = self.batches.get(str(number))
        assert batch is not None
        return batch

    def admit(self, index: int, design: Design) -> None:
        assert design.batch is not None and design.batch_size is not None
        name = quoted(design.batch)
        number = self.numbers.get(design.batch)
        bound = self.params["bound"]
        if design.batch_size > MAX_BATCH_SIZE:
            raise Refusal("too-large", f"batch_size must be at most {MAX_BATCH_SIZE:,}")
        if number is None:
            if bound and self.promised + design.batch_size > bound:
                raise Refusal("exhausted", f"batch {name} would take the stream past its bound of {bound:,} tests")
            if self.revision.bounds_work and self.opened - self.decided >= MAX_OPEN_BATCHES:
                raise Refusal(
                    "too-large", f"{MAX_OPEN_BATCHES:,} batches wait already; finish or abandon the oldest one's tests"
                )
            return
        batch = self._batch(number)
        if design.batch_size != batch.size:
            raise Refusal("conflict", f"batch {name} has batch_size {batch.size}, not {design.batch_size}")
        if batch.started == batch.size:
            raise Refusal("conflict", f"batch {name} is full: its batch_size is {batch.size}")

    def waiting_with(self, design: Design, undecided: int) -> int:
        """A batch takes all its places with its first start, so that it can always be filled."""
        assert design.batch is not None and design.batch_size is not None
        return 0 if self.numbers.get(design.batch) else self.awaited + design.batch_size

    def start(self, test: Test, design: Design) -> Sequence[Verdict]:
        assert design.batch is not None and design.batch_size is not None
        number = self.numbers.get(design.batch)
        if number is None:
            self.opened += 1
            number = self.opened
            self.promised += design.batch_size
            self.awaited += design.batch_size
            self.numbers.put(design.batch, number)
            batch = OpenBatch(design.batch_size)
        else:
            batch = self._batch(number)
        batch.started += 1
        self.batches.put(str(number), batch)
        test.rule_state = number
        return ()

    def finish(self, test: Test, evidence: Evidence | None) -> Sequence[Verdict]:
        batch = self._batch(test.rule_state)
        # An abandoned member keeps its place, with a p-value that no level reaches.
        p = inf if evidence is None or evidence.p_value is None else evidence.p_value
        self.results.put(f"{test.rule_state}/{batch.ended}", (p, test.index))
        batch.ended += 1
        self.batches.put(str(test.rule_state), batch)
        verdicts = [] if evidence else [Verdict(test.index, ABANDONED)]
        while self.decided < self.opened and (batch := self._batch(self.decided + 1)).ended == batch.size:
            verdicts += self._decide(batch.size)
        return verdicts

    def _decide(self, size: int) -> list[Verdict]:
        members = sorted(self.results.pop(f"{self.decided + 1}/{place}") for place in range(size))
        ordered = [p for p, _ in members]
        level = min(self.cap, max(0.0, self.allowance()) * (size + self.discoveries) / size)
        adjusted = level / self.null_share(ordered)
        found = benjamini_hochberg(ordered, adjusted, self.at_most, cap=self.cap)
        threshold = min(self.cap, adjusted * max(found, 1) / size)
        self.account(ordered, level, found)
        self.decided += 1
        self.awaited -= size
        self.discoveries += found
        verdicts = [
            Verdict(index=index, outcome=DISCOVERY if rank < found else NO_DISCOVERY, level=level, threshold=threshold)
            for rank, (p, index) in enumerate(members)
            if p != inf
        ]
        return sorted(verdicts, key=lambda verdict: verdict.index)


class BatchPrds(BatchRule):
    """Benjamini-Hochberg within each batch, for batches whose tests share a control arm."""

    name = "batch-prds"
    assumptions = "P-values are positively dependent (PRDS) within a batch, and batches are independent."


class BatchBH(BatchRule):
    """Benjamini-Hochberg within each batch, at a level that reuses what earlier batches did not need."""

    name = "batch-bh"
    saved = ("released", "costs")

    def prepare(self) -> None:
        super().prepare()
        self.released = 0.0
        # Σ a_s·R⁺_s over the batches with the same R⁺_s − R_s, which is all that their later cost depends on.
        self.costs: dict[int, float] = {}

    def allowance(self) -> float:
        spent = fsum(cost / (extra + self.discoveries) for extra, cost in self.costs.items())
        return self.released + super().allowance() - spent

    def is_charged(self, ordered: Sequence[float]) -> bool:
        return True

    def account(self, ordered: Sequence[float], level: float, found: int) -> None:
        self.released += super().allowance()
        if self.is_charged(ordered):
            best = [0.0, *ordered[:-1]]
            most = benjamini_hochberg(best, level / self.null_share(best), cap=self.cap)
            self.costs[most - found] = self.costs.get(most - found, 0.0) + level * most


class BatchStorey(BatchBH):
    """`batch-bh` with Storey's estimate of each batch's share of nulls."""

    name = "batch-storey"
    parameters = (
        Number("lambda", meaning="p-values above λ are taken for nulls", default=0.5, allowed="in (0, 1)"),
        *gamma("power"),
    )

    def null_share(self, ordered: Sequence[float]) -> float:
        cut: float = self.params["lambda"]
        return (1 + sum(p > cut for p in ordered)) / ((1 - cut) * len(ordered))

    def is_charged(self, ordered: Sequence[float]) -> bool:
        return bool(ordered[-1] > self.params["lambda"])

"""How a rule declares its parameters, and the ones that many rules share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from math import fsum
from typing import Any, Final

from processor.common.errors import Refusal
from processor.common.text import quoted

Values = Mapping[str, Any]
ROUNDING: Final = 1e-12
SEQUENCES: Final = ("lord", "power", "uniform", "flat")
_FLAT_SINCE: Final = 2


@dataclass(frozen=True)
class Derived:
    """A default that follows from α and the parameters declared before it."""

    text: str
    compute: Callable[[Values], object]


@dataclass(frozen=True)
class Parameter:
    name: str
    meaning: str
    default: Any
    allowed: str = "true or false"
    since: int = 1  # The first revision of the engine that knew it.

    def as_of(self, revision: int) -> "Parameter":
        return self

    def parse(self, value: object) -> object:
        if not isinstance(value, bool):
            raise self.refusal(value)
        return value

    def refusal(self, value: object) -> Refusal:
        return Refusal("invalid", f"{self.name} must be {self.allowed}, not {quoted(value)}")


@dataclass(frozen=True)
class Number(Parameter):
    """`allowed` ends in an interval, such as "in (0, 1]"."""

    def parse(self, value: object) -> object:
        interval = self.allowed.partition("in ")[2]
        low, high = map(float, interval[1:-1].split(", "))
        if isinstance(value, bool) or not isinstance(value, int | float) or not low <= value <= high:
            raise self.refusal(value)
        if (value == low and interval[0] == "(") or (value == high and interval[-1] == ")"):
            raise self.refusal(value)
        return float(value)


@dataclass(frozen=True)
class WholeNumber(Number):
    def parse(self, value: object) -> object:
        number = super().parse(value)
        if not isinstance(number, float) or not number.is_integer():
            raise self.refusal(value)
        return int(number)


@dataclass(frozen=True)
class Choice(Parameter):
    """`allowed` lists the words."""

    def parse(self, value: object) -> object:
        if value not in self.allowed.replace(" or ", ", ").split(", "):
            raise self.refusal(value)
        return value


@dataclass(frozen=True)
class Sequence(Parameter):
    names: tuple[str, ...] = SEQUENCES

    def as_of(self, revision: int) -> Parameter:
        names = tuple(name for name in SEQUENCES if name != "flat" or revision >= _FLAT_SINCE)
        return replace(self, names=names, allowed=f"{', '.join(names)} or a list")

    def parse(self, value: object) -> object:
        if value in self.names:
            return value
        if not isinstance(value, list) or not all(type(term) in (int, float) and 0 <= term <= 1 for term in value):
            raise self.refusal(value)
        require(any(value), "gamma needs a term above 0")
        require(all(earlier >= later for earlier, later in pairwise(value)), "gamma must not increase")
        require(fsum(value) <= 1 + ROUNDING, f"gamma must sum to at most 1, not {fsum(value)}")
        return [float(term) for term in value]


def require(condition: bool, message: str) -> None:
    if not condition:
        raise Refusal("invalid", message)


def whole(name: str, meaning: str, default: object, low: int, high: int) -> Parameter:
    return WholeNumber(name, meaning=meaning, default=default, allowed=f"a whole number in [{low}, {high}]")


def gamma(sequence: str, when_bounded: str | None = None) -> tuple[Parameter, ...]:
    default: object = sequence
    if when_bounded:
        text = f"{sequence}; {when_bounded} with a bound"
        default = Derived(text, lambda values: when_bounded if values["bound"] else sequence)
    exponent = Derived("1.6", lambda values: 1.6 if values["gamma"] == "power" else None)
    return (
        Sequence(
            "gamma",
            meaning="how spending is spread over later tests",
            default=default,
            allowed="lord, power, uniform, flat or a list",
        ),
        Number("gamma_exponent", meaning="the exponent of the power sequence", default=exponent, allowed="in (1, 20]"),
        WholeNumber(
            "gamma_span",
            meaning="the number of tests over which the flat sequence is spread",
            default=None,
            allowed="a whole number in [1, 10000000]",
            since=_FLAT_SINCE,
        ),
    )


def opening_wealth(divisor: int) -> Parameter:
    default = Derived(f"α/{divisor}", lambda values: values["alpha"] / divisor)
    return Number("w0", meaning="wealth before the first discovery, at most α", default=default, allowed="in (0, 1)")


def candidate_threshold(default: float, allowed: str = "in (0, 1)") -> Parameter:
    return Number("lambda", meaning="a p-value at or below λ costs nothing", default=default, allowed=allowed)


def discard_threshold(default: float) -> Parameter:
    return Number("tau", meaning="a p-value above τ costs nothing", default=default, allowed="in (0, 1]")


ALPHA: Final = Number("alpha", meaning="the target error rate", default=0.05, allowed="in (0, 1)")
BOUND: Final = whole("bound", meaning="the most tests that the stream will run", default=None, low=1, high=10_000_000)
REWARD: Final = Number(
    "b0",
    meaning="what each discovery earns, with w0 + b0 at most α",
    default=Derived("α − w0", lambda values: values["alpha"] - values["w0"]),
    allowed="in [0, 1)",
)
RETEST_AFTER: Final = whole(
    "retest_after", meaning="retest each non-discovery once, this many starts later", default=None, low=1, high=10**9
)
FDP_EPSILON: Final = Number(
    "fdp_epsilon",
    meaning="publish a bound on false discoveries that fails with this chance",
    default=None,
    allowed="in [1e-12, 1)",
)


def check_together(values: Values) -> None:
    """The conditions that tie two shared parameters to each other."""
    alpha = values["alpha"]
    if "lambda" in values and "tau" in values:
        require(values["lambda"] < values["tau"], f"lambda ({values['lambda']}) must be below tau ({values['tau']})")
    if "w0" in values:
        require(values["w0"] <= alpha, f"w0 ({values['w0']}) must be at most alpha ({alpha})")
    if "b0" in values:
        require(values["w0"] + values["b0"] <= alpha * (1 + ROUNDING), "w0 + b0 must be at most alpha")
    if "gamma" in values:
        require(values["gamma"] != "uniform" or values["bound"] is not None, "gamma uniform needs a bound")
        require(values["gamma"] == "power" or values["gamma_exponent"] is None, "gamma_exponent needs gamma power")
        require(values["gamma"] != "flat" or "gamma_span" in values, "gamma flat needs gamma_span, a number of tests")
        require(values["gamma"] == "flat" or "gamma_span" not in values, "gamma_span needs gamma flat")

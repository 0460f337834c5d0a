"""A row of an experiment's results, and the forms that it can have."""

from collections.abc import Sequence
from operator import attrgetter
from typing import Annotated, Final

from msgspec import Meta, Struct, structs

from processor.common.errors import Refusal
from processor.common.ranges import NonNegative, Probability, Real, TwoOrMore, Whole
from processor.inference.sums import ImpossibleSums, Sums, arm_of_ratio, check_sums


class Result(Struct, omit_defaults=True, forbid_unknown_fields=True, gc=False):
    """One arm on one metric, in one of the forms."""

    variant: str
    metric: str | None = None
    count: TwoOrMore | None = None
    conversions: Whole | None = None
    mean: Real | None = None
    variance: NonNegative | None = None
    effect: Real | None = None
    standard_error: NonNegative | None = None
    two_sided_p_value: Probability | None = None
    sum: Real | None = None
    sum_squares: NonNegative | None = None
    denominator_sum: Real | None = None
    denominator_sum_squares: NonNegative | None = None
    covariate_sum: Real | None = None
    covariate_sum_squares: NonNegative | None = None
    sum_products: Real | None = None


Results = Annotated[list[Result], Meta(min_length=1)]
NUMBERS_OF_A_ROW: Final = Result.__struct_fields__[2:]


class Form:
    """The numbers that a row has. `name` is for a message."""

    def __init__(self, name: str, *fields: str) -> None:
        self.name = name
        self.fields = fields
        self.numbers_in = attrgetter(*fields)


_SUMS: Final = ("count", "sum", "sum_squares")
CONVERSIONS: Final = Form("conversions", "count", "conversions")
MEAN: Final = Form("a mean", "count", "mean", "variance")
ESTIMATE: Final = Form("an estimate", "effect", "standard_error")
P_VALUE: Final = Form("a p-value", "effect", "two_sided_p_value")
COUNTED_ESTIMATE: Final = Form("an estimate with a count", "count", *ESTIMATE.fields)
SUMS: Final = Form("plain sums", *_SUMS)
RATIO: Final = Form("a ratio", *_SUMS, "denominator_sum", "denominator_sum_squares", "sum_products")
COVARIATE: Final = Form("sums with a covariate", *_SUMS, "covariate_sum", "covariate_sum_squares", "sum_products")

Forms = Sequence[Form]
BASIC_FORMS: Final = (CONVERSIONS, MEAN, ESTIMATE, P_VALUE)
ALL_FORMS: Final = (*BASIC_FORMS, COUNTED_ESTIMATE, SUMS, RATIO, COVARIATE)


def bad_row(place: int, problem: str) -> Refusal:
    return Refusal("invalid", f"results[{place}] {problem}")


def sums_in(row: Result, form: Form) -> Sums:
    return Sums(*form.numbers_in(row))


def checked_form(row: Result, place: int, forms: Forms) -> Form:
    """Raises `Refusal` for all that is wrong with the row by itself."""
    count = row.count
    conversions = row.conversions
    if count and conversions is not None and row == Result(row.variant, row.metric, count, conversions):
        if conversions > count:
            raise bad_row(place, f"has {conversions:,} conversions, more than its count of {count:,}")
        return CONVERSIONS  # The commonest form, which every revision takes.
    given = len(NUMBERS_OF_A_ROW) - structs.astuple(row)[2:].count(None)
    for form in forms:
        if len(form.fields) == given and None not in form.numbers_in(row):
            break
    else:
        raise bad_row(place, _why_no_form(row, forms))
    if row.sum is not None:
        try:
            check_sums(sums_in(row, form), x_prefix="denominator_" if form is RATIO else "covariate_")
            if form is RATIO:
                arm_of_ratio(sums_in(row, form))
        except ImpossibleSums as problem:
            raise bad_row(place, str(problem)) from None
    return form


def _why_no_form(row: Result, forms: Forms) -> str:
    given = [name for name in NUMBERS_OF_A_ROW if getattr(row, name) is not None]
    has = f"has {', '.join(given) or 'no numbers'}"
    if any("sum" in name for name in given):
        if fitting := [form for form in forms if set(given) < set(form.fields)]:
            lacking = ", ".join(name for name in fitting[0].fields if name not in given)
            return f"{has}; as {fitting[0].name} it also needs {lacking}"
        return f"{has}; sums take a denominator or a covariate, but not both, and no other numbers than count"
    choices = "; ".join(" + ".join(form.fields) for form in forms if form not in (RATIO, COVARIATE))
    return f"{has}; it needs exactly one of: {choices}"


def check_forms(results: Sequence[Result], forms: Forms = ALL_FORMS) -> None:
    """What can be checked before the plan is known."""
    for place, row in enumerate(results):
        checked_form(row, place, forms)


def same_results(first: Sequence[Result], second: Sequence[Result]) -> bool:
    """Whether they differ in nothing but the order of their rows."""

    def ordered(results: Sequence[Result]) -> list[Result]:
        return sorted(results, key=lambda row: (row.variant, row.metric or ""))

    return ordered(first) == ordered(second)

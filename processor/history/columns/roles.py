"""The headers for an arm's own numbers. docs/columns.md lists them all, and a test keeps the two alike."""

from typing import Final, NamedTuple

from processor.history.columns.spelling import Words

# A role's spellings, in ranks. A better rank wins. Two of one rank must hold the same numbers.
ROLE_SPELLINGS: Final = {
    "count": (
        """count n users total_users unique_users user_count num_users n_users visitors total_visitors unique_visitors
        sample_size samples units unit_count participants subjects exposures exposed recipients trials observations
        n_obs impressions""",
        "size sessions visits views sent total",
    ),
    "conversions": (
        "conversions",
        "conversion converted converters conv successes success conversion_count num_conversions",
    ),
    "rate": ("conversion_rate rate conv_rate cvr cr ctr",),
    "mean": ("mean average avg",),
    "variance": ("variance", "var"),
    "standard_deviation": ("standard_deviation sd std std_dev stdev",),
    "standard_error": ("standard_error sem se std_err std_error",),
    "sum": ("sum main_sum numerator_sum",),
    "sum_squares": ("sum_squares sum_of_squares sum_sq main_sum_squares numerator_sum_squares",),
    "denominator_sum": ("denominator_sum",),
    "denominator_sum_squares": ("denominator_sum_squares",),
    "covariate_sum": ("covariate_sum",),
    "covariate_sum_squares": ("covariate_sum_squares",),
    "sum_products": ("sum_products sum_of_products main_denominator_sum_product main_covariate_sum_product",),
}
# Counts of users who did something. Each is a metric of that name.
DEEDS: Final = ("clicks", "purchases", "purchasers", "orders", "signups", "opens", "installs", "buyers")
# A metric with one of these words in its name is no count of users, unless the user says so.
AMOUNTS: Final = (
    *("revenue", "sales", "value", "amount", "spend", "cost", "price", "profit", "gmv", "arpu", "aov"),
    *("time", "duration", "latency", "seconds", "minutes"),
)
FILLERS: Final = ("of", "in", "the", "total", "num", "number", "unique")
MORE_SUMS: Final = (
    *("denominator_sum", "denominator_sum_squares", "covariate_sum", "covariate_sum_squares", "sum_products"),
)

Form = tuple[str, ...]
CONVERSIONS: Final = ("conversions",)
VARIANCE: Final = ("mean", "variance")
DEVIATION: Final = ("mean", "standard_deviation")
ERROR: Final = ("mean", "standard_error")
SUMS: Final = ("sum", "sum_squares")
RATE: Final = ("rate",)
FORMS: Final[tuple[Form, ...]] = (CONVERSIONS, VARIANCE, DEVIATION, ERROR, SUMS, RATE)

_MEANINGS: Final = {
    spelling.replace("_", ""): (role, rank, order)
    for role, ranks in ROLE_SPELLINGS.items()
    for rank, spellings in enumerate(ranks)
    for order, spelling in enumerate(spellings.split())
}


class RoleInHeader(NamedTuple):
    role: str
    rank: int
    order: int  # Among the spellings of its rank.
    rest: Words  # They name an arm or a metric.
    is_last: bool  # As in `revenue_mean`, and not `mean_revenue`.


def is_a_role(words: Words) -> bool:
    return "".join(words) in _MEANINGS


def without_fillers(words: Words) -> Words:
    """`no` stays, except in "no. of users": it can also mean those who did not."""
    words = words[2:] if words[:2] == ("no", "of") else words
    return tuple(word for word in words if word not in FILLERS)


def role_in(words: Words) -> RoleInHeader | None:
    for length in range(len(words), 0, -1):
        if meaning := _MEANINGS.get("".join(words[-length:])):
            return RoleInHeader(*meaning, rest=without_fillers(words[:-length]), is_last=True)
        if meaning := _MEANINGS.get("".join(words[:length])):
            rest = without_fillers(words[length:])
            return RoleInHeader(*meaning, rest=rest, is_last=not rest)
    return None


def is_an_amount(words: Words) -> bool:
    return any(word in AMOUNTS for word in words)

"""Data frames as `results`, shaped as warehouses' drivers give them."""

from decimal import Decimal

import pytest

from fdrstream import Refused, Stream
from tests.support.margins import RATIO_SUMS, REVENUE, WORKED_MARGINS
from tests.support.plans import two_arms

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("tea-tasting")]  # It imports pandas too.

PLAN = REVENUE | {"guardrails": {"signup": "increase"}}
ROWS = [row | {"metric": "revenue"} for row in RATIO_SUMS] + [row | {"metric": "signup"} for row in two_arms(90, 90)]
NAMES = list({name: None for row in ROWS for name in row})


def columns(number=lambda value: value, empty=None):
    def cell(value):
        return empty if value is None else value if isinstance(value, str) else number(value)

    return {name: [cell(row.get(name)) for row in ROWS] for name in NAMES}


def decimal(value):
    return Decimal(value).quantize(Decimal("0.000000001"))


FRAMES = {
    "pandas, with NaN and so counts as floats": lambda pd, pl: pd.DataFrame(columns()),
    "pandas, with NA": lambda pd, pl: pd.DataFrame(columns()).convert_dtypes(),
    "pandas, with Decimal and None": lambda pd, pl: pd.DataFrame(columns(decimal)),
    "pandas, with Decimal's NaN": lambda pd, pl: pd.DataFrame(columns(decimal, empty=Decimal("NaN"))),
    "pandas, backed by Arrow": lambda pd, pl: pl.DataFrame(columns(decimal)).to_pandas(
        use_pyarrow_extension_array=True
    ),
    "pandas, in capitals": lambda pd, pl: pd.DataFrame(columns()).rename(columns=str.upper),
    "pandas, grouped": lambda pd, pl: pd.DataFrame(columns()).groupby(["variant", "metric"]).first(),
    "pandas, with categories": lambda pd, pl: pd.DataFrame(columns()).astype({"variant": "category"}),
    "polars, with null": lambda pd, pl: pl.DataFrame(columns()),
    "polars, with NaN": lambda pd, pl: pl.DataFrame(columns(float, empty=float("nan"))),
    "polars, with Decimal": lambda pd, pl: pl.DataFrame(columns(decimal)),
    "a cursor's rows": lambda pd, pl: pl.DataFrame(columns(decimal)).to_dicts(),
}


@pytest.fixture(scope="module")
def libraries():
    import pandas as pd
    import polars as pl

    return pd, pl


@pytest.mark.parametrize("name", FRAMES)
def test_a_frame_gives_what_its_rows_give(libraries, name):
    frame, stream, p_value = FRAMES[name](*libraries), Stream(), WORKED_MARGINS["a ratio"][1]
    stream.start("fixed", **PLAN)
    assert stream.finish("fixed", results=frame).p_value == pytest.approx(p_value, rel=1e-9)
    assert stream.finish("fixed", results=ROWS).record.code == "duplicate"
    stream.start("watched", **PLAN, sequential={"max_count": 10_000})
    assert stream.observe("watched", results=frame).p_value == pytest.approx(2 * p_value, rel=1e-9)


def test_arms_that_are_numbered(libraries):
    stream = Stream()
    stream.start("a", **REVENUE, control="0", variants=["1"], margins={"revenue": Decimal("0.005")})
    frame = libraries[0].DataFrame({"variant": [0, 1], "count": [20_000] * 2, "conversions": [2000, 2200]})
    answer = stream.finish("a", results=frame)
    assert (answer.winner, answer.do_no_harm, stream.finish("a", results=frame).do_no_harm) == ("1", True, True)


def test_a_mistake_in_a_frame_is_named(libraries):
    pd, pl = libraries
    stream, frame = Stream(), pd.DataFrame(columns())
    stream.start("a", **PLAN)
    for bad, phrase in (
        (frame.assign(experiment="a"), "unknown field experiment"),
        (frame.assign(count=frame["count"].where(frame.index != 1)), r"results\[1\] has sum, .* also needs count"),
        (frame.assign(sum=float("inf")), r"results\[0\].sum"),
        (frame.head(0), "results"),
    ):
        with pytest.raises(Refused, match=phrase):
            stream.finish("a", results=bad)
    with pytest.raises(ValueError, match="more than one column called 'sum'"):
        stream.finish("a", results=frame.assign(SUM=1))
    with pytest.raises(TypeError, match="LazyFrame"):
        stream.finish("a", results=pl.DataFrame(columns()).lazy())
    assert stream.finish("a", results=frame).winner == "treatment"

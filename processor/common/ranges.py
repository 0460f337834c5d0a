"""The ranges of the numbers in events."""

from typing import Annotated, Final

from msgspec import Meta

# Far beyond any real measurement, and small enough that products of two stay finite.
HUGE: Final = 1e100
LEAST_POSITIVE: Final = 1e-30
MOST_POSITIVE: Final = 1e30

Probability = Annotated[float, Meta(ge=0, le=1)]
Real = Annotated[float, Meta(ge=-HUGE, le=HUGE)]
NonNegative = Annotated[float, Meta(ge=0, le=HUGE)]
Positive = Annotated[float, Meta(ge=LEAST_POSITIVE, le=MOST_POSITIVE)]
Whole = Annotated[int, Meta(ge=0, le=2**53)]
Count = Annotated[int, Meta(ge=1, le=2**53)]
TwoOrMore = Annotated[int, Meta(ge=2, le=2**53)]

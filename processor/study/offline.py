"""The offline yardstick, which sees all p-values at once."""

from collections.abc import Sequence
from typing import Final

from processor.procedures.rules.batch_bh import benjamini_hochberg

OFFLINE_BH: Final = "bh"


def offline_bh(p_values: Sequence[float], alpha: float) -> list[int]:
    """The places of Benjamini and Hochberg's discoveries."""
    order = sorted(range(len(p_values)), key=p_values.__getitem__)
    return sorted(order[: benjamini_hochberg([p_values[place] for place in order], alpha)])

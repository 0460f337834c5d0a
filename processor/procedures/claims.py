"""Guarantees and assumptions that several rules share, in words."""

from typing import Final

OVERLAP_GUARANTEE: Final = "mFDR ≤ α however overlapping tests depend on each other. FDR ≤ α under independence."
OVERLAP_ASSUMPTIONS: Final = (
    "For mFDR, each null p-value is valid given what was known at its start. For FDR, null p-values are also "
    "independent, and start and finish times do not depend on them."
)
CONSERVATIVE_NULLS: Final = " With τ < 1, null p-values must be uniformly conservative."

FWER: Final = "FWER ≤ α: the chance of even one false discovery."
ANY_DEPENDENCE: Final = "Each null p-value is valid. Tests may depend on each other in any way."
ADDIS_NULLS: Final = (
    "Each null p-value is uniformly conservative, and independent of the results known at its start, outside its lag."
)

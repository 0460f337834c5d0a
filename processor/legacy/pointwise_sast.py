"""The first revision's estimate under `sast`, as the paper has it.

Far from the recent z-values the density vanishes, and so strong evidence loses.
"""

from math import exp


def local_fdr_at(z: float, density: float, most: float) -> float:
    return min(most, exp(-0.5 * z * z) / density) if density else most

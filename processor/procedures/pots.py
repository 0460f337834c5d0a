"""Wealth in eight pots, each spent four times more slowly than the one before."""

from typing import Final

SHARES: Final = tuple(2 ** (7 - pot) / 255 for pot in range(8))
SLOWDOWN: Final = 4.0

Pots = list[float]


def filled(wealth: float) -> Pots:
    return [wealth * share for share in SHARES]


def rewarded(pots: Pots, reward: float) -> Pots:
    return [pot + reward * share for pot, share in zip(pots, SHARES, strict=True)]


def draw(pots: Pots, divisor: float, width: float, cap: float) -> tuple[float, Pots]:
    """A level, and the pots without its charge, which is level / width. Pot 0 gives 1 / divisor of what it holds."""
    stake = 0.0
    left = []
    # A loop, because sum() rounds differently from Python 3.12 on.
    for pot in pots:
        drawn = pot / divisor
        left.append(pot - drawn)
        stake += drawn
        divisor *= SLOWDOWN
    if width * stake <= cap:
        return width * stake, left
    left[0] += max(0.0, stake - cap / width)
    return cap, left

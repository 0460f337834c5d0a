"""The two rates that fit the data best, given how far apart they are (Farrington and Manning)."""

from typing import Final

_MOST_STEPS: Final = 100


def likeliest_lower_rate(
    lower_count: int, lower_seen: float, higher_count: int, higher_seen: float, gap: float
) -> float:
    """The other arm's rate is then `gap` higher. Each arm has its count, and the rate that was seen in it.

    The likelihood peaks at the middle root of a cubic. Its closed form loses most digits for rare events, and Newton's
    method does not. From the cubic's point of inflection it nears that root from one side.
    """

    def newton_step(rate: float) -> float:
        higher = rate + gap
        lower_miss = lower_seen - rate
        higher_miss = higher_seen - higher
        lower_spread = rate * (1 - rate)
        higher_spread = higher * (1 - higher)
        cubic = lower_count * lower_miss * higher_spread + higher_count * higher_miss * lower_spread
        slope = lower_count * (lower_miss * (1 - 2 * higher) - higher_spread)
        slope += higher_count * (higher_miss * (1 - 2 * rate) - lower_spread)
        return -cubic / slope if slope < 0 else 0.0

    sum_of_roots = lower_count * (lower_seen + 1 - 2 * gap) + higher_count * (higher_seen + 1 - gap)
    rate = sum_of_roots / (3 * (lower_count + higher_count))
    first_step = step = newton_step(rate)
    for _ in range(_MOST_STEPS):
        if step * first_step <= 0 or rate + step == rate:
            break
        rate += step
        step = newton_step(rate)
    return min(max(rate, 0.0), 1 - gap)

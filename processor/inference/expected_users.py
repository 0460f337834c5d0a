"""The users that a test with a `max_count` can be expected to take, if its advice is followed."""

from typing import Final, Self

import numpy as np

from processor.inference.boundaries import futile_z, harmful_z, winning_z

_MOST_LOOKS: Final = 50  # Further looks save a little more, which is left uncounted.
_MOST_PATHS: Final = 20_000
_MOST_DRAWS: Final = 4_000_000


class MaxCount(int):
    """The most users that the smallest arm can need. Its attributes are the users to expect there, on average."""

    if_nothing: int
    if_helps: int
    if_harms: int

    @classmethod
    def with_expectations(
        cls, users: int, level: float, final_z: float, looks: int, goals: int, guardrails: int, min_count: int
    ) -> Self:
        """`level` is one comparison's, and `final_z` the mean z of a real gain at `users`."""
        looks = min(looks, _MOST_LOOKS)
        progress = np.arange(1, looks + 1) / looks
        metrics = goals + guardrails
        paths = min(_MOST_PATHS, _MOST_DRAWS // (looks * metrics) + 1)
        steps = np.random.RandomState(0).standard_normal((paths, metrics, looks))  # Its draws never change.
        luck = steps.cumsum(axis=2) / np.sqrt(np.arange(1, looks + 1))
        to_win = [winning_z(each, level, has_max_count=True) for each in progress]
        hopeless = [futile_z(each, level, has_max_count=True) for each in progress]
        harmful = [harmful_z(each, metrics) for each in progress]

        def expected(z_at_the_end: float) -> int:
            z = luck.copy()
            z[:, 0] += z_at_the_end * np.sqrt(progress)
            wins = (z[:, :goals] >= to_win).any(axis=1) & (z >= 0).all(axis=1)
            stops = wins | (z[:, :goals] <= hopeless).all(axis=1) | (z <= harmful).any(axis=1)
            stops &= progress * users >= min_count
            stops[:, -1] = True
            return round(users * float(progress[stops.argmax(axis=1)].mean()))

        size = cls(users)
        size.if_nothing = expected(0.0)
        size.if_helps = expected(final_z)
        size.if_harms = expected(-final_z)
        return size

"""The users that a test with a `max_count` can be expected to take, if its advice is followed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from processor.inference.boundaries import futile_z, harmful_z, winning_z
from processor.inference.power import MOST_LOOKS, Setting, draw_luck, expected_z


class MaxCount(int):
    """The most users that the smallest arm can need. Its attributes are the users to expect there, on average."""

    if_nothing: int
    if_helps: int
    if_harms: int

    @classmethod
    def with_expectations(
        cls, users: int, settings: Sequence[Setting], looks: int, goals: int, guardrails: int, min_count: int
    ) -> Self:
        """`settings` are a goal's and then each margin's, at half of their levels."""
        goal, *margins = settings
        looks = min(looks, MOST_LOOKS)
        progress = np.arange(1, looks + 1) / looks
        metrics = goals + guardrails
        with_margins = slice(goals, goals + len(margins))
        luck = draw_luck(metrics, looks)
        luck[:, with_margins] += np.outer([expected_z(each, users) for each in margins], np.sqrt(progress))

        def bars(setting: Setting) -> list[float]:
            return [winning_z(each, 2 * setting.level, has_max_count=True) for each in progress]

        least_to_win = np.zeros((metrics, looks))
        least_to_win[with_margins] = np.reshape([bars(each) for each in margins], (-1, looks))
        hopeless = [futile_z(each, 2 * goal.level, has_max_count=True) for each in progress]
        harmful = [harmful_z(each, metrics) for each in progress]

        def expected(z_at_the_end: float) -> int:
            z = luck.copy()
            z[:, 0] += z_at_the_end * np.sqrt(progress)
            wins = (z[:, :goals] >= bars(goal)).any(axis=1) & (z >= least_to_win).all(axis=1)
            stops = wins | (z[:, :goals] <= hopeless).all(axis=1) | (z <= harmful).any(axis=1)
            stops &= progress * users >= min_count
            stops[:, -1] = True
            return round(users * float(progress[stops.argmax(axis=1)].mean()))

        size = cls(users)
        if goal.margin:
            unchanged = expected_z(replace(goal, effect=0.0), users)
            size.if_nothing, size.if_helps, size.if_harms = map(expected, (unchanged, 2 * unchanged, 0.0))
        else:
            gain = expected_z(goal, users)
            size.if_nothing, size.if_helps, size.if_harms = map(expected, (0.0, gain, -gain))
        return size

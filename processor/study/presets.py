"""The studies that the docs show."""

from typing import Final, NamedTuple

from processor.study.offline import OFFLINE_BH
from processor.study.simulated_stream import Scenario


class Preset(NamedTuple):
    scenarios: tuple[Scenario, ...]
    procedures: tuple[str, ...]
    runs: int


SURVEY_RULES: Final = ("uncorrected", "alpha-spending", "lord++", "saffron", "addis", "monotone-ai")
SURVEY_LEVELS: Final = Scenario(tests=300, pi1=0.5)
USUAL_RULES: Final = ("ledger", "lord++", "saffron", "addis", OFFLINE_BH)

PRESETS: Final = {
    "survey": Preset(
        scenarios=tuple(
            Scenario(pi1=pi1, null_mean=-0.5, null_sd=0.1) for pi1 in (0.01, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9)
        ),
        procedures=(*SURVEY_RULES, OFFLINE_BH, "ledger"),
        runs=200,
    ),
    "overlap": Preset(
        scenarios=tuple(
            Scenario(tests=50_000 if overlap > 1000 else 20_000, overlap=overlap)
            for overlap in (1, 10, 100, 1000, 5000)
        ),
        procedures=USUAL_RULES,
        runs=40,
    ),
}

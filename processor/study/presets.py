"""The studies that the docs show."""

from functools import partial
from typing import Any, Final, NamedTuple

from processor.engine.events import Configuration
from processor.study.offline import OFFLINE_BH
from processor.study.simulated_stream import Scenario
from processor.study.simulation import Contender


class Preset(NamedTuple):
    """`procedures` run at their defaults, and `variants` as they say. `shown` are the table's measures."""

    scenarios: tuple[Scenario, ...]
    procedures: tuple[str, ...]
    runs: int
    variants: tuple[Contender, ...] = ()
    least_tests: int = 0
    shown: tuple[str, ...] = ("power", "power_se", "fdr", "fdr_se", "mfdr", "fwer")


SURVEY_RULES: Final = ("uncorrected", "alpha-spending", "lord++", "saffron", "addis", "monotone-ai")
SURVEY_LEVELS: Final = Scenario(tests=300, pi1=0.5)
USUAL_RULES: Final = ("ledger", "lord++", "saffron", "addis", OFFLINE_BH)
TUNED: Final = ", tuned"
_FIRST_YEARS: Final = ((400, 100), (4000, 1000), (20_000, 1000), (20_000, 5000))


def _tuning(scenario: Scenario, alpha: float, own: dict[str, Any]) -> dict[str, Any]:
    """About the best that a search found for these very scenarios, which nobody could know beforehand."""
    return {"gamma": "flat", "gamma_span": 300 + scenario.overlap // 2, "w0": alpha, **own}


def _tuned(procedure: str, own: dict[str, Any]) -> Contender:
    return Contender(procedure + TUNED, Configuration(procedure), tuning=partial(_tuning, own=own))


_TUNED_RULES: Final = (
    _tuned("lord++", {}),
    _tuned("saffron", {"lambda": 0.1}),
    _tuned("addis", {"lambda": 0.1, "tau": 0.8}),
)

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
        variants=_TUNED_RULES,
        runs=40,
    ),
    "first-year": Preset(
        scenarios=(
            *(Scenario(tests=tests, overlap=overlap, effect=z) for z in (3, 2) for tests, overlap in _FIRST_YEARS),
            *(Scenario(tests=20_000, overlap=1000, effect=z, patience=wait) for z in (3, 2) for wait in (1 / 7, 1)),
        ),
        procedures=("ledger", "ledger-top-up"),
        variants=_TUNED_RULES[:1],
        runs=20,
        least_tests=400_000,
        shown=("of_bh", "of_bh_se", "fdr", "fdr_se"),
    ),
    "choices": Preset(
        scenarios=(Scenario(tests=4000, overlap=100),),
        procedures=(
            *("ledger", "ledger-top-up", "addis-spending", "alpha-spending", "e-lond", "batch-bh", "batch-prds"),
            *("saffron", "lord++", "addis", "lord-ci", "online-bh", "online-ebh", "contextual-lord", "weighted-lord"),
            *("decay-lord", "decay-saffron", "decay-addis", "rewarded-lord", "rewarded-spending"),
            *("addis-graph-uniform", "closed-addis-spending", "suplord"),
        ),
        variants=(
            *_TUNED_RULES,
            Contender("ledger, lag 100", Configuration("ledger"), lag=100),
            Contender("lond, any dependence", Configuration("lond", params={"any_dependence": True})),
            Contender("toad, deadline 200", Configuration("toad"), wait=200),
            Contender("sast, positive", Configuration("sast", params={"side": "positive"})),
        ),
        runs=40,
    ),
}

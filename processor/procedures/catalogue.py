"""Every rule by name, and a stream's settings with their defaults filled in."""

from difflib import get_close_matches
from typing import Any, Final

from msgspec import Struct

from processor.common.errors import Refusal
from processor.common.revisions import REVISION
from processor.common.text import quoted
from processor.procedures.parameters import ALPHA, BOUND, Derived, Parameter, Values, check_together
from processor.procedures.rule import Rule
from processor.procedures.rules import batch_bh, decay, graph, investing, lond, lord, rewarded, spending, step_up
from processor.procedures.rules.contextual import ContextualLord
from processor.procedures.rules.cost_aware import CostAware
from processor.procedures.rules.ledger import Ledger, LedgerTopUp
from processor.procedures.rules.lord_ci import LordCI
from processor.procedures.rules.sast import Sast
from processor.procedures.rules.suplord import SupLord

_RULES: Final[tuple[type[Rule], ...]] = (
    Ledger,
    LedgerTopUp,
    lord.LordPlusPlus,
    lord.Saffron,
    lord.Addis,
    lord.MonotoneAlphaInvesting,
    lord.Lord,
    lord.LordDiscard,
    lond.Lond,
    investing.AlphaInvesting,
    investing.LordDependent,
    SupLord,
    batch_bh.BatchBH,
    batch_bh.BatchStorey,
    batch_bh.BatchPrds,
    lond.ELond,
    step_up.OnlineEBH,
    step_up.OnlineBH,
    step_up.Toad,
    LordCI,
    decay.WeightedLord,
    decay.DecayLord,
    decay.DecaySaffron,
    decay.DecayAddis,
    ContextualLord,
    graph.AddisGraphFdr,
    rewarded.RewardedLord,
    CostAware,
    Sast,
    spending.AlphaSpending,
    spending.Sidak,
    spending.Fallback,
    spending.AddisSpending,
    spending.AddisExhaustive,
    spending.ClosedAddisSpending,
    graph.AddisGraph,
    graph.AddisGraphUniform,
    rewarded.RewardedSpending,
    spending.Uncorrected,
)
CATALOGUE: Final[dict[str, type[Rule]]] = {rule.name: rule for rule in _RULES}

# The default rule and every default parameter are part of the stored format: old logs replay through them.
DEFAULT_PROCEDURE: Final = Ledger.name


class Settings(Struct, frozen=True, array_like=True):
    """`params` holds α and every parameter of the procedure.

    One that came later than its rule is left out at its default, so that the settings equal those stored before.
    """

    procedure: str
    params: dict[str, Any]


def rule_named(name: str, revision: int = REVISION) -> type[Rule]:
    if name not in CATALOGUE or CATALOGUE[name].since > revision:
        known = [each.name for each in _RULES if each.since <= revision]
        close = get_close_matches(name[:100].lower(), known, 1)
        hint = f"did you mean {close[0]}?" if close else "`fdrstream procedures` lists them"
        raise Refusal("invalid", f"procedure {quoted(name)} is unknown; {hint}")
    return CATALOGUE[name]


def parameters_of(rule: type[Rule], revision: int = REVISION) -> tuple[Parameter, ...]:
    return tuple(each.as_of(revision) for each in (BOUND, *rule.parameters) if each.since <= revision)


def resolve_settings(
    procedure: str | None = None, alpha: float | None = None, given: Values | None = None, revision: int = REVISION
) -> Settings:
    """Check a configuration and fill in its defaults. Raises `Refusal`, in the words of that revision."""
    rule = rule_named(DEFAULT_PROCEDURE if procedure is None else procedure, revision)
    given = given or {}
    declared = parameters_of(rule, revision)
    names = [parameter.name for parameter in declared]
    for name in given:
        if name not in names:
            raise Refusal("invalid", f"{rule.name} has no parameter {quoted(name)}; it takes {', '.join(names)}")
    values: dict[str, Any] = {"alpha": ALPHA.default if alpha is None else ALPHA.parse(alpha)}
    for parameter in declared:
        if (value := given.get(parameter.name)) is not None:
            value = parameter.parse(value)
        elif isinstance(parameter.default, Derived):
            value = parameter.default.compute(values)
        else:
            value = parameter.default
        if parameter.since <= rule.since or value != parameter.default:
            values[parameter.name] = value
    check_together(values)
    rule.check(values)
    return Settings(rule.name, values)

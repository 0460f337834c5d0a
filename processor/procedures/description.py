"""The catalogue in words, for `fdrstream procedures` and for docs/procedures.md."""

from inspect import cleandoc

from processor.procedures.catalogue import CATALOGUE, parameters_of
from processor.procedures.parameters import Derived, Parameter
from processor.procedures.rule import Promise, Rule

OVERVIEW_HEADER = ("procedure", "controls", "level fixed", "under overlap")
PARAMETER_HEADER = ("parameter", "default", "allowed", "meaning")


def overview(rule: type[Rule]) -> tuple[str, ...]:
    weaker = (f"with {name}, {promise.in_brief}" for name, promise in _weaker_promises(rule).items())
    controls = rule.promise({}).in_brief
    different = (each for each in weaker if not each.endswith(f", {controls}"))
    return rule.name, "; ".join((controls, *different)), rule.level_fixed, rule.overlap


def _weaker_promises(rule: type[Rule]) -> dict[str, Promise]:
    """By the parameter that weakens it."""
    promises = {each.name: rule.promise({each.name: True}) for each in rule.parameters}
    return {name: promise for name, promise in promises.items() if promise != rule.promise({})}


def paragraphs(rule: type[Rule]) -> list[str]:
    return [" ".join(paragraph.split()) for paragraph in cleandoc(rule.__doc__ or "").split("\n\n")]


def facts(rule: type[Rule]) -> dict[str, str]:
    needed = {*rule.start_needs, *(name for names in rule.finish_needs for name in names)}
    listed = {
        "Guarantee": rule.guarantee,
        "Assumptions": rule.assumptions,
        **{f"With `{name}`": f"{each.guarantee} {each.assumptions}" for name, each in _weaker_promises(rule).items()},
        "Level fixed": rule.level_fixed,
        "Level stops at": _cap(rule),
        "Under overlap": rule.overlap,
        "A start needs": ", ".join(rule.start_needs),
        "A finish needs": " or ".join(" and ".join(names) for names in rule.finish_needs),
        "Also takes": ", ".join(sorted(rule.fields - needed)),
        "Planned experiments": _plans(rule),
        "Limit": f"{rule.max_tests:,} tests in a stream" if rule.max_tests else "",
        "Source": rule.source,
    }
    return {name: text for name, text in listed.items() if text}


def _cap(rule: type[Rule]) -> str:
    return {None: "max(α, ½)", "lambda": "λ", "tau": "τ, or with τ = 1 at max(α, ½)"}[rule.capped_by]


def _plans(rule: type[Rule]) -> str:
    if not rule.takes_plans():
        return "no, since it does not decide on a p-value"
    if any(parameter.name == "tau" for parameter in rule.parameters):
        return "yes; with τ < 1, only those with one variant, one goal and no guardrail"
    return "yes"


def _default(parameter: Parameter) -> str:
    default = parameter.default
    return default.text if isinstance(default, Derived) else str(default).lower()


def parameter_rows(rule: type[Rule]) -> list[tuple[str, ...]]:
    return [(each.name, _default(each), each.allowed, each.meaning) for each in parameters_of(rule)]


def _markdown_table(header: tuple[str, ...], rows: list[tuple[str, ...]]) -> str:
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ("---",) * len(header), *rows))


def markdown() -> str:
    parts = [
        "# Procedures",
        "`fdrstream procedures --format markdown` writes this page. [Choose a rule](choosing.md) is the short "
        "way in, and [Theory](theory.md) explains the error rates, λ, τ and the γ sequences.",
        _markdown_table(OVERVIEW_HEADER, [overview(rule) for rule in CATALOGUE.values()]),
    ]
    for rule in CATALOGUE.values():
        listed = "\n".join(f"- **{name}:** {text}" for name, text in facts(rule).items())
        parts += [f"## {rule.name}", *paragraphs(rule), listed, _markdown_table(PARAMETER_HEADER, parameter_rows(rule))]
    return "\n\n".join(parts) + "\n"

"""Streams that are legal and extreme, for any rule, and what must hold of each of their events."""

import random
import time
from math import isfinite, nextafter

from processor.audit.invariants import Invariants
from processor.common.errors import Refusal
from processor.engine.core import Engine
from processor.engine.records import Notice
from processor.procedures.catalogue import CATALOGUE, parameters_of, resolve_settings
from processor.procedures.parameters import ALPHA, Choice, Number, Sequence, WholeNumber
from processor.wire.event_codec import decode_event
from processor.wire.record_codec import avro_encoder, decode_record
from tests.support.engine import abandon, as_bytes, configure, finish, start
from tests.support.plans import ONE_GOAL, rate

TINY = 5e-324
PROBABILITIES = (0, TINY, 1e-300, 1e-17, 0.05, 0.5, nextafter(1, 0), 1)
REALS = (0, TINY, -TINY, 1e-100, 1, -1, 40, -40, 1e100, -1e100)
POSITIVES = (1e-30, 1e-9, 1, 1e9, 1e30)
COUNTS = (1, 2, 1000, 2**53)
GAMMAS = ("lord", "power", "uniform", "flat", [1], [0.5, 0.5], [TINY], [1e-3] * 1000)
AT_START = {
    "prior_weight": POSITIVES,
    "penalty_weight": POSITIVES,
    "prior_null": (TINY, 0.5, nextafter(1, 0)),
    "effect_size": POSITIVES,
    "sample_cost": POSITIVES,
    "max_samples": COUNTS,
}
AT_FINISH = {
    "p_value": PROBABILITIES,
    "e_value": (0, TINY, 1, 1e300, 1.7976931348623157e308),
    "z": REALS,
    "local_fdr": PROBABILITIES,
    "effect": REALS,
    "standard_error": (TINY, 1e-100, 1, 1e100),
}
CERTAIN = {"p_value": 0, "e_value": 1.7976931348623157e308, "z": 8, "local_fdr": 0, "effect": 40, "standard_error": 1}
_encode = avro_encoder()


def limits_of(parameter):
    if isinstance(parameter, Sequence):
        return GAMMAS
    if isinstance(parameter, Choice):
        return "both", "positive", "negative"
    if not isinstance(parameter, Number):
        return (True, False) if parameter.allowed == "true or false" else (parameter.default,)
    interval = parameter.allowed.partition("in ")[2]
    low, high = map(float, interval[1:-1].split(", "))
    if isinstance(parameter, WholeNumber):
        return int(low), int(low) + 1, int(high)
    return nextafter(low, high) if interval[0] == "(" else low, nextafter(high, low) if interval[-1] == ")" else high


def extreme_settings(name, chance):
    """α and some parameters at their limits, drawn until they may stand together."""
    while True:
        alpha = chance.choice((*limits_of(ALPHA), 1e-9, 0.05, 0.05, 0.6))
        share = chance.choice((0, 0.3, 0.8))
        chosen = [each for each in parameters_of(CATALOGUE[name]) if chance.random() < share]
        params = {each.name: chance.choice(limits_of(each)) for each in chosen}
        if params.get("gamma") != "flat":
            params.pop("gamma_span", None)
        if "w0" in params and params["w0"] > alpha:
            params["w0"] = alpha
        try:
            return alpha, params, resolve_settings(name, alpha, params).params
        except Refusal:
            continue


def cap_of(name, params):
    """As docs/theory.md states it, and not as the rules work it out."""
    if name in ("ledger", "ledger-top-up", "saffron", "addis", "decay-saffron", "decay-addis", "addis-graph-fdr"):
        return params["lambda"]
    if name == "lord-discard" and params["tau"] < 1:
        return params["tau"]
    return max(params["alpha"], 0.5)


def _start(rule, chance, number, batch_size, lag):
    fields = {name: chance.choice(values) for name, values in AT_START.items() if name in rule.fields}
    fields = {name: value for name, value in fields.items() if chance.random() < 0.3}
    if "lag" in rule.fields and lag:
        fields["lag"] = lag
    if "deadline" in rule.fields:
        fields["deadline"] = number + chance.choice((1, 2, 1000, 2**52))
    if rule.finish_needs == (("p_value",),) and chance.random() < 0.05:
        fields |= ONE_GOAL
    return start(number, batch=number // batch_size, batch_size=batch_size, labels={"kind": str(number % 3)}, **fields)


def _end(rule, chance, started, certain):
    number = started["experiment_id"]
    if not certain and chance.random() < 0.05:
        return abandon(number)
    if "goals" in started:
        count = chance.choice(COUNTS[1:])
        return finish(number, results=[rate(arm, chance.choice((0, count)), count) for arm in ("control", "treatment")])
    needs = chance.choice(rule.finish_needs)
    fields = {name: CERTAIN[name] if certain else chance.choice(AT_FINISH[name]) for name in needs}
    if "support" in rule.fields and chance.random() < 0.5:
        fields["support"] = sorted({fields["p_value"], chance.choice(PROBABILITIES)})
    return finish(number) | fields


def extreme_events(name, chance, tests):
    """Waves of starts and then their ends, in some of which every test is a discovery."""
    rule = CATALOGUE[name]
    batch_size = chance.choice((1, 3, 50))
    number = 0
    lag = 0
    while number < tests:
        wave = []
        lags = chance.random() < 0.2
        for _ in range(1 if rule.overlap == "refused" else chance.choice((1, 1, 5, tests // 2))):
            lag = lag + 1 if lags else 0
            wave.append(_start(rule, chance, number, batch_size, lag))
            number += 1
        yield from wave
        certain = chance.random() < 0.5
        for started in chance.choice((wave, wave[::-1], chance.sample(wave, len(wave)))):
            yield _end(rule, chance, started, certain)


def drive(name, seed, tests):
    """Checks each event of one stream, and gives its records and its seconds."""
    chance = random.Random(f"{name} {seed}")
    alpha, params, resolved = extreme_settings(name, chance)
    cap = cap_of(name, resolved)
    engine = Engine()
    invariants = Invariants()
    for event in (configure(name, alpha, params), *extreme_events(name, chance, tests)):
        case = (name, seed, alpha, params, event)
        began = time.perf_counter()
        try:
            records = engine.handle(decode_event(as_bytes(event)))
        except Exception as error:
            raise AssertionError(case) from error
        seconds = time.perf_counter() - began
        for record in records:
            assert decode_record(_encode(record)) == record, case
            for level in (record.level, getattr(record, "threshold", None)):
                assert level is None or (isfinite(level) and 0 <= level <= cap), (case, record)
            assert isinstance(record, Notice) or (broken := invariants.check(record)) is None, (case, broken)
        if chance.random() < 0.01:
            engine.save()
            engine = Engine(engine.store)
        yield records, seconds

"""Event scripts that go both through the engine alone and through a worker on real Kafka."""

import random
from math import exp

from processor.history.order.interleave import interleave
from processor.inference.normal import upper_tail
from processor.procedures.catalogue import CATALOGUE
from tests.support.engine import abandon, configure, finish, observe, start
from tests.support.stopping import script_with_looks

NAN = float("nan")
SEQUENTIAL = {"effect_scale": 0.5}
ONE_OF_TWO = {"batch": "b", "batch_size": 2}

# Each step is an input, and the gist of each record that the contract says it causes.
AWKWARD = {
    "retries": [
        (start("a", time=1), "level"),
        (start("a", time="2025-01-01T00:00:00Z"), "duplicate"),
        (finish("a", 1e-9), "discovery"),
        (finish("a", 1e-9, time=5), "duplicate"),
        (start("a"), "duplicate"),
    ],
    "contradictions": [
        (start("a"), "level"),
        (start("a", labels={"team": "x"}), "conflict"),
        (finish("a", 0.5), "no-discovery"),
        (finish("a", 1e-9), "conflict"),
        (abandon("a"), "conflict"),
        (start("b"), "level"),
        (abandon("b", reason="broken"), "abandoned"),
        (abandon("b"), "duplicate"),
        (finish("b", 1e-9), "conflict"),
    ],
    "results before starts": [
        (finish("a", 1e-9), "held"),
        (finish("a", 1e-9), "duplicate"),
        (finish("a", 0.3), "conflict"),
        (abandon("b"), "held"),
        (finish("c", e_value=30), "held"),
        (start("a"), "level discovery"),
        (start("b"), "level abandoned"),
        (start("c"), "level invalid"),
        (finish("c", 0.9), "no-discovery"),
    ],
    "settings": [
        (configure("addis"), ""),
        (configure("saffron") | {"acknowledge": True}, "accepted"),
        (start("a"), "level"),
        (configure("saffron", params={"lambda": 0.5}), "duplicate"),
        (configure("saffron", 0.1), "conflict"),
        (configure("nonsense"), "invalid"),
        (start("b"), "level"),
    ],
    "refused settings": [
        (configure("safron"), "invalid"),
        (start("a"), "invalid"),
        (configure("addis", params={"lambda": 0.5, "tau": 0.5}), "invalid"),
        (configure("ledger", 1), "invalid"),
        (configure("ledger", params={"w0": 0.01}), "invalid"),
        (start("a"), "invalid"),
        (configure("addis"), ""),
        (start("a"), "level"),
    ],
    "unreadable settings": [(configure("lond", "five percent"), "invalid"), (start("a"), "invalid")],
    "oversized settings": [
        (configure("lond", params={"gamma": [1e-6] * 12_000}), "too-large"),
        (start("a"), "invalid"),
    ],
    "not events": [
        (b"hello", "malformed"),
        (None, "malformed"),
        (b"[1]", "malformed"),
        (b"\xc3\x01" + bytes(20), "malformed"),
        (b"\0\0\0\0\7abc", "malformed"),
        (b'{"stream": "\xff"}', "malformed"),
        ({"type": "experiment-paused", "stream": "s"}, "malformed"),
        (start("a"), "level"),
    ],
    "bad p-values": [
        (start("a"), "level"),
        *((finish("a", p), "invalid") for p in (None, NAN, True, -0.1, 1.1, "0,01", float("inf"))),
        (start(""), "invalid"),
        (start("b", time="yesterday"), "invalid"),
        (finish("a", 1e-9), "discovery"),
    ],
    "extreme p-values": [
        (configure("uncorrected"), ""),
        *((start(n), "level") for n in range(4)),
        (finish(0, 0), "discovery"),
        (finish("1", 5e-324), "discovery"),
        (finish(2, 1), "no-discovery"),
        (finish(3, 0.05, colour="blue"), "discovery"),
    ],
    "unusable fields": [
        (start("a", prior_weight=2), "invalid"),
        (start("a", deadline=5), "invalid"),
        (start("a", batch=1, batch_size=3), "level"),
        (finish("a", 0.5, e_value=3), "invalid"),
        (finish("a", 0.5, support=[0.5]), "invalid"),
        (finish("a", 0.5, effect=-1, standard_error=2), "no-discovery"),
    ],
    "lags": [(start("a", lag=0), "level"), (start("b", lag=2), "invalid"), (start("b", lag=1), "level")],
    "bound": [
        (configure("lord++", params={"bound": 1}), ""),
        (start("a"), "level"),
        (start("b"), "exhausted"),
        (start("a"), "duplicate"),
    ],
    "limits": [
        (start("a", labels={"x": "y" * 70_000}), "too-large"),
        (b"x" * 500_000, "too-large"),
        (start("é" * 257), "too-large"),
        (start("a", labels={str(n): "" for n in range(65)}), "too-large"),
        (start("é" * 256, labels={str(n): "" for n in range(64)}), "level"),
    ],
    "batches": [
        (configure("batch-bh"), ""),
        (start("a"), "invalid"),
        (start("a", **ONE_OF_TWO), "level"),
        (start("b", batch="b", batch_size=3), "conflict"),
        (start("b", **ONE_OF_TWO), "level"),
        (start("c", **ONE_OF_TWO), "conflict"),
        (start("c", batch="later", batch_size=1), "level"),
        (finish("c", 0.9), "pending"),
        (finish("a", 1e-9), "pending"),
        (abandon("b"), "abandoned discovery no-discovery"),
    ],
    "deadlines": [
        (configure("toad"), ""),
        (start("a"), "level"),
        (finish("a", 0.5), "pending"),
        (start("b", deadline=1), "invalid"),
        (start("b"), "level no-discovery"),
        (start("c", deadline=9), "level"),
        (finish("b", 0.5), "no-discovery"),
        (finish("c", 1e-9), "discovery"),
    ],
    "retests": [
        (configure("lord++", params={"retest_after": 2, "bound": 5}), ""),
        (start("a"), "level"),
        (finish("a", 0.004), "no-discovery"),
        (start("b#retest"), "invalid"),
        (start("b"), "level"),
        (finish("b", 1e-9), "discovery"),
        (start("c"), "level level discovery"),
        (finish("c", 0.9), "no-discovery"),
        (start("d"), "level"),
        (start("e"), "exhausted"),
    ],
    "looks": [
        (observe("a", 200, 0.0), "invalid"),
        (start("a", sequential=SEQUENTIAL), "level"),
        (observe("a", 99, 5.0), ""),
        (observe("a", 200, 0.1, acknowledge=True), "pending"),
        (observe("a", 200, 0.1), "duplicate"),
        (observe("a", 200, 0.9), "conflict"),
        (observe("a", 150, 0.9), "conflict"),
        (finish("a", 1e-9), "invalid"),
        (observe("a", 2000, 0.3), "discovery"),
        (observe("a", 3000, 0.0), "duplicate"),
        (finish("a"), "duplicate"),
        (abandon("a"), "conflict"),
        (start("b", sequential=SEQUENTIAL), "level"),
        (finish("b"), "no-discovery"),
        (start("c"), "level"),
        (observe("c", 200, 3.0), "invalid"),
    ],
    "looks that would break the rule": [(configure("addis"), ""), (start("a", sequential=SEQUENTIAL), "invalid")],
    "one test at a time": [
        (configure("cost-aware", params={"money": 5}), ""),
        (start("a"), "level"),
        (start("b"), "conflict"),
        (finish("a", 0.5), "no-discovery"),
        (start("b", sample_cost=2), "exhausted"),
    ],
}


def awkward_events(name):
    return [event | {"stream": name} if isinstance(event, dict) else event for event, _ in AWKWARD[name]]


def result_fields(rule, z):
    statistics = {"p_value": upper_tail(z), "e_value": exp(3 * z - 4.5), "z": z, "effect": z, "standard_error": 1.0}
    fields = {name: statistics[name] for name in rule.finish_needs[0]}
    return fields | ({"support": [fields["p_value"], 0.3, 1.0]} if "support" in rule.fields else {})


def rule_script(name, seed, tests=60, params=None, stream=None):
    """Overlap, lags, abandoned tests and every optional field, as far as the rule takes them."""
    rule, chance, stream = CATALOGUE[name], random.Random(seed), stream or name
    params = params or ({"burn_in": 10} if "z" in rule.fields else {})
    longest = 0 if rule.overlap == "refused" else 8
    script, lag = [configure(name, 0.1, params, stream)], 0
    for place, finishing in interleave([n + chance.randint(0, longest) for n in range(tests)]):
        if finishing and chance.random() < 0.08:
            script.append(abandon(place, stream))
        elif finishing:
            script.append(finish(place, stream=stream) | result_fields(rule, chance.gauss(chance.choice((0, 4)), 1)))
        else:
            lag = 0 if "retest_after" in params else chance.randint(0, lag + 1)
            optional = {"lag": lag, "deadline": place + chance.randint(1, 9), "penalty_weight": chance.uniform(0.5, 2)}
            optional["prior_weight"] = chance.choice((None, 0.8))
            fields = {field: value for field, value in optional.items() if field in rule.fields}
            script.append(
                start(place, stream, batch=place // 5, batch_size=5, labels={"kind": str(place % 3)}, **fields)
            )
    return script


def weave(scripts, seed=0):
    """Several scripts as one, each in its own order."""
    turns = [place for place, script in enumerate(scripts) for _ in script]
    random.Random(seed).shuffle(turns)
    iterators = [iter(script) for script in scripts]
    return [next(iterators[place]) for place in turns]


def busy_script(tests, seed=0):
    """Twelve streams under four rules, and two whose tests have looks."""
    rules = ("ledger", "saffron", "lord++", "batch-bh") * 3
    scripts = [rule_script(rule, seed + n, tests // 12, stream=f"stream-{n}") for n, rule in enumerate(rules)]
    return weave([*scripts, *(script_with_looks(tests // 60, seed + n, f"watched-{n}") for n in range(2))], seed)

"""What an auditor asks: by which rule, with what promise, and how to replay it."""

import shlex
from math import inf
from typing import Any, Final, NamedTuple
from urllib.parse import urlsplit

from processor.cluster.connection import Connection
from processor.common.errors import Refusal
from processor.common.revisions import REVISION
from processor.common.store import StreamStore
from processor.gateway.model.stream_totals import StreamTotals
from processor.outcomes.experiment_state import ExperimentState
from processor.outcomes.figures import percent
from processor.outcomes.superseded import superseded_formula
from processor.procedures.catalogue import CATALOGUE, parameters_of, resolve_settings
from processor.procedures.description import paragraphs
from processor.procedures.rule import ErrorRate

_PROMISES: Final = {
    ErrorRate.FDR: "On average, at most {alpha} of this stream's discoveries are false.",
    ErrorRate.MFDR: "The mean number of false discoveries is at most {alpha} of the mean number of all.",
    ErrorRate.SMOOTHED_MFDR: "In the long run, false discoveries are about {alpha} of all, or fewer.",
    ErrorRate.FWER: "The chance that this stream ever makes a false discovery is at most {alpha}.",
    ErrorRate.FDX: "The chance that the share of false discoveries ever reaches its limit is at most {alpha}.",
    ErrorRate.WEIGHTED_FDR: "Counted by weight and by age, on average at most {alpha} of the discoveries are false.",
    ErrorRate.SMOOTHED_DECAYING_FDR: "It limits recent false discoveries. Their overall share may pass {alpha}.",
    ErrorRate.FCR: "On average, at most {alpha} of the reported intervals miss their effect.",
    ErrorRate.NONE: "Nothing is promised for the stream. Each test is judged alone, at {alpha}.",
}
_MOST_CHARACTERS: Final = 200


class ShownParameter(NamedTuple):
    name: str
    value: str
    meaning: str


class PromiseInWords(NamedTuple):
    description: str
    in_words: str
    guarantee: str
    assumptions: str
    settings: list[ShownParameter]


def _plain(markdown: str) -> str:
    return markdown.replace("`", "")


def _spelt(value: Any) -> str:
    text = str(value).lower()
    return text if len(text) <= _MOST_CHARACTERS else f"{text[:_MOST_CHARACTERS]}…"


def promise_of(stream: StreamTotals) -> PromiseInWords | None:
    """None for a rule that only a later release knows."""
    rule = CATALOGUE.get(stream.procedure or "")
    if rule is None:
        return None
    params = stream.params or {}
    promise = rule.promise(params)
    rate = ErrorRate.FDR if ErrorRate.FDR in promise.controls else promise.controls[0]
    meanings = {each.name: _plain(each.meaning) for each in parameters_of(rule)}
    return PromiseInWords(
        description=_plain(paragraphs(rule)[0]),
        in_words=_PROMISES[rate].format(alpha=percent(stream.alpha))
        + (f" That counts only tests {promise.limit}." if promise.limit else ""),
        guarantee=_plain(promise.guarantee),
        assumptions=_plain(promise.assumptions),
        settings=[ShownParameter(name, _spelt(value), meanings.get(name, "")) for name, value in params.items()],
    )


def superseded_formula_of(state: ExperimentState, stream: StreamTotals | None) -> str | None:
    if not (state.level and state.decision and state.level.revision < REVISION):
        return None
    return superseded_formula(
        state.decision,
        started_under=state.level.revision,
        takes_looks=state.unpublished.takes_looks,
        cap=_level_cap(stream) if stream else inf,
    )


def _level_cap(stream: StreamTotals) -> float:
    try:
        settings = resolve_settings(stream.procedure, stream.alpha, stream.params)
    except Refusal:  # A rule that only a later release knows.
        return inf
    return CATALOGUE[settings.procedure](settings.params, StreamStore(lambda key: None, b"")).level_cap()


def replay_command(connection: Connection, stream: str) -> str:
    """With no login: an auditor has their own."""
    words = ["fdrstream", "audit", "--brokers", connection.brokers]
    if connection.namespace:
        words.append(f"--namespace={connection.namespace}")
    if connection.uses_sasl or connection.uses_tls:
        words += ["--security-protocol", connection.security_protocol]
    if connection.uses_sasl:
        words += ["--sasl-mechanism", connection.sasl_mechanism]
    if connection.schema_registry:
        registry = urlsplit(connection.schema_registry)
        words += ["--schema-registry", f"{registry.scheme}://{registry.netloc.rpartition('@')[2]}{registry.path}"]
    if stream.isprintable():  # Otherwise it could not be copied from a page, so all streams are replayed.
        words.append(f"--stream={stream}")
    return shlex.join(words)

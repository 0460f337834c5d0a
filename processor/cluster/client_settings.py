"""Users' own settings for the Kafka clients, under librdkafka's names."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Final

from processor.common.errors import FdrstreamError

# A load balancer can drop an idle connection and tell neither end. Azure's does after 240 s.
DEFAULTS: Final = {
    "socket.keepalive.enable": "true",
    "connections.max.idle.ms": "180000",
    "metadata.max.age.ms": "180000",
    "topic.metadata.refresh.interval.ms": "60000",
}

# A silent broker closes no connection, so only a time-out makes a client ask who leads now. Every client tries again.
TRY_SECONDS: Final = 4
SHORT_TRIES: Final = {
    "socket.timeout.ms": str(TRY_SECONDS * 1000),
    "socket.connection.setup.timeout.ms": str(TRY_SECONDS * 1000),
    # Or each idle connection to that broker would cost a time-out of its own, one after the other.
    "topic.metadata.refresh.interval.ms": "1500",
}

_BREAKS_EXACTLY_ONCE: Final = frozenset(
    {
        "acks",
        "request.required.acks",
        "enable.idempotence",
        "enable.gapless.guarantee",
        "retries",
        "message.send.max.retries",
        "max.in.flight",
        "max.in.flight.requests.per.connection",
        "queuing.strategy",
        "partitioner",
        "transactional.id",
        "transaction.timeout.ms",
        "isolation.level",
        "auto.offset.reset",
        "enable.auto.commit",
        "auto.commit.enable",
        "enable.auto.offset.store",
        "group.id",
        "group.instance.id",
        "allow.auto.create.topics",
    }
)
_MUST_FIT_A_TRANSACTION: Final = frozenset(
    {
        "message.timeout.ms",
        "delivery.timeout.ms",
        "message.max.bytes",
        "batch.size",
        "queue.buffering.max.messages",
        "queue.buffering.max.kbytes",
        "delivery.report.only.error",
        "enable.partition.eof",
    }
)
# The worker's reader is not librdkafka, and learns these only from the flags.
_FLAGS: Final = {
    "bootstrap.servers": "--brokers",
    "metadata.broker.list": "--brokers",
    "security.protocol": "--security-protocol",
    "sasl.mechanism": "--sasl-mechanism",
    "sasl.username": "--sasl-username",
    "sasl.password": "--sasl-password-file",
    "sasl.oauthbearer.": "the --oauth flags",
    "ssl.ca.": "--ssl-ca",
    "ssl.certificate.": "--ssl-cert",
    "ssl.key": "--ssl-key",
}
_IN_AIOKAFKA: Final[dict[str, tuple[str, Callable[[str], object]]]] = {
    "client.id": ("client_id", str),
    "client.rack": ("client_rack", str),
    "connections.max.idle.ms": ("connections_max_idle_ms", lambda text: int(text) or None),
    "metadata.max.age.ms": ("metadata_max_age_ms", int),
    "fetch.max.bytes": ("fetch_max_bytes", int),
    "max.partition.fetch.bytes": ("max_partition_fetch_bytes", int),
    "retry.backoff.ms": ("retry_backoff_ms", int),
    "socket.timeout.ms": ("request_timeout_ms", int),
}
_NAME: Final = r"[a-z][a-z0-9]*(?:\.[a-z0-9_]+)+|acks|retries|partitioner|debug"
_FORM: Final = "a client setting is NAME=VALUE, with one of librdkafka's names, as in client.rack=eu-west-1a"


def parse(texts: Iterable[str]) -> dict[str, str]:
    """Lines as in a properties file. No message quotes one, since a value may be a secret."""
    settings = {}
    for text in map(str.strip, texts):
        if text and not text.startswith("#"):
            name, equals, value = text.partition("=")
            if not equals:
                raise FdrstreamError(_FORM)
            settings[name.strip()] = value.strip()
    return settings


def parse_list(text: str) -> dict[str, str]:
    """With commas or line ends between. A value can have commas too."""
    return parse(re.split(r"\n|,(?=\s*[\w.]+\s*=)", text))


def check(settings: Mapping[str, str]) -> None:
    for name in settings:
        if not re.fullmatch(_NAME, name):
            raise FdrstreamError(_FORM)
        plain = name.removeprefix("topic.")  # librdkafka takes a topic's settings both ways.
        if plain in _BREAKS_EXACTLY_ONCE:
            raise FdrstreamError(f"the client setting {name} is refused: events could be lost, doubled or reordered")
        if plain in _MUST_FIT_A_TRANSACTION:
            raise FdrstreamError(f"the client setting {name} is refused: exactly-once depends on fdrstream's own value")
        for prefix, flag in _FLAGS.items():
            if name.startswith(prefix):
                raise FdrstreamError(f"the client setting {name} is refused; use {flag}, which reaches every client")


def for_aiokafka(settings: Mapping[str, str]) -> dict[str, Any]:
    """Those that its consumer has too, over the defaults."""
    settings = {**DEFAULTS, **SHORT_TRIES, **settings}
    return {theirs: convert(settings[name]) for name, (theirs, convert) in _IN_AIOKAFKA.items() if name in settings}

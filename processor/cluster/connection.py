"""Where the cluster is and how to get in, stated once for both Kafka libraries."""

from __future__ import annotations

import logging
import os
import re
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Final

from processor.errors import FdrstreamError
from processor.text import quoted

if TYPE_CHECKING:
    from processor.wire.registry import Registry

DEFAULT_BROKERS: Final = "127.0.0.1:9092"
PROTOCOLS: Final = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
MECHANISMS: Final = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
SECRETS: Final = ("sasl_password", "ssl_key_password", "schema_registry_password")
# Each fatal error is also raised, so librdkafka must not print it as well.
_LIBRDKAFKA_LOG: Final = logging.getLogger("librdkafka")
_LIBRDKAFKA_LOG.addHandler(logging.NullHandler())


@dataclass(frozen=True)
class Topics:
    events: str
    levels: str
    decisions: str
    notices: str
    changelog: str

    @property
    def outputs(self) -> tuple[str, str, str]:
        return self.levels, self.decisions, self.notices

    @property
    def all(self) -> tuple[str, ...]:
        return self.events, *self.outputs, self.changelog


@dataclass(frozen=True)
class Connection:
    """`Connection.from_environment()` reads each field from FDRSTREAM_<FIELD>, and a secret also from <that>_FILE."""

    brokers: str = DEFAULT_BROKERS
    namespace: str = ""
    security_protocol: str = "PLAINTEXT"
    sasl_mechanism: str = "SCRAM-SHA-512"
    sasl_username: str | None = None
    sasl_password: str | None = field(default=None, repr=False)
    ssl_ca: str | None = None
    ssl_cert: str | None = None
    ssl_key: str | None = None
    ssl_key_password: str | None = field(default=None, repr=False)
    schema_registry: str | None = field(default=None, repr=False)
    schema_registry_username: str | None = None
    schema_registry_password: str | None = field(default=None, repr=False)
    schema_registry_ca: str | None = None

    @classmethod
    def from_environment(cls, **given: str | None) -> Connection:
        """Arguments that are not None come before the environment."""
        values = {name: value for name, value in given.items() if value is not None}
        for name in (each.name for each in fields(cls) if each.name not in values):
            variable = f"FDRSTREAM_{name.upper()}"
            if value := os.environ.get(variable):
                values[name] = value
            elif name in SECRETS and (path := os.environ.get(variable + "_FILE")):
                values[name] = read_secret(path)
        return cls(**values)

    def __post_init__(self) -> None:
        for address in self.brokers.split(","):
            if not (match := re.fullmatch(r"\s*([\w.-]+|\[[\w:.]+\]):(\d{1,5})\s*", address)) or int(match[2]) > 65535:
                raise FdrstreamError(f"--brokers takes HOST:PORT, with commas between several, not {quoted(address)}")
        if not re.fullmatch(r"[A-Za-z0-9._-]{0,200}", self.namespace):
            raise FdrstreamError("--namespace takes up to 200 letters, digits, dots, hyphens and underscores")
        if self.security_protocol not in PROTOCOLS:
            raise FdrstreamError(f"--security-protocol must be one of {', '.join(PROTOCOLS)}")
        if self.sasl_mechanism not in MECHANISMS:
            raise FdrstreamError(f"--sasl-mechanism must be one of {', '.join(MECHANISMS)}")
        if self.uses_sasl and not (self.sasl_username and self.sasl_password):
            raise FdrstreamError("SASL needs --sasl-username, and FDRSTREAM_SASL_PASSWORD or --sasl-password-file")
        if self.sasl_username and not self.uses_sasl:
            raise FdrstreamError("--sasl-username needs --security-protocol SASL_SSL or SASL_PLAINTEXT")
        if (self.ssl_ca or self.ssl_cert) and not self.uses_tls:
            raise FdrstreamError("--ssl-ca and --ssl-cert need --security-protocol SSL or SASL_SSL")
        if bool(self.ssl_cert) != bool(self.ssl_key):
            raise FdrstreamError("--ssl-cert and --ssl-key must be given together")
        for path in (self.ssl_ca, self.ssl_cert, self.ssl_key, self.schema_registry_ca):
            if path and not os.access(path, os.R_OK):
                raise FdrstreamError(f"cannot read {path}")

    @property
    def uses_sasl(self) -> bool:
        return self.security_protocol.startswith("SASL")

    @property
    def uses_tls(self) -> bool:
        return self.security_protocol.endswith("SSL")

    def named(self, name: str) -> str:
        """The name of a topic, group or transactional id in this namespace."""
        return f"{self.namespace}.{name}" if self.namespace else name

    @property
    def group(self) -> str:
        return self.named("fdrstream")

    @cached_property
    def topics(self) -> Topics:
        return Topics(
            events=self.named("experiment-events"),
            levels=self.named("experiment-levels"),
            decisions=self.named("experiment-decisions"),
            notices=self.named("experiment-notices"),
            changelog=f"{self.group}-state-changelog",
        )

    def registry(self) -> Registry | None:
        if not self.schema_registry:
            return None
        from processor.wire.registry import Registry

        return Registry(
            url=self.schema_registry,
            user=self.schema_registry_username,
            password=self.schema_registry_password,
            ca=self.schema_registry_ca,
        )

    def librdkafka(self, extra: dict[str, Any] | None = None) -> dict[str, Any]:
        """Settings for a confluent-kafka client."""
        config = {
            "bootstrap.servers": self.brokers,
            "client.id": "fdrstream",
            "log_level": 0,
            "logger": _LIBRDKAFKA_LOG,
            "reconnect.backoff.max.ms": 1000,
            "allow.auto.create.topics": False,
            "enable.metrics.push": False,
            "security.protocol": self.security_protocol,
            "sasl.mechanism": self.sasl_mechanism if self.uses_sasl else None,
            "sasl.username": self.sasl_username,
            "sasl.password": self.sasl_password,
            "ssl.ca.location": self.ssl_ca,
            "ssl.certificate.location": self.ssl_cert,
            "ssl.key.location": self.ssl_key,
            "ssl.key.password": self.ssl_key_password,
        }
        return {name: value for name, value in config.items() if value is not None} | (extra or {})

    def aiokafka(self) -> dict[str, Any]:
        """The same settings for an aiokafka client."""
        import ssl

        context = ssl.create_default_context(cafile=self.ssl_ca) if self.uses_tls else None
        if context and self.ssl_cert:
            context.load_cert_chain(self.ssl_cert, self.ssl_key, self.ssl_key_password or "")
        return {
            "bootstrap_servers": [address.strip() for address in self.brokers.split(",")],
            "client_id": "fdrstream",
            "security_protocol": self.security_protocol,
            "ssl_context": context,
            "sasl_mechanism": self.sasl_mechanism,
            "sasl_plain_username": self.sasl_username,
            "sasl_plain_password": self.sasl_password,
        }


def read_secret(path: str) -> str:
    try:
        return Path(path).read_text(encoding="utf-8-sig").rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        raise FdrstreamError(f"cannot read the secret in {path}: {getattr(error, 'strerror', 'not UTF-8')}") from None

"""Where the cluster is and how to get in, stated once."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Final
from urllib.parse import urlsplit

from processor.cluster import client_settings
from processor.cluster.topics import OUTPUTS, Topics
from processor.common.errors import FdrstreamError
from processor.common.text import quoted

if TYPE_CHECKING:
    from ssl import SSLContext

    from processor.cluster.oauth import Token
    from processor.wire.registry import Registry

DEFAULT_BROKERS: Final = "127.0.0.1:9092"
PROTOCOLS: Final = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
OAUTH: Final = "OAUTHBEARER"
MECHANISMS: Final = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", OAUTH)
SECRETS: Final = ("sasl_password", "ssl_key_password", "schema_registry_password", "oauth_client_secret")
# Each fatal error is also raised, so librdkafka must not print it as well.
LIBRDKAFKA_LOG: Final = logging.getLogger("librdkafka")
LIBRDKAFKA_LOG.addHandler(logging.NullHandler())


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
    oauth_token_command: str | None = field(default=None, repr=False)
    oauth_token_url: str | None = field(default=None, repr=False)
    oauth_client_id: str | None = None
    oauth_client_secret: str | None = field(default=None, repr=False)
    oauth_scope: str | None = None
    oauth_extensions: str | None = None
    oauth_ca: str | None = None
    client_settings: Mapping[str, str] = field(default_factory=dict, repr=False, hash=False)
    oauth_audience: str | None = None
    accepted_strays: str = ""

    @classmethod
    def from_environment(cls, **given: Any) -> Connection:
        """Arguments that are not None come before the environment."""
        values = {name: value for name, value in given.items() if value is not None}
        values["client_settings"] = {**_client_settings_in_environment(), **values.get("client_settings", {})}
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
        if self.uses_oauth or self.oauth_token_command or self.oauth_token_url:
            self._check_oauth()
        elif self.uses_sasl and not (self.sasl_username and self.sasl_password):
            raise FdrstreamError("SASL needs --sasl-username, and FDRSTREAM_SASL_PASSWORD or --sasl-password-file")
        if self.sasl_username and not self.uses_sasl:
            raise FdrstreamError("--sasl-username needs --security-protocol SASL_SSL or SASL_PLAINTEXT")
        if (self.ssl_ca or self.ssl_cert) and not self.uses_tls:
            raise FdrstreamError("--ssl-ca and --ssl-cert need --security-protocol SSL or SASL_SSL")
        if bool(self.ssl_cert) != bool(self.ssl_key):
            raise FdrstreamError("--ssl-cert and --ssl-key must be given together")
        for path in (self.ssl_ca, self.ssl_cert, self.ssl_key, self.schema_registry_ca, self.oauth_ca):
            if path and not os.access(path, os.R_OK):
                raise FdrstreamError(f"cannot read {path}")
        if not re.fullmatch(rf"(\s*({'|'.join(OUTPUTS)}):\d+:\d+\s*(,|$))*", self.accepted_strays, re.ASCII):
            raise FdrstreamError("FDRSTREAM_ACCEPTED_STRAYS takes TOPIC:PARTITION:OFFSET, with commas between several")
        client_settings.check(self.client_settings)

    def _check_oauth(self) -> None:
        if not (self.uses_oauth and self.uses_sasl):
            raise FdrstreamError(f"a token needs --sasl-mechanism {OAUTH}, and --security-protocol SASL_SSL")
        if bool(self.oauth_token_command) == bool(self.oauth_token_url):
            raise FdrstreamError(f"{OAUTH} needs either --oauth-token-command or --oauth-token-url")
        if self.oauth_token_url:
            address = urlsplit(self.oauth_token_url)
            if address.scheme not in ("http", "https") or not address.hostname or "@" in address.netloc:
                raise FdrstreamError("--oauth-token-url must start with https:// or http://, and hold no password")
            if not (self.oauth_client_id and self.oauth_client_secret):
                raise FdrstreamError("--oauth-token-url needs --oauth-client-id, and FDRSTREAM_OAUTH_CLIENT_SECRET")
        if not re.fullmatch(r"([A-Za-z]+=[\w.:/@-]+(,|$))*", self.oauth_extensions or "", re.ASCII):
            raise FdrstreamError("--oauth-extensions takes NAME=VALUE, with commas between several")

    @property
    def uses_oauth(self) -> bool:
        return self.sasl_mechanism == OAUTH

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
        return Topics.in_namespace(self.named)

    def registry(self, doubt: float = 0.0) -> Registry | None:
        if not self.schema_registry:
            return None
        from processor.wire.registry import Registry

        return Registry(
            url=self.schema_registry,
            user=self.schema_registry_username,
            password=self.schema_registry_password,
            ca=self.schema_registry_ca,
            doubt=doubt,
        )

    def token(self) -> Token:
        from processor.cluster.oauth import ClientCredentials, TokenCommand, token_from

        if self.oauth_token_command:
            return token_from(TokenCommand(self.oauth_token_command))
        credentials = ClientCredentials(
            url=self.oauth_token_url or "",
            client_id=self.oauth_client_id or "",
            secret=self.oauth_client_secret or "",
            scope=self.oauth_scope,
            audience=self.oauth_audience,
            ca=self.oauth_ca,
        )
        return token_from(credentials)

    @property
    def token_extensions(self) -> dict[str, str]:
        return client_settings.parse((self.oauth_extensions or "").split(","))

    def _token_for_librdkafka(self, config: str | None) -> tuple[str, float, str, dict[str, str]]:
        token = self.token()
        return token.value, token.expires_at, self.oauth_client_id or "fdrstream", self.token_extensions

    def librdkafka(self, extra: dict[str, Any] | None = None) -> dict[str, Any]:
        """Settings for a confluent-kafka client."""
        if self.uses_oauth:
            self.token()  # Here a failure has its cause. In the callback it would be a time-out.
        config = {
            "bootstrap.servers": self.brokers,
            "client.id": "fdrstream",
            "log_level": 0,
            "logger": LIBRDKAFKA_LOG,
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
            "oauth_cb": self._token_for_librdkafka if self.uses_oauth else None,
        }
        given = {name: value for name, value in config.items() if value is not None}
        return {**given, **client_settings.DEFAULTS, **(extra or {}), **self.client_settings}

    def aiokafka(self) -> dict[str, Any]:
        """The address and the login, as arguments for an aiokafka consumer or producer."""
        settings: dict[str, Any] = {
            "bootstrap_servers": [address.strip() for address in self.brokers.split(",")],
            "client_id": "fdrstream",
            "security_protocol": self.security_protocol,
            "ssl_context": self._tls_context() if self.uses_tls else None,
            "sasl_mechanism": self.sasl_mechanism,
            "sasl_plain_username": self.sasl_username,
            "sasl_plain_password": self.sasl_password,
        }
        if self.uses_oauth:
            from processor.cluster.aiokafka_tokens import TokenProvider

            settings["sasl_oauth_token_provider"] = TokenProvider(self.token, extensions=self.token_extensions)
        return settings

    def _tls_context(self) -> SSLContext:
        from processor.common.tls import trusting

        context = trusting(self.ssl_ca)
        if self.ssl_cert:
            context.load_cert_chain(self.ssl_cert, self.ssl_key, self.ssl_key_password or "")
        if self.client_settings.get("ssl.endpoint.identification.algorithm") == "none":
            context.check_hostname = False
        return context


def _client_settings_in_environment() -> dict[str, str]:
    path = os.environ.get("FDRSTREAM_CLIENT_SETTINGS_FILE")
    in_file = client_settings.parse(read_secret(path).splitlines()) if path else {}
    return in_file | client_settings.parse_list(os.environ.get("FDRSTREAM_CLIENT_SETTINGS", ""))


def read_secret(path: str) -> str:
    try:
        return Path(path).read_text(encoding="utf-8-sig").rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        raise FdrstreamError(f"cannot read the secret in {path}: {getattr(error, 'strerror', 'not UTF-8')}") from None

"""Tokens for OAUTHBEARER, from a command or from an OIDC provider. No message here quotes a token or a secret."""

import json
import re
import shlex
import subprocess
import time
from base64 import urlsafe_b64decode
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Final
from urllib.parse import urlsplit

from processor.common.errors import FdrstreamError, Unavailable

FETCH_SECONDS: Final = 8.0
ASSUMED_LIFE_SECONDS: Final = 300.0
MAX_ANSWER_BYTES: Final = 2**20
_FORM_HEADERS: Final = {"Content-Type": "application/x-www-form-urlencoded", "Accept": "application/json"}
_TOKEN: Final = re.compile(r"[A-Za-z0-9._~+/-]+=*")  # RFC 6750.
_STANDARD_ERRORS: Final = ("invalid_request", "invalid_client", "invalid_scope", "unauthorized_client")


@dataclass(frozen=True)
class Token:
    value: str = field(repr=False)
    expires_at: float
    renew_at: float


@dataclass(frozen=True)
class TokenCommand:
    """Prints a token, bare or as an OIDC provider would answer. No shell reads the command."""

    command: str = field(repr=False)

    def fetch(self) -> Token:
        source = "--oauth-token-command"
        try:
            done = subprocess.run(
                shlex.split(self.command), stdin=subprocess.DEVNULL, capture_output=True, timeout=FETCH_SECONDS
            )
        except subprocess.TimeoutExpired:
            raise Unavailable(f"{source} gave no token within {FETCH_SECONDS:g} s") from None
        except OSError as error:
            raise FdrstreamError(f"cannot run {source}: {error.strerror}") from None
        except (ValueError, IndexError):
            raise FdrstreamError(f"{source} is empty, or has an unclosed quotation mark") from None
        if done.returncode:
            raise Unavailable(f"{source} ended with status {done.returncode}; run it by hand to see why")
        return _token_in(done.stdout, source)


@dataclass(frozen=True)
class ClientCredentials:
    """The grant of RFC 6749, section 4.4."""

    url: str = field(repr=False)
    client_id: str
    secret: str = field(repr=False)
    scope: str | None
    ca: str | None
    audience: str | None = None

    def fetch(self) -> Token:
        from authlib.oauth2 import ClientAuth  # These are slow to import, and `TokenCommand` needs none.
        from authlib.oauth2.rfc6749.parameters import prepare_token_request

        from processor.common.http_client import Http

        source = f"the token service at {urlsplit(self.url).hostname}"
        form = prepare_token_request("client_credentials", scope=self.scope, audience=self.audience)
        _, headers, form = ClientAuth(self.client_id, self.secret).prepare("POST", self.url, dict(_FORM_HEADERS), form)
        http = Http(self.url, timeout=FETCH_SECONDS, most_bytes=MAX_ANSWER_BYTES, ca=self.ca)
        try:
            reply = http.exchange(self.url, headers, form.encode())
        except Unavailable as error:
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                raise FdrstreamError(f"the certificate of {source} is not trusted; check FDRSTREAM_OAUTH_CA") from None
            raise Unavailable(f"the token service at {error}") from None
        if reply.status >= 500 or reply.status in (408, 429):
            raise Unavailable(f"{source} answers {reply.status}")
        if reply.status >= 300:
            named = "".join(f" {name}" for name in _STANDARD_ERRORS if name.encode() in reply.body)
            flags = "--oauth-token-url, --oauth-client-id, --oauth-scope, --oauth-audience"
            raise FdrstreamError(
                f"{source} answers {reply.status}{named}; check {flags} and FDRSTREAM_OAUTH_CLIENT_SECRET"
            )
        return _token_in(reply.body, source)


def _token_in(answer: bytes, source: str) -> Token:
    now = time.time()
    value = answer.decode("utf-8-sig", errors="replace").strip()
    expiries = []
    with suppress(ValueError, TypeError, KeyError, RecursionError):
        fields = json.loads(value)
        value = str(fields["access_token"])
        expiries.append(now + float(fields["expires_in"]))
    if not _TOKEN.fullmatch(value):
        raise FdrstreamError(f"{source} must give a bare token, or JSON with access_token")
    with suppress(ValueError, TypeError, KeyError, IndexError, RecursionError):
        claims = json.loads(urlsafe_b64decode(value.split(".")[1] + "=="))
        expiries.append(float(claims["exp"]))
    life = min(min(expiries, default=now + ASSUMED_LIFE_SECONDS) - now, 86_400.0)
    if not life > 0:
        raise Unavailable(f"{source} gave a token that has expired; check this machine's clock")
    return Token(value=value, expires_at=now + life, renew_at=now + life / 2)


TokenSource = TokenCommand | ClientCredentials
# A process has dozens of Kafka clients. No lock, which a fork could inherit held: at worst two fetch at once.
_latest: Final[dict[TokenSource, Token]] = {}


def token_from(source: TokenSource) -> Token:
    """The latest, until half of its life has passed. If no new one can be had, it serves for as long as it is valid."""
    token = _latest.get(source)
    if token is None or time.time() >= token.renew_at:
        try:
            _latest[source] = source.fetch()
        except FdrstreamError:
            if token is None or time.time() >= token.expires_at:
                raise
    return _latest[source]

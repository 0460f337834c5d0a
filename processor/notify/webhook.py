"""Delivery to one receiver, signed as Standard Webhooks says."""

import hmac
import logging
import re
import time
from base64 import b64decode, b64encode
from contextlib import suppress
from functools import partial
from http import HTTPStatus
from pathlib import Path
from typing import Final
from urllib.parse import urlsplit

from processor.common.errors import FdrstreamError
from processor.common.http_client import Http, Reply, host_of
from processor.common.retries import Busy, back_offs, retry
from processor.common.text import quoted
from processor.notify.dead_letters import add_dead_letter
from processor.notify.messages import Outgoing

log: Final = logging.getLogger("fdrstream")
_FEWEST_SECRET_BYTES: Final = 16
_REASON_BYTES: Final = 4096
_REASON_SHOWN: Final = 120
_BLAMES_THE_MESSAGE: Final = (400, 413, 422)
_SLACK_SECONDS_BETWEEN_MESSAGES: Final = 1.0
# With no_service, invalid_token, channel_not_found, channel_is_archived and the like.
_SLACK_HAS_NO_SUCH_HOOK: Final = (401, 403, 404)
_SET_ASIDE: Final = "to set it aside and go on, pass --dead-letters FILE"


def signing_key(secret: str) -> bytes:
    with suppress(ValueError):
        text = secret.strip().removeprefix("whsec_")
        key = b64decode(text + "=" * (-len(text) % 4), validate=True)
        if len(key) >= _FEWEST_SECRET_BYTES:
            return key
    made_by = "echo whsec_$(openssl rand -base64 32)"
    raise FdrstreamError(
        f"--secret-file must hold whsec_ and {_FEWEST_SECRET_BYTES} or more bytes in base64: {made_by}"
    )


class Webhook:
    """Its log names only the host, since the path of Slack's address is a secret."""

    def __init__(
        self, url: str, key: bytes | None, timeout: float, is_slack: bool = False, dead_letters: Path | None = None
    ) -> None:
        self.host = host_of(url, flag="--url")
        self._url = url
        self._key = key
        self._is_slack = is_slack
        self._dead_letters = dead_letters
        self._http = Http(url, timeout=timeout, most_bytes=_REASON_BYTES, reads_only_refusals=True)
        self._may_send_from = 0.0

    def _headers(self, message_id: str, body: bytes) -> dict[str, str]:
        headers = {"webhook-id": message_id, "webhook-timestamp": str(int(time.time()))}
        if self._key:
            signed = f"{message_id}.{headers['webhook-timestamp']}.".encode() + body
            headers["webhook-signature"] = "v1," + b64encode(hmac.digest(self._key, signed, "sha256")).decode()
        return headers

    def deliver(self, message: Outgoing) -> bool:
        """Returns True once the receiver has taken it, or False once it is set aside on disk."""
        return retry(
            partial(self._send, message),
            waits=back_offs(),
            on_retry=lambda error, seconds: log.warning("%s; trying %s again in %.0f s", error, message, seconds),
        )

    def _send(self, message: Outgoing) -> bool:
        body = message.body.encode()
        time.sleep(max(0.0, self._may_send_from - time.monotonic()))
        try:
            reply = self._http.exchange(self._url, self._headers(message.id, body), body)
        finally:
            self._may_send_from = time.monotonic() + _SLACK_SECONDS_BETWEEN_MESSAGES * self._is_slack
        if not reply.is_success:
            self._take_refusal(message, reply)
        return reply.is_success

    def _take_refusal(self, message: Outgoing, reply: Reply) -> None:
        answer = f"{self.host} answers {reply.status}{self._reason_in(reply)}"
        if reply.status == HTTPStatus.GONE or (self._is_slack and reply.status in _SLACK_HAS_NO_SUCH_HOOK):
            remedy = f"nothing is lost, and the same command with another --url goes on from {message}"
            raise FdrstreamError(f"{answer}, so it wants no more; {remedy}")
        if reply.status in _BLAMES_THE_MESSAGE:
            if self._dead_letters:
                add_dead_letter(self._dead_letters, message, refusal=answer)
                log.error("%s; %s is set aside in %s, for --resend", answer, message, self._dead_letters)
                return
            if self._is_slack:
                raise FdrstreamError(f"{answer} to {message}, and always will; {_SET_ASIDE}")
            answer += f" ({_SET_ASIDE})"
        redirect = ", a redirect, which is never followed" if "Location" in reply.headers else ""
        raise Busy(answer + redirect, seconds=reply.seconds_in("Retry-After") or 0)

    def _reason_in(self, reply: Reply) -> str:
        """A page of error can repeat the address."""
        reason = " ".join(reply.body.decode(errors="replace").split())
        address = urlsplit(self._url)
        for secret in re.findall(r"[^/&=]{6,}", f"{address.path}/{address.query}"):
            reason = reason.replace(secret, "…")
        return f" {quoted(reason, width=_REASON_SHOWN)}" if reason.strip('"') else ""

"""Delivery to one receiver, signed as Standard Webhooks says."""

import hmac
import logging
import time
from base64 import b64decode, b64encode
from contextlib import suppress
from functools import partial
from http import HTTPStatus
from typing import Final

from processor.common.errors import FdrstreamError
from processor.common.http_client import Http, host_of
from processor.common.retries import Busy, back_offs, retry

log: Final = logging.getLogger("fdrstream")
_FEWEST_SECRET_BYTES: Final = 16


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

    def __init__(self, url: str, key: bytes | None, timeout: float) -> None:
        self.host = host_of(url, flag="--url")
        self._url = url
        self._key = key
        self._http = Http(url, timeout=timeout, most_bytes=0)  # The status alone counts.

    def _headers(self, message_id: str, body: bytes) -> dict[str, str]:
        headers = {"webhook-id": message_id, "webhook-timestamp": str(int(time.time()))}
        if self._key:
            signed = f"{message_id}.{headers['webhook-timestamp']}.".encode() + body
            headers["webhook-signature"] = "v1," + b64encode(hmac.digest(self._key, signed, "sha256")).decode()
        return headers

    def deliver(self, message_id: str, body: bytes) -> None:
        """Returns only once the receiver has taken it."""
        retry(
            partial(self._send, message_id, body),
            waits=back_offs(),
            on_retry=lambda error, seconds: log.warning("%s; trying %s again in %.0f s", error, message_id, seconds),
        )

    def _send(self, message_id: str, body: bytes) -> None:
        reply = self._http.exchange(self._url, self._headers(message_id, body), body)
        if reply.status == HTTPStatus.GONE:
            remedy = "nothing is lost, and the same command with another --url goes on from this decision"
            raise FdrstreamError(f"{self.host} answers 410, so it wants no more; {remedy}")
        if not HTTPStatus.OK <= reply.status < HTTPStatus.MULTIPLE_CHOICES:
            redirect = ", a redirect, which is never followed" if "Location" in reply.headers else ""
            raise Busy(f"{self.host} answers {reply.status}{redirect}", seconds=reply.seconds_in("Retry-After") or 0)

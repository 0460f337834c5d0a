"""A decision as the body of a webhook."""

from hashlib import sha256
from html import escape
from typing import Final
from urllib.parse import urlencode

from msgspec import json, structs

from processor.engine.records import Decision
from processor.study.usual import is_near_miss
from processor.text import printable
from processor.times import iso_time
from processor.wording.names import Names
from processor.wording.verdict import decided

TYPE: Final = "experiment.decided"
# Slack refuses a block of over 3,000 characters, and escaping can make five of one.
_LONGEST_BLOCK: Final = 3000
_LONGEST_TEXT: Final = _LONGEST_BLOCK // 5
_LONGEST_NAME: Final = 100
# A space of no width keeps a mention or an address from being recognised.
_INERT: Final = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "@": "@\u200b"})


def message_id(namespace: str, decision: Decision) -> str:
    """An experiment is decided once, so this is the same on every try and in every process."""
    return "msg_" + sha256(json.encode([namespace, decision.stream, decision.experiment_id])).hexdigest()[:32]


def _link(pages_url: str, decision: Decision) -> str:
    return f"{pages_url.rstrip('/')}/experiment?{urlencode({'stream': decision.stream, 'id': decision.experiment_id})}"


def _shortened(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def _sentence(decision: Decision) -> str:
    verdict = decided(decision, is_near_miss=is_near_miss(decision))
    title = _shortened(Names(decision.labels).title or decision.experiment_id, _LONGEST_NAME)
    return " ".join([f"{title} ({_shortened(decision.stream, _LONGEST_NAME)}):", verdict.headline, *verdict.details])


def standard_body(decision: Decision, published_at: int, pages_url: str) -> bytes:
    data = structs.asdict(decision) | {"summary": _sentence(decision), "url": _link(pages_url, decision)}
    return json.encode({"type": TYPE, "timestamp": iso_time(published_at), "data": data})


def slack_body(decision: Decision, published_at: int, pages_url: str) -> bytes:
    """Users' text is shown only in a plain block. `text` is for notifications, and for servers that know no blocks."""
    sentence = _shortened(printable(_sentence(decision)), _LONGEST_TEXT).translate(_INERT).replace("://", ":\u200b//")
    link = f"<{escape(_link(pages_url, decision), quote=False)}|See the results>"
    blocks = [{"type": "section", "text": {"type": "plain_text", "text": sentence, "emoji": False}}]
    if len(link) <= _LONGEST_BLOCK:
        blocks.append({"type": "section", "text": {"type": "mrkdwn", "text": link, "verbatim": True}})
    return json.encode({"text": f"{sentence} {link}", "blocks": blocks, "unfurl_links": False, "unfurl_media": False})

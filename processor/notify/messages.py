"""A decision, a change of advice or a correction, as the body of a webhook."""

from hashlib import sha256
from html import escape
from typing import Final
from urllib.parse import urlencode

from msgspec import Struct, json, structs

from processor.common.text import printable, quoted
from processor.common.times import iso_time
from processor.engine.records import Correction, Decision, Progress
from processor.outcomes.names import Names, shortened
from processor.outcomes.wording import explain_record

News = Decision | Progress | Correction

_TYPES: Final = {Decision: "experiment.decided", Progress: "experiment.advice", Correction: "experiment.corrected"}
# Slack refuses a block of over 3,000 characters, and escaping can make five of one.
_LONGEST_BLOCK: Final = 3000
_LONGEST_TEXT: Final = _LONGEST_BLOCK // 5
_LONGEST_NAME: Final = 100
# A space of no width keeps a mention or an address from being recognised.
_INERT: Final = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;", "@": "@\u200b"})


class Outgoing(Struct, frozen=True):
    id: str
    stream: str
    experiment_id: str
    body: str

    def __str__(self) -> str:
        return f"{self.id} (experiment {quoted(self.experiment_id)} of the stream {quoted(self.stream)})"


def message_id(namespace: str, news: News) -> str:
    """A test is decided once and its updates are numbered, so this is the same on every try and in every process."""
    name: list[object] = [namespace, news.stream, news.experiment_id]
    if isinstance(news, Progress):
        name.append(news.look)
    elif isinstance(news, Correction):
        name += ["correction", news.number]
    return "msg_" + sha256(json.encode(name)).hexdigest()[:32]


def _link(pages_url: str, news: News) -> str:
    return f"{pages_url.rstrip('/')}/experiment?{urlencode({'stream': news.stream, 'id': news.experiment_id})}"


def _sentence(news: News) -> str:
    title = shortened(Names(news.labels).title or news.experiment_id, _LONGEST_NAME)
    return f"{title} ({shortened(news.stream, _LONGEST_NAME)}): {explain_record(news).text}"


def _inert(text: str) -> str:
    return text.translate(_INERT).replace("://", ":\u200b//")


def standard_body(news: News, published_at: int, pages_url: str) -> bytes:
    data = structs.asdict(news) | {"summary": _sentence(news), "url": _link(pages_url, news)}
    return json.encode({"type": _TYPES[type(news)], "timestamp": iso_time(published_at), "data": data})


def slack_body(news: News, published_at: int, pages_url: str) -> bytes:
    """Users' text is shown only in a plain block. `text` is for notifications, and for servers that know no blocks."""
    whole = printable(_sentence(news))
    sentence = _inert(whole)
    if len(sentence) > _LONGEST_BLOCK:
        sentence = _inert(shortened(whole, _LONGEST_TEXT))
    link = f"<{escape(_link(pages_url, news), quote=False)}|See the results>"
    blocks = [{"type": "section", "text": {"type": "plain_text", "text": sentence, "emoji": False}}]
    if len(link) <= _LONGEST_BLOCK:
        blocks.append({"type": "section", "text": {"type": "mrkdwn", "text": link, "verbatim": True}})
    return json.encode({"text": f"{sentence} {link}", "blocks": blocks, "unfurl_links": False, "unfurl_media": False})

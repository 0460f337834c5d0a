"""Tells one receiver of each decision, and perhaps of advice and corrections, at least once and in a stream's order."""

import logging
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import cycle
from typing import Final

from processor.cluster.admin import Cluster
from processor.cluster.sending import TOPIC_WAIT_SECONDS
from processor.cluster.updates_access import why_no_updates
from processor.common.errors import Unavailable
from processor.engine.records import Correction, Decision, Progress
from processor.notify.messages import News, Outgoing, message_id
from processor.notify.sources import FeedOfNews, Subscription
from processor.notify.webhook import Webhook
from processor.outcomes.explanation import listed

log: Final = logging.getLogger("fdrstream")


def _can_read_updates(cluster: Cluster, wanted: list[str]) -> bool:
    if (access := cluster.access_to(cluster.topics.updates)) == "missing":  # A first worker may be making the topics.
        with suppress(Unavailable):
            cluster.wait_for(cluster.topics.updates, seconds=TOPIC_WAIT_SECONDS)
        access = cluster.access_to(cluster.topics.updates)
    if access != "readable":
        cause = why_no_updates(access, cluster.topics.updates)
        log.warning("sending no %s until a restart: %s", listed(wanted, joined_by="or"), cause)
    return access == "readable"


def _open_feeds(cluster: Cluster, subscription: Subscription, stack: ExitStack) -> dict[str, FeedOfNews]:
    feeds = {}

    def add(name: str, kind: type[News], group: str, settings: Subscription = subscription) -> None:
        feeds[name] = FeedOfNews(cluster, settings, kind, group=group)
        stack.enter_context(feeds[name].feed)

    add("decisions", Decision, group=subscription.group)
    wanted = [name for name in ("advice", "corrections") if getattr(subscription, name)]
    if wanted and _can_read_updates(cluster, wanted):
        if subscription.advice:
            add("advice", Progress, group=f"{subscription.group}-advice")
        if subscription.corrections:
            # After an upgrade this group is new to a receiver that resumes, and none of its messages may be lost.
            settings = replace(subscription, start="beginning") if subscription.start == "resume" else subscription
            add("corrections", Correction, group=f"{subscription.group}-corrections", settings=settings)
    return feeds


def notify(
    cluster: Cluster, subscription: Subscription, webhook: Webhook, body_of: Callable[[News, int], bytes]
) -> None:
    """Runs for ever. `body_of` also gets the time at which the record was published."""

    def send_what_waits_in(source: FeedOfNews) -> None:
        for news in filter(subscription.wants, source.waiting()):
            if isinstance(news, Correction) and news.outcome:  # Or "Ship" could be the last word on a withdrawn win.
                for _ in decisions.until_caught_up(news.partition):
                    send_what_waits_in(decisions)
            message = Outgoing(
                id=message_id(cluster.connection.namespace, news),
                stream=news.stream,
                experiment_id=news.experiment_id,
                body=body_of(news, source.feed.published_at).decode(),
            )
            webhook.deliver(message)

    with ExitStack() as stack:
        feeds = _open_feeds(cluster, subscription, stack)
        decisions = feeds["decisions"]
        log.info("sending %s to %s, as the group %s", listed(feeds), webhook.host, subscription.group)
        for source in cycle(reversed(feeds.values())):
            send_what_waits_in(source)

from __future__ import annotations

from contextlib import suppress
from functools import partial
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from processor.cli.gateway import DEFAULT_PORT
from processor.cli.options import group, kafka_options, option
from processor.cli.output import say
from processor.common.errors import FdrstreamError
from processor.common.text import counted

if TYPE_CHECKING:
    from processor.cluster.connection import Connection
    from processor.notify.sources import Subscription
    from processor.notify.webhook import Webhook


def _subscription(
    only: str | None,
    stream: str | None,
    group: str | None,
    start: Any,
    advice: bool,
    corrections: bool,
    data: Path | None,
) -> Subscription:
    from platformdirs import user_state_path

    from processor.notify.sources import Subscription

    if group is not None and group in ("", "fdrstream"):
        raise FdrstreamError("--group needs a name, and fdrstream is the workers' own; name it after the receiver")
    # Notifiers that want different decisions must never share a position.
    form = click.get_current_context().params["form"]
    of_stream = stream and sha256(stream.encode(errors="replace")).hexdigest()[:12]
    usual = "-".join(filter(None, ("fdrstream-notify", form, only, of_stream)))
    return Subscription(
        group=group or usual,
        stream=stream,
        only_discoveries=only is not None,
        start=start,
        folder=data or user_state_path("fdrstream") / "notify",
        advice=advice,
        corrections=corrections or form == "slack",
    )


_subscription_options = group(
    "subscription",
    _subscription,
    [
        click.option("--only", type=click.Choice(["discoveries"]), help="Leave out the other decisions."),
        click.option(
            "--advice", is_flag=True, help="Also say when a running test should stop, or a win needs a review."
        ),
        click.option("--corrections", is_flag=True, help="Also send each correction. Slack always gets them."),
        click.option("--stream", metavar="NAME", help="Only this stream."),
        click.option("--group", metavar="NAME", help="Kafka keeps its position by this name. One for each receiver."),
        click.option(
            "--from",
            "start",
            type=click.Choice(["beginning", "now", "resume"]),
            default="now",
            help="Where a new group starts. With resume, a group that is not known is an error.",
        ),
        option(
            "--data",
            envvar="FDRSTREAM_NOTIFY_DATA",
            type=click.Path(file_okay=False, path_type=Path),
            help="Keep a copy of the position here. Default: the user's state folder.",
        ),
    ],
)


def _resend(path: Path, webhook: Webhook, refused_again: Path | None) -> None:
    from processor.notify.dead_letters import dead_letters

    if refused_again and refused_again.samefile(path):
        raise FdrstreamError("--dead-letters must be another file than --resend")
    messages = {each.id: each for each in dead_letters(path)}  # After a crash, one can be there twice.
    delivered = sum(webhook.deliver(message) for message in messages.values())
    say(f"{webhook.host} took {delivered:,} of the {counted(len(messages), 'message')} in {path}")


@click.command("notify")
@option("--url", envvar="FDRSTREAM_NOTIFY_URL", required=True, help="The receiver. Give Slack's as the variable.")
@option("--secret-file", envvar="FDRSTREAM_NOTIFY_SECRET_FILE", metavar="FILE", help="Holds whsec_…. Slack needs none.")
@click.option("--format", "form", type=click.Choice(["standard", "slack"]), default="standard")
@option("--pages-url", default=f"http://127.0.0.1:{DEFAULT_PORT}", help="Where people open the pages, for links.")
@click.option("--timeout", type=click.FloatRange(0.1, 300), default=15.0, help="Seconds that one try may take.")
@option(
    "--dead-letters",
    envvar="FDRSTREAM_NOTIFY_DEAD_LETTERS",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Add each message that the receiver refuses to this file, and go on.",
)
@click.option(
    "--resend",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Only send such a file's messages again, and end.",
)
@click.option("--log-format", type=click.Choice(["text", "json"]), default="text")
@_subscription_options
@kafka_options
def command(
    url: str,
    secret_file: str | None,
    form: str,
    pages_url: str,
    timeout: float,
    dead_letters: Path | None,
    resend: Path | None,
    log_format: str,
    subscription: Subscription,
    connection: Connection,
) -> None:
    """Send each decision to a webhook, or to Slack."""
    from processor.cluster.admin import Cluster
    from processor.cluster.connection import read_secret
    from processor.common.http_client import host_of
    from processor.notify.messages import slack_body, standard_body
    from processor.notify.notifier import notify
    from processor.notify.webhook import Webhook, signing_key
    from processor.worker.logs import configure_logs

    if secret_file is None and form == "standard":
        raise FdrstreamError("a webhook is signed, so give --secret-file: echo whsec_$(openssl rand -base64 32) > FILE")
    host_of(pages_url, flag="--pages-url")
    key = signing_key(read_secret(secret_file)) if secret_file else None
    webhook = Webhook(url, key=key, timeout=timeout, is_slack=form == "slack", dead_letters=dead_letters)
    if dead_letters:
        dead_letters.touch()  # A path that cannot be written is a mistake now, and not at the first refusal.
    body_of = partial(slack_body if form == "slack" else standard_body, pages_url=pages_url)
    configure_logs(log_format, "info")
    if resend:
        return _resend(resend, webhook, dead_letters)
    with suppress(KeyboardInterrupt):
        notify(Cluster(connection), subscription, webhook, body_of)
    return None

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing, suppress
from typing import TYPE_CHECKING, Literal

import click

from processor.cli.options import group, kafka_options, option
from processor.cli.output import print_json, say
from processor.common.errors import FdrstreamError, Refusal

if TYPE_CHECKING:
    from processor.cluster.connection import Connection
    from processor.connectors.platform import Platform
    from processor.connectors.poller import Policy
    from processor.engine.events import Event

_EXPECTED_COUNT = 20_000


def _print_event(event: Event) -> None:
    from msgspec import json

    from processor.wire.event_codec import fields_of

    print_json(json.encode(fields_of(event)))


def _policy(
    backfill: bool,
    write_back: bool,
    looks: bool,
    max_count: int | None,
    expected_count: int | None,
    fixed_horizon: bool,
) -> Policy:
    from processor.connectors.poller import Policy
    from processor.inference.plan import Sequential

    if fixed_horizon and (expected_count or max_count or looks):
        flag = "--looks" if looks else "--max-count" if max_count else "--expected-count"
        raise FdrstreamError(f"{flag} is for sequential plans, so leave it out with --fixed-horizon")
    if max_count and expected_count:
        raise FdrstreamError("give --max-count for tests with an end, or --expected-count for tests with none")
    sequential = (
        Sequential(max_count=max_count) if max_count else Sequential(expected_count=expected_count or _EXPECTED_COUNT)
    )
    return Policy(
        sequential=None if fixed_horizon else sequential, backfill=backfill, write_back=write_back, looks=looks
    )


def _runner(once: bool, dry_run: bool, interval: float, log_format: str) -> Callable[..., None]:
    def run(platform: Platform, policy: Policy, connection: Connection) -> None:
        from processor.cluster.admin import Cluster
        from processor.connectors.poller import Poller
        from processor.connectors.sinks import DryRunSink, KafkaSink
        from processor.worker.logs import configure_logs

        configure_logs(log_format, "info")
        if dry_run:
            summary = Poller(platform, DryRunSink(platform.name, show=_print_event), policy).run_once()
            say(f"a first pass would give: {summary}. Nothing was sent, and no results were refreshed")
            return
        with closing(KafkaSink(platform.name, Cluster(connection))) as sink:
            poller = Poller(platform, sink, policy)
            if once:
                say(poller.run_once())
                return
            if policy.sequential and not policy.looks:
                say("the plans pay for interim looks, and none is sent; pass --looks to get advice and early wins")
            with suppress(KeyboardInterrupt):
                poller.run_for_ever(interval)

    return run


_policy_options = group(
    "policy",
    _policy,
    [
        click.option(
            "--backfill", is_flag=True, help="Also take experiments that have stopped, and mark them as past."
        ),
        click.option("--write-back", is_flag=True, help="Keep one tag with the advice or the verdict."),
        click.option("--looks", is_flag=True, help="Send each new snapshot of a running experiment as a look."),
        click.option(
            "--max-count",
            type=click.IntRange(100, 10**12),
            help="The most users in the smallest arm, unless a tag fdr-max:N says.",
        ),
        click.option(
            "--expected-count",
            type=click.IntRange(1, 10**12),
            help=f"With no --max-count: the users in a usual arm.  [default: {_EXPECTED_COUNT}]",
        ),
        click.option("--fixed-horizon", is_flag=True, help="Nobody stops a test because of what it shows."),
    ],
)
_running_options = group(
    "run",
    _runner,
    [
        click.option("--once", is_flag=True, help="Make one pass, and exit."),
        click.option("--dry-run", is_flag=True, help="Print the events of one pass. It needs no Kafka."),
        click.option("--interval", type=click.FloatRange(0.1, 86_400), default=60.0, help="Seconds between passes."),
        click.option("--log-format", type=click.Choice(["text", "json"]), default="text"),
    ],
)


@click.group("connect")
def command() -> None:
    """Follow the experiments of a platform."""


@command.command("growthbook")
@option("--url", envvar="FDRSTREAM_GROWTHBOOK_URL", required=True, help="Its API, such as https://api.growthbook.io.")
@option("--key-file", envvar="FDRSTREAM_GROWTHBOOK_KEY_FILE", metavar="FILE", required=True, help="Holds the API key.")
@click.option("--stream", metavar="NAME", help="One stream for all experiments.")
@click.option("--stream-by", type=click.Choice(["project", "tag"]), help="Or one for each project, or first tag.")
@click.option("--app-url", metavar="URL", help="Where people open GrowthBook, for links. By default it is guessed.")
@click.option("--no-owners", is_flag=True, help="Keep owners' names out of the labels.")
@_policy_options
@_running_options
@kafka_options
def growthbook(
    url: str,
    key_file: str,
    stream: str | None,
    stream_by: Literal["project", "tag"] | None,
    app_url: str | None,
    no_owners: bool,
    policy: Policy,
    run: Callable[..., None],
    connection: Connection,
) -> None:
    """Give each running experiment a level and advice, and each stopped one a verdict."""
    from processor.cluster.connection import read_secret
    from processor.connectors.growthbook.adapter import GrowthBook
    from processor.wire.event_bodies import checked_name

    if (stream is None) == (stream_by is None):
        raise FdrstreamError("give either --stream NAME or --stream-by project|tag")
    try:
        stream = None if stream is None else checked_name("--stream", stream)
    except Refusal as refusal:
        raise FdrstreamError(refusal.message) from None
    platform = GrowthBook(
        url,
        read_secret(key_file).strip(),
        stream=stream,
        stream_by=stream_by,
        app_url=app_url,
        with_owners=not no_owners,
    )
    run(platform, policy=policy, connection=connection)

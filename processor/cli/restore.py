from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from processor.cli.accept_options import accepted_by, stray_option
from processor.cli.import_steps import output_format_option, replication_option, send_decide_and_check
from processor.cli.options import kafka_options
from processor.cli.output import say, warn
from processor.common.memory import collect_rarely
from processor.common.text import counted
from processor.common.times import iso_time

if TYPE_CHECKING:
    from processor.cluster.connection import Connection


@click.command("restore")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option("--check", is_flag=True, help="Only check that every file is whole. It needs no Kafka.")
@replication_option
@output_format_option
@stray_option
@kafka_options
def command(
    folder: Path,
    check: bool,
    replication: int | None,
    output_format: str | None,
    accept_stray: tuple[str, ...],
    connection: Connection,
) -> None:
    """Fill an empty namespace or cluster from the backup in DIR, and check the result.

    It sends the events, runs a worker on them, audits that, and compares every record with the backup's. Then it puts
    each reader's group where it was. It goes on where it stopped if it is run again.
    """
    from processor.audit.importing import Import
    from processor.backup.restoring import RestoredBackup
    from processor.cluster.admin import Cluster

    collect_rarely()
    backup = RestoredBackup(folder, accepted=accepted_by((), accept_stray, connection.topics), topics=connection.topics)
    manifest = backup.manifest
    taken_at = iso_time(manifest.taken_at)
    if check:
        print(f"The backup is whole: {counted(backup.expected_inputs, 'event')} of {manifest.source}, to {taken_at}.")
        return
    work = Import(backup, Cluster(connection), manifest.partitions)
    originals, copies = send_decide_and_check(work, replication, output_format=output_format or manifest.output_format)
    same = f"{counted(originals.count('levels'), 'level')} and {counted(originals.count('decisions'), 'decision')}"
    print(f"Restore checked: {counted(work.events, 'event')} give the same {same}.")
    if new_records := copies.count() - originals.count():
        print(f"They also give {counted(new_records, 'record')} that the source's topics lacked.")
    for group, problem in backup.restore_groups(work.target):
        if problem:
            warn(f"{problem}; stop that reader and run this again, before any producer starts")
        else:
            say(f"the group {group} goes on where it was")
    say(f"start the workers, and send again every event since {taken_at}; docs/recovery.md has the steps for readers")

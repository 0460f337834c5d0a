from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import click

from processor.cli.options import kafka_options
from processor.cli.output import say
from processor.common.memory import collect_rarely
from processor.common.text import counted

if TYPE_CHECKING:
    from processor.cluster.connection import Connection


@click.command("backup")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@kafka_options
def command(folder: Path, connection: Connection) -> None:
    """Add to the backup in DIR what the workers have answered since the last run.

    It only reads Kafka, and is safe beside live workers. If it is killed, the backup stays as the last run left it.
    """
    from processor.backup.taking import take_backup
    from processor.cluster.admin import Cluster

    collect_rarely()
    run = take_backup(Cluster(connection), folder)
    events = counted(sum(each.lines for each in run.manifest.events), "event")
    groups = counted(len(run.manifest.groups), "reader's position", "readers' positions")
    print(f"Backed up {counted(run.new_events, 'new event')}. The backup holds {events}, and {groups}.")
    if run.waiting:
        say(f"up to {counted(run.waiting, 'input')} had no answer yet; a later run adds them once they have")

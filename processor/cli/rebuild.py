from __future__ import annotations

from typing import TYPE_CHECKING

import click

from processor.cli.accept_options import acceptance_options, accepted_by
from processor.cli.options import kafka_options
from processor.cli.output import print_table, progress_bar, say

if TYPE_CHECKING:
    from processor.cluster.connection import Connection


@click.command("rebuild")
@acceptance_options
@kafka_options
def command(accept_refusal: tuple[str, ...], accept_stray: tuple[str, ...], connection: Connection) -> None:
    """Rebuild a lost changelog from the input, publishing nothing.

    Stop all workers first. It refuses if the replay disagrees with what was published.
    """
    from processor.audit.changelog_rebuild import rebuild
    from processor.cluster.admin import Cluster

    accepted = accepted_by(accept_refusal, accept_stray, connection.topics)
    with progress_bar("Rebuilding") as progress:
        positions = rebuild(Cluster(connection), progress, accepted=accepted)
    rows = ((partition, position.offset, position.keys) for partition, position in positions.items())
    print_table(("partition", "resumes at", "keys"), rows, text_columns=0)
    say("the state is rebuilt; start the workers again")

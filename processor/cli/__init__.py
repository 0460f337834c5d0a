"""The `fdrstream` command. Each command imports what is heavy only when it runs."""

import os
import signal
import sys
from typing import NoReturn

import click

from processor.cli import (
    audit,
    backup,
    broker,
    compare,
    connect,
    copy,
    correct,
    dashboard,
    demo,
    gateway,
    notify,
    procedures,
    publish,
    rebuild,
    restore,
    run,
    set_aside,
    show,
    simulate,
    tail,
    up,
    worker,
)
from processor.common.errors import FdrstreamError
from processor.common.text import printable

INTERRUPTED = 130


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110, "show_default": True})
@click.version_option(package_name="fdrstream")
def fdrstream() -> None:
    """Keep the false discovery rate of many overlapping experiments at its target.

    Start with `fdrstream demo`.
    """


for _module in (
    audit,
    backup,
    broker,
    compare,
    connect,
    copy,
    correct,
    dashboard,
    demo,
    gateway,
    notify,
    procedures,
    publish,
    rebuild,
    restore,
    run,
    set_aside,
    show,
    simulate,
    tail,
    up,
    worker,
):
    fdrstream.add_command(_module.command)


def _mistake(message: str) -> NoReturn:
    click.echo(f"fdrstream: {printable(' '.join(message.split()))}", err=True)
    sys.exit(2)


def main() -> None:
    # The engine's sums never use BLAS, whose threads would only slow the start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        status = fdrstream.main(prog_name="fdrstream", standalone_mode=False)
        sys.stdout.flush()
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        status = 0
    except click.ClickException as error:
        _mistake(error.format_message())
    except FdrstreamError as error:
        _mistake(str(error))
    except (click.Abort, KeyboardInterrupt):
        status = INTERRUPTED
    except BrokenPipeError:
        os._exit(1)
    except OSError as error:
        _mistake(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except Exception as error:
        if (kafka := sys.modules.get("confluent_kafka")) and isinstance(error, kafka.KafkaException):
            _mistake(f"Kafka failed: {error}")
        raise
    sys.exit(status)

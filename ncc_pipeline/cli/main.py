"""The entry point: results go to stdout, all else to stderr, and a failure is one message."""

import gc
import logging
import os
import signal
import sys

import click

from ncc_pipeline.cli import db_commands, file_commands, inspection, stream_commands, upkeep, work
from ncc_pipeline.cli.options import database_option
from ncc_pipeline.cli.output import Messages
from ncc_pipeline.errors import NccError


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="ncc-pipeline")
@database_option
def ncc() -> None:
    """Stitch tracker fragments into whole trajectories.

    Without --database or NCC_DATABASE_URL, an embedded PostgreSQL in NCC_HOME starts on demand.
    """


for _command in (
    *file_commands.COMMANDS,
    *work.COMMANDS,
    *inspection.COMMANDS,
    *upkeep.COMMANDS,
    stream_commands.stream,
    db_commands.db,
):
    ncc.add_command(_command)


def main() -> None:
    gc.set_threshold(50_000)  # imports and fetched rows make many objects, and next to no cycles
    log = logging.getLogger("ncc_pipeline")
    log.addHandler(Messages())
    log.setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        ncc()
    except NccError as error:
        sys.exit(f"Error: {error}")
    except Exception as error:
        if os.environ.get("NCC_DEBUG"):
            raise
        sys.exit(f"Error: {type(error).__name__}: {error} (NCC_DEBUG=1 shows where)")
    finally:
        gc.freeze()  # collecting Numba's objects at exit would take a third of a short run

"""Commands for those who keep streams running."""

import logging
import math
from dataclasses import asdict

import click

from ncc_pipeline.cli import options
from ncc_pipeline.cli.options import open_database
from ncc_pipeline.cli.output import print_json, progress_bars, shown, table_in_words
from ncc_pipeline.errors import NccError
from ncc_pipeline.times import epoch_seconds, iso

log = logging.getLogger(__name__)


@click.command()
@click.option(
    "--max-lag", type=click.FloatRange(0), default=600, show_default=True, metavar="SECONDS", help="That is still well."
)
@click.option("--stream", "-s", help="Only this stream.")
@options.json_option
@options.database_option
def health(max_lag: float, stream: str | None, as_json: bool) -> None:
    """Check the server and every stream, quickly. Fails if one needs attention."""
    from ncc_pipeline.operations.status import health

    server, *streams = found = health(open_database(), max_lag, stream)
    if as_json:
        print_json({"server": asdict(server), "streams": list(map(asdict, streams))})
    for each in found:
        name = "The server" if each.stream is None else f"Stream {shown(each.stream)}"
        if not as_json:
            lag = "" if each.lag is None else f", lag {each.lag:,.0f} s" + ", paused" * each.paused
            click.echo(f"{name}: {'needs attention' if each.problems else 'ok'}{lag}")
            if each.table:
                click.echo(f"  Table {shown(table_in_words(each.table))}")
            for problem in each.problems:
                click.echo(f"  {shown(problem)}")
        for warning in each.warnings:
            log.warning("%s: %s", name, warning)
    if problems := sum(len(each.problems) for each in found):
        raise NccError(f"{problems:,} {'problem needs' if problems == 1 else 'problems need'} attention")


@click.command()
@click.option("--before", metavar="TIME", help="Epoch seconds or ISO 8601. Without it, the stream's retention applies.")
@click.option("--results", is_flag=True, help="Also drop the trajectories and their links.")
@click.option("--yes", "-y", is_flag=True, help="Do not ask.")
@options.stream_options
def prune(before: str | None, results: bool, yes: bool, stream: str) -> None:
    """Drop the fragments of the trajectories that ended before a time, and keep those trajectories."""
    from ncc_pipeline.operations import retention

    database = open_database()
    if before:
        steps = [retention.Step(stream, epoch_seconds(before, math.nan), results)]
    elif results or not (steps := retention.due(database, stream)):
        raise NccError("say what is old with --before TIME, or give the stream a retention with `ncc stream set`")
    for source, time, with_results in steps:
        plan = retention.plan(database, source, time, results=with_results)
        if plan.held_back:
            click.echo(shown(plan.held_back))
        if not (plan.fragments or plan.trajectories):
            click.echo("There is nothing to prune.")
            continue
        late = f" ({plan.undecided:,} of them too late to have been stitched)" * bool(plan.undecided)
        rest = f"and {plan.trajectories:,} trajectories" if with_results else "and keeps their trajectories and links"
        click.echo(f"This drops {plan.fragments:,} fragments from before {iso(plan.before)}{late}, {rest}.")
        if not yes:
            click.confirm("They cannot be brought back. Go on?", abort=True, err=True)
        with progress_bars() as progress:
            dropped = retention.prune(database, source, plan.before, results=with_results, progress=progress)
        click.echo("Dropped {:,} fragments and {:,} trajectories".format(*dropped))


COMMANDS = (health, prune)

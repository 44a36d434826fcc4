"""Commands that look at a stream and change nothing."""

import logging
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from ncc_pipeline.cli import options
from ncc_pipeline.cli.options import INPUT, OUTPUT, open_database
from ncc_pipeline.cli.output import print_json, print_table, progress_bars, shown, table_in_words
from ncc_pipeline.errors import NccError
from ncc_pipeline.times import iso

log = logging.getLogger(__name__)


@click.command()
@click.option("--stream", "-s", help="Only this stream.")
@options.json_option
@options.database_option
def status(stream: str | None, as_json: bool) -> None:
    """Show each stream's progress, the fates of its fragments, and its certificate."""
    from ncc_pipeline.operations.status import status

    found = status(open_database(), stream)
    for each in found:
        for warning in each["warnings"]:
            log.warning("Stream %r: %s", each["stream"], warning)
    if as_json:
        print_json({"streams": found})
        return
    if not found:
        click.echo("There are no streams yet; `ncc load FILE` or `ncc demo` makes one.")
    for each in found:
        source = "" if each["source"] == each["stream"] else f" (reads {shown(each['source'])})"
        click.echo(f"Stream {shown(each['stream'])}{source}")
        print_table([row for row in _status_rows(each) if row[1]], indent="  ")


def _counted(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in counts.items())


def _status_rows(status: dict[str, Any]) -> list[tuple[str, Any]]:
    certificate, run = status["certificate"], status["last_run"]
    verdict = (
        "holds: no links are cheaper under this model, which does not show that they are right"
        if certificate["optimal"]
        else "fails: cheaper links may exist"
    )
    return [
        (
            "cursor",
            (status["cursor"] or "at the beginning")
            + ", final" * status["final"]
            + ", replaying" * status["replaying"]
            + ", paused" * status["paused"],
        ),
        ("table", status["table"] and table_in_words(status["table"])),
        ("settled before", status["settled_before"]),
        ("fragments", _counted(status["fragments"])),
        ("of those", _counted({name: status[name] for name in ("duplicates", "repaired")})),
        ("trajectories", _counted(status["trajectories"])),
        ("certificate", f"{verdict} ({certificate['exceptions']:,} exceptions, horizon {certificate['horizon']:g} s)"),
        ("edits to repair", status["unrepaired_edits"]),
        ("too late; run", status["backfill"]),
        ("last run", run and f"{run['run_id']}: {run['kind']} {run['status']}, started {run['started_at'][:19]}"),
        ("its error", run and run["error"]),
    ]


@click.command()
@options.stream_options
def verify(stream: str) -> None:
    """Check that the stream's links are the cheapest in its whole graph, and account for every fragment."""
    from ncc_pipeline.analysis.verification import verify

    with progress_bars() as progress:
        result = verify(open_database(), stream, progress)
    print_table(
        [
            ("fragments", _counted({"total": sum(result.fates.values()), **result.fates})),
            ("candidate links", result.links),
            ("stored cost", f"{result.stored_cost:.6f}"),
            ("offline optimum", f"{result.optimal_cost:.6f}"),
            ("certificate", f"{result.exceptions:,} exceptions"),
        ]
    )
    if result.problems:
        raise NccError("verification failed: " + "; ".join(result.problems))
    if result.settled_before:
        click.echo(f"What ends before {iso(result.settled_before)} is settled, so its links were taken as they are.")
    click.echo("Verified: the links are the cheapest under this model, and every fragment is accounted for.")


@click.command()
@click.argument("fragment")
@options.json_option
@options.stream_options
def explain(fragment: str, as_json: bool, stream: str) -> None:
    """Show a fragment's candidates, the parts of each cost, and why the winner won."""
    from ncc_pipeline.analysis.explanation import explain

    result = explain(open_database(), stream, fragment)
    if as_json:
        print_json(asdict(result))
        return
    facts = {**result.decision, "cost alone": result.cost_alone}
    print_table([(name.replace("_", " "), value) for name, value in facts.items() if value is not None])
    for kind, candidates in result.candidates.items():
        if candidates or kind != "duplicates":
            click.echo(f"\nCandidate {kind}" + ("" if candidates else ": none within reach"))
        if candidates:
            print_table([list(candidates[0]), *(list(candidate.values()) for candidate in candidates)], indent="  ")
    if result.candidates:
        click.echo("\nCosts are negative log-likelihood ratios. The set of links with the lowest total wins.")


@click.command()
@click.option("--labels", type=INPUT, help="Table of fragment_id and object_id, which is empty for a false detection.")
@click.option("--truth", type=INPUT, help="True positions: object_id, timestamp, x, y.")
@options.reading_options
@options.period_options
@options.json_option
@options.stream_options
def evaluate(
    labels: Path | None,
    truth: Path | None,
    start: str | None,
    end: str | None,
    as_json: bool,
    stream: str,
    **reading: Any,
) -> None:
    """Score a stream against labels or true positions, and against physics."""
    from ncc_pipeline.analysis.scoring import evaluate, read_results, read_truth
    from ncc_pipeline.formats.reading import ReadOptions, read_labels

    period = options.period(start, end)
    result, settings = read_results(open_database(), stream, period)
    scores = evaluate(
        result,
        settings,
        read_labels(labels, reading["encoding"]) if labels else None,
        read_truth(truth, ReadOptions(**reading), settings, period) if truth else None,
    )
    if as_json:
        print_json(scores)
    else:
        print_table(list(scores.items()))


@click.command()
@click.option(
    "--output", "-o", type=OUTPUT, default="report.html", show_default=True, help="A .png gives the diagram alone."
)
@options.period_options
@options.stream_options
def report(output: Path, start: str | None, end: str | None, stream: str) -> None:
    """Draw a stream as one self-contained page."""
    from ncc_pipeline.report.rendering import write_report

    for warning in write_report(open_database(), stream, output, options.period(start, end)):
        log.warning("Stream %r: %s", stream, warning)
    click.echo(f"Wrote {output}", err=True)


COMMANDS = (status, verify, explain, evaluate, report)

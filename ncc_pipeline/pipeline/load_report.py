"""What became of the rows of a file."""

from dataclasses import dataclass, field

import polars as pl

from ncc_pipeline.formats.reading import Source


@dataclass
class LoadReport:
    """Rows are points, and `read = stored + repaired + unchanged + refused`.

    `repaired` rows were stored after a change of unit, or repeated another; `unchanged` ones were there
    already. `conflicts` are the ids that are stored with other points at that time; their rows count as refused.
    `grown` fragments gained points. `reading` says how the file was read, and `splits` which ids were split.
    """

    read: int = 0
    stored: int = 0
    repaired: int = 0
    unchanged: int = 0
    refused: int = 0
    fragments: int = 0
    refusals: list[str] = field(default_factory=list)
    conflicts: list[str] = field(default_factory=list)
    grown: int = 0
    reading: list[str] = field(default_factory=list)
    splits: list[str] = field(default_factory=list)


def count_stored(report: LoadReport, table: pl.DataFrame) -> None:
    rows, repaired = int(table["rows"].sum()), int(table["repaired"].sum())
    report.fragments += table.height
    report.stored += rows - repaired
    report.repaired += repaired


def count_refused(report: LoadReport, source: Source) -> LoadReport:
    tally = source.tally
    report.read, report.refused, report.splits, report.reading = (
        tally.read,
        tally.refused.total(),
        tally.splits,
        source.description,
    )
    report.refusals = [
        f"{rows:,} rows with {reason} (first: {tally.examples[reason]})" for reason, rows in tally.refused.items()
    ]
    return report

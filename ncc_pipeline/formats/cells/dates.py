"""Dates and times of day as text. One with two readings is refused."""

from collections.abc import Iterable

import polars as pl

from ncc_pipeline.errors import NccError

_ISO_FORMATS = ("%Y-%m-%dT%H:%M:%S%.f%#z", "%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%dT%I:%M:%S%.f%p", "%Y-%m-%dT%H:%M")
_YEAR_LAST = r"^(\d\d?)[./-](\d\d?)[./-](\d{4})\b"
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


def needs_an_order(column: pl.Series) -> bool:
    return column.dtype == pl.String and bool(column.str.contains(_YEAR_LAST).any())


def is_day_first(columns: Iterable[pl.Series]) -> bool:
    """Whether dates such as 14.11.2023 start with the day."""
    dates = pl.concat([column.str.extract(_YEAR_LAST, 0).drop_nulls().unique() for column in columns]).unique().sort()
    first, second = (dates.str.extract(_YEAR_LAST, group).cast(pl.Int64) for group in (1, 2))
    day_first, month_first = (first > 12).any(), (second > 12).any()
    if day_first != month_first or (first == second).all():
        return day_first
    sign = next(letter for letter in dates[0] if not letter.isdigit())
    raise NccError(
        f"the date {dates[0]} may start with the day or with the month;"
        f" say which, as in --time-format '%d{sign}%m{sign}%Y %H:%M:%S.%f'"
    )


def dated_seconds(column: pl.Series, *, day_first: bool = True, form: str | None = None) -> pl.Series:
    """Epoch seconds, in UTC unless they say otherwise; null for what is no time. A time of day counts from 0."""
    if column.dtype == pl.String:
        forms = [form.replace(".%f", "%.f")] if form else _ISO_FORMATS
        text = column if form else _as_iso(column, day_first)
        if form and "%d" not in form and "%j" not in form and "%F" not in form:
            text, forms = "1970-01-01 " + text, [f"%Y-%m-%d {forms[0]}"]
        microseconds = pl.repeat(None, len(column), dtype=pl.Int64, eager=True)
        for each in forms:
            if microseconds.null_count() > column.null_count():
                microseconds = microseconds.fill_null(
                    text.str.to_datetime(each, time_unit="us", strict=False).dt.epoch("us")
                )
    elif column.dtype == pl.Time:
        microseconds = column.cast(pl.Int64) // 1000
    else:
        microseconds = column.dt.total_microseconds() if column.dtype == pl.Duration else column.dt.epoch("us")
    return pl.Series(microseconds.to_numpy() / 1e6, nan_to_null=True)


def _as_iso(column: pl.Series, day_first: bool) -> pl.Series:
    text = column.str.to_uppercase().str.replace(r"^(MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*,?\s+", "")
    if text.str.contains("|".join(_MONTHS)).any():
        for number, month in enumerate(_MONTHS, 1):
            text = text.str.replace(rf"^(\d\d?)[ .-]*{month}[A-Z]*[ .,-]*(\d{{4}})", f"${{2}}-{number}-${{1}}")
            text = text.str.replace(rf"^{month}[A-Z]*[ .-]*(\d\d?)[ ,-]+(\d{{4}})", f"${{2}}-{number}-${{1}}")
    text = text.str.replace(_YEAR_LAST, "${3}-${2}-${1}" if day_first else "${3}-${1}-${2}")
    text = text.str.replace(r"^(\d{4})[/.](\d\d?)[/.]", "${1}-${2}-").str.replace(r"^(\d\d?:\d\d:)", "1970-01-01T${1}")
    text = text.str.replace(r"^(\d+-\d+-\d+),?[\s_]+", "${1}T").str.replace(",", ".")
    return text.str.replace(r"\s*(Z|UTC|GMT)$", "+00:00").str.replace_all(r"\s", "")

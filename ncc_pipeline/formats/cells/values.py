"""Ids, numbers and times, as people and spreadsheets write them."""

from collections.abc import Sequence

import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.cells.text import UNDECODABLE

_DECIMAL_COMMA = r",\d{1,2}$|,\d{4,}$|\.\d{3},|^[-+]?0?,|\d{4},|,\d+[eE]"
_DECIMAL_POINT = r"\.\d{1,2}$|\.\d{4,}$|,\d{3}[.,]|^[-+]?0?\.|\d{4}\.|\.\d+[eE]"
_LEDGER_NEGATIVE = r"^(?:\(([\d.,]+)\)|([\d.,]+)-)$"  # (1.5) and 1.5-
_DECIMAL = r"^-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?$"
_AS_TEXT: dict[type, type[pl.DataType]] = {pl.Categorical: pl.String, pl.Enum: pl.String, pl.Null: pl.String}
_FORMULA = r"^(?:'*[=+\-@\t\r])"


def ids(column: pl.Series, *, from_text: bool) -> pl.Series:
    """As text. A whole number loses the `.0` that a detour through floats gave it."""
    text = column.fill_nan(None).cast(pl.String) if column.dtype.is_float() else column.cast(pl.String)
    if from_text and (wide := text.str.contains("^[\uff10-\uff19\uff0e]+$")).any():
        text = text.str.normalize("NFKC").zip_with(wide.fill_null(False), text)
    if from_text or column.dtype.is_float():
        text = text.str.replace(r"^(-?\d+)[.,]0+$", "${1}")
    if from_text and (scientific := text.str.contains(r"^-?\d\.\d+[eE][-+]\d\d$")).any():  # as NumPy writes numbers
        number = text.cast(pl.Float64, strict=False)
        exact = scientific & (number == number.round()) & (number.abs() < 1e7)  # a spreadsheet rounds longer ones
        text = number.cast(pl.Int64, strict=False).cast(pl.String).zip_with(exact.fill_null(False), text)
    if from_text:
        text = text.str.replace(r"^'('*[=+\-@])", "${1}")  # as `spreadsheet_safe` wrote it
    if from_text and (garbled := text.filter(text.str.contains(UNDECODABLE, literal=True))).len():
        raise NccError(f"the text {garbled[0]!r} is not UTF-8; name the file's encoding, as in --encoding cp1252")
    return text


def spreadsheet_safe(frame: pl.DataFrame) -> pl.DataFrame:
    """Put an apostrophe before text that a spreadsheet would run as a formula. Negative numbers are none."""
    texts = [(pl.nth(place), name) for place, (name, kind) in enumerate(frame.schema.items()) if kind == pl.String]
    return frame.with_columns(
        pl.when(text.str.contains(_FORMULA) & ~text.str.contains(r"^-\d+$"))
        .then("'" + text)
        .otherwise(text)
        .alias(name)
        for text, name in texts
    )


def as_cells(frame: pl.DataFrame) -> pl.DataFrame:
    """As a delimited file can hold them: lists and records become JSON, bytes hexadecimal, and no text a formula."""

    def cells(name: str, kind: pl.DataType) -> pl.Expr:
        column = pl.nth(frame.columns.index(name))  # a name may look like a pattern
        if kind.is_nested():
            text = pl.struct(column.alias("v")).struct.json_encode().str.slice(len('{"v":')).str.strip_suffix("}")
            return pl.when(column.is_not_null()).then(text).alias(name)
        if kind == pl.Duration:
            return column.dt.to_string("iso")
        return column.bin.encode("hex") if kind == pl.Binary else column.cast(_AS_TEXT.get(type(kind), kind))

    return spreadsheet_safe(frame.select(cells(*each) for each in frame.schema.items()))


def typed(cells: pl.DataFrame) -> pl.DataFrame:
    """Columns of text become numbers where nothing is lost by that, as the zeros of 007 would be."""

    def column(text: pl.Series) -> pl.Series:
        given = text.str.strip_chars().replace("", None)
        for kind in (pl.Int64, pl.UInt64) if given.count() else ():
            if (whole := given.cast(kind, strict=False)).cast(pl.String).equals(given):
                return whole
        return given.cast(pl.Float64) if given.count() and given.str.contains(_DECIMAL).all() else text

    return pl.DataFrame([column(text) for text in cells])


def numbers(
    batch: pl.DataFrame, fields: Sequence[str], separator: str | None, beside: Sequence[str] = ()
) -> pl.DataFrame:
    """The fields as floats; null where a value is no number. The columns `beside` them help tell the decimal sign."""
    for field in fields:
        if batch.schema[field].is_nested():
            raise NccError(f"the column for {field} holds lists; the file needs one row per point")
    plain = batch.select(pl.col(fields).cast(pl.Float64, strict=False))
    texts = [field for field in fields if batch.schema[field] == pl.String]
    others = [batch[name] for name in beside if name not in fields and batch.schema.get(name) == pl.String]
    commas = any(column.head(1000).str.contains(r"^[-\d.]+,\d+$").any() for column in others)  # then 1.040 may be 1040
    if not (texts and commas) and all(plain[field].null_count() == batch[field].null_count() for field in texts):
        for field in texts if separator == ";" else ():
            _check_points_mark_decimals(batch[field], plain[field].abs())
        return plain
    tidy = batch.select(
        pl.col(texts)
        .str.normalize("NFKC")
        .str.replace_all(r"[\s'’]", "")
        .str.replace("−", "-", literal=True)
        .str.replace(_LEDGER_NEGATIVE, "-${1}${2}")
    )
    alone = {column.name: _numerals(column) for column in tidy}
    together = pl.concat([*alone.values(), *map(_numerals, others)])
    if all(len(examples) for examples in _decimal_signs(together)):  # as when one column was formatted as text
        commas_in = {name: _has_decimal_comma(column, None) for name, column in alone.items()}
    else:
        commas_in = dict.fromkeys(alone, _has_decimal_comma(together, separator))
    tidy = tidy.select(
        pl.col(name).str.replace_all("." if comma else ",", "", literal=True).str.replace(",", ".", literal=True)
        for name, comma in commas_in.items()
    )
    return plain.with_columns(tidy.cast(pl.Float64, strict=False))


def _check_points_mark_decimals(texts: pl.Series, sizes: pl.Series) -> None:
    """Among whole numbers such as 980, a 1.020 is hardly a little over 1."""
    dotted = texts.str.contains(".", literal=True)
    if dotted.any() and not dotted.all() and texts.filter(dotted).str.contains(r"^-?[1-9]\.\d{3}$").all():
        whole = sizes.filter(~dotted)
        if (whole >= 100).sum() > len(whole) / 2:
            example = texts.filter(dotted)[0]
            raise NccError(f"the point in {example} may mark decimals or thousands; save the numbers without thousands")


def _numerals(column: pl.Series) -> pl.Series:
    return column.filter(column.str.contains(r"^[-+]?[\d.,]+([eE][-+]?\d+)?$"))


def _decimal_signs(values: pl.Series) -> tuple[pl.Series, pl.Series]:
    """The values in which a comma, and those in which a point, can only mark decimals."""
    return values.filter(values.str.contains(_DECIMAL_COMMA)), values.filter(values.str.contains(_DECIMAL_POINT))


def _has_decimal_comma(values: pl.Series, separator: str | None) -> bool:
    with_comma = values.filter(values.str.contains(",", literal=True))
    comma, point = _decimal_signs(values)
    if comma.len() and point.len():
        raise NccError(f"numbers are written both as {comma[0]} and as {point[0]}; use one decimal sign")
    if with_comma.len() and not comma.len() and not point.len() and separator != ";":
        raise NccError(f"the comma in {with_comma[0]} may mark decimals or thousands; save the numbers without it")
    return bool(with_comma.len() and not point.len())

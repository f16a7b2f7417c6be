"""Cells of any type as text, and labels without their stray spaces."""

import polars as pl


def as_text(values: pl.Series) -> pl.Series:
    """As a person would have typed it: 7 and not 7.0, and a day without its midnight."""
    if values.dtype.is_nested() or values.dtype in (pl.Binary, pl.Duration):
        texts = [None if each is None else str(each) for each in values.to_list()]
        return pl.Series(values.name, texts, pl.String)
    if values.dtype.is_float():
        return values.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    if values.dtype == pl.Datetime("us", None):  # the common case, without a pattern
        return values.cast(pl.String).str.strip_suffix(".000000").str.strip_suffix(" 00:00:00")
    if values.dtype == pl.Datetime:
        return values.cast(pl.String).str.replace(r"\.0+($|[+-])", "$1").str.strip_suffix(" 00:00:00")
    return values.cast(pl.String)


def trimmed(labels: pl.Series) -> pl.Series:
    """Without outer and invisible spaces, and with one plain space for any others."""
    distinct = labels.drop_nulls().unique()
    visible = distinct.str.replace_all(r"[\u{200b}\u{2060}\u{feff}]", "")
    tidy = visible.str.replace_all(r"\s+", " ").str.strip_chars()
    return labels if tidy.equals(distinct) else labels.replace(distinct, tidy)

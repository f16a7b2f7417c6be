"""The columns that suit `[segments]`: text, codes and booleans with few values."""

import polars as pl

from _ivflow.config.source import Source
from _ivflow.tasks.records.columns import ID_NAME, is_calendar_name
from _ivflow.tasks.sources.inference.layout import Layout
from _ivflow.tasks.stages.segments.columns import can_serve
from ivflow._init.codes import CODE, HTTP_STATUS
from ivflow._init.sample import are_times

_MOST_VALUES = 200
_MOST_COLUMNS = 12
_LEAST_REPEATS = 5  # of the average value; an id or a remark comes once or twice
_MOST_WORDS = 5  # in the average cell; more is free text


def suitable_columns(
    records: pl.LazyFrame, layout: Layout, codes: dict[str, str], source: Source
) -> list[str]:
    """In the source's order. Of too many, those with the fewest values."""
    schema = records.collect_schema()
    names = [
        name
        for name, kind in schema.items()
        if (name in layout.left_out or codes.get(name) in (CODE, HTTP_STATUS) or kind == pl.Boolean)
        and can_serve(kind)
        and kind != pl.Date
        and not (ID_NAME.search(name) or is_calendar_name(name))
    ]
    if not names:
        return []
    # The estimate takes little memory whatever a column holds, and so comes before the count.
    rough = records.select(pl.col(name).cast(pl.String).approx_n_unique() for name in names)
    rough_counts = rough.collect(engine="streaming").row(0, named=True)
    entity = pl.col("_unit").str.replace("[^/]*$", "") if layout.time else pl.col("_unit")
    counts = {}
    for name in (name for name in names if rough_counts[name] <= 2 * _MOST_VALUES):
        cells = (
            records.group_by("_unit", value=pl.col(name).cast(pl.String)).len().collect(engine="streaming")
        )
        filled = cells.drop_nulls("value").group_by("value").agg(pl.sum("len")).sort("value")
        values, size = filled["value"], filled["len"].sum()
        if (
            0 < len(values) <= min(_MOST_VALUES, size / _LEAST_REPEATS)
            and cells.select(entity.n_unique() < pl.struct(entity, "value").n_unique()).item()
            and (values.str.count_matches(r"\S+") * filled["len"]).sum() <= _MOST_WORDS * size
            and not (schema[name] == pl.String and are_times(values, source))
        ):
            counts[name] = len(values)
    kept = sorted(counts, key=counts.__getitem__)[:_MOST_COLUMNS]
    return [name for name in names if name in kept]

"""Notes the lasting changes of level, each of which the stage `monitor` takes for one incident."""

import polars as pl

from _ivflow.schemas.notes import LevelChange


def level_changes(cells: pl.DataFrame) -> list[LevelChange]:
    """Each run of `changing` cells in a `series` of an entity's `variable`, and whether it `is_settled`."""
    changes = (
        cells.sort("series", "entity", "bucket")
        .with_columns(run=pl.struct("series", "entity", "changing").rle_id())
        .filter("changing")
        .group_by("run", maintain_order=True)
        .agg(
            pl.last("entity", "variable", "is_settled"), started=pl.first("bucket"), through=pl.last("bucket")
        )
    )
    return [LevelChange(**row) for row in changes.drop("run").to_dicts()]

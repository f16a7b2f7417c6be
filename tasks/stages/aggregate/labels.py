"""Warnings about unit labels that are probably not what the user meant."""

from collections.abc import Iterator

import polars as pl

from _ivflow.errors import listed


def doubts(entities: pl.Series) -> Iterator[str]:
    plain = pl.col("unit").str.normalize("NFKC").str.to_lowercase().str.replace_all(r"[\s\u{200b}]+", "")
    table = entities.sort().to_frame("unit").with_columns(plain=plain)
    alike = (
        table.with_columns(plain=plain.str.strip_chars_end("."))
        .filter(pl.col("plain").is_duplicated())
        .sort("unit")
        .group_by("plain", maintain_order=True)
        .agg("unit")
    )
    if alike.height:
        groups = (" and ".join(f'"{label}"' for label in labels[:3]) for labels in alike["unit"].to_list())
        yield (
            f"labels that differ only in case, spacing or a last full stop are separate units:"
            f" {listed(groups, 3)};"
            " source.trim_labels = true joins those with stray spaces, and dedupe.rename any others"
        )
    for label in table.filter(pl.col("plain").is_in(["total", "totals", "total:", "grandtotal"]))["unit"]:
        yield f'the unit "{label}" may be a row of totals, which is analysed like any other'

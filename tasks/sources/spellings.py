"""Finds the labels that are stray spellings of others, as one `north` is among many `North`."""

import polars as pl

_FEWEST = 3  # records or buckets, for a label to be in regular use
_LEAST_SHARE, _LEAST_IF_STEADY = 0.1, 0.03  # of the other's records; the second if it is in most buckets
_HISTORY = 7  # buckets


def alike(labels: pl.Series) -> list[list[str]]:
    """The sets of labels that differ only in letter case, width, spaces or a last full stop."""
    plain = pl.first().str.normalize("NFKC").str.to_lowercase().str.replace_all(r"[.。]+( / |$)", "$1")
    table = labels.unique().to_frame("label").with_columns(key=plain.str.replace_all(r"\s", ""))
    groups = table.filter(pl.col("key").is_duplicated()).group_by("key").agg(pl.col("label").sort())
    return sorted(groups["label"].to_list())


def strays(sizes: pl.DataFrame, stored: pl.DataFrame) -> dict[str, str]:
    """Each stray label with the usual one. Both tables have `entity`, `bucket` and `records`."""
    if not (groups := alike(pl.concat([sizes["entity"].unique(), stored["entity"].unique()]))):
        return {}
    sizes = sizes.group_by("entity", "bucket").agg(pl.sum("records"))
    sizes = pl.concat([sizes, stored.join(sizes, ["entity", "bucket"], "anti")], how="vertical_relaxed")
    typical = sizes.group_by("entity").agg(pl.sum("records")).select(pl.median("records")).item()
    own = sizes.filter(pl.col("entity").is_in([each for group in groups for each in group]))
    rows, known = own.partition_by("entity", as_dict=True), dict(stored["entity"].value_counts().rows())
    found: dict[str, str] = {}
    for group in groups:
        usual = max(group, key=lambda each: (min(known.get(each, 0), _HISTORY), rows[each,]["records"].sum()))
        others = (each for each in group if each != usual)
        found |= {each: usual for each in others if _is_stray(rows[each,], rows[usual,], typical)}
    return found


def _is_stray(own: pl.DataFrame, usual: pl.DataFrame, typical: float) -> bool:
    count, others = (int(each["records"].sum()) for each in (own, usual))
    if max(own.height, usual.height) < _HISTORY:  # as without a time column
        return _FEWEST * count <= others and count < max(_FEWEST, _LEAST_SHARE * min(others, typical))
    # Since both have been there. A label that has taken the other's place is the same entity too.
    since = max(each["bucket"].sort()[0] for each in (own, usual))
    recent = (each.filter(pl.col("bucket") >= since) for each in (own, usual))
    rare, common = sorted(recent, key=lambda each: each["records"].sum())
    least = _LEAST_IF_STEADY if 2 * rare.height >= common.height else _LEAST_SHARE
    return rare.height < _FEWEST or int(rare["records"].sum()) < least * int(common["records"].sum())

"""What watching a table's columns finds, and what it costs."""

import shutil

import numpy as np
import polars as pl

import ivflow
from benchmarks import labelled
from benchmarks.measure import IVFLOW, measure, ratio, side_by_side


def table(days, size, numbers, texts, seed=0, shops=5):
    """Clean records, about `size` for each shop and day. The columns take turns among several kinds."""
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(days * shops), np.maximum(rng.poisson(size, days * shops), 1))
    n = len(unit)

    def words(count, pattern):
        chances = 1 / np.arange(1, count + 1)
        drawn = pl.Series(rng.choice(count, n, p=chances / chances.sum()))
        return pl.select(pl.format(pattern, drawn)).to_series()

    def gaps(values, share):
        return pl.Series(values).set(pl.Series(rng.random(n) < share), None)

    kinds_of_numbers = [
        lambda: rng.normal(50, 5, n).round(2),
        lambda: rng.lognormal(3, 0.6, n).round(2),
        lambda: gaps(rng.uniform(3, 7, n).round(2), 0.05),
        lambda: rng.poisson(3, n),
        lambda: rng.normal(1, 1, n).round(3),
    ]
    kinds_of_texts = [
        lambda: words(5, "kind {}"),
        lambda: gaps(words(40, "Place-{}"), 0.02),
        lambda: words(50_000, "u{}@example.com"),
        lambda: words(2, "state_{}"),
        lambda: words(300, "SKU{}"),
        lambda: pl.select(
            pl.format("Note {} from {}", words(1000, "{}"), pl.Series(rng.integers(10**6, size=n)))
        ).to_series(),
    ]
    seconds = unit // shops * 86_400 + rng.integers(86_400, size=n)
    columns = {
        "shop": pl.Series([f"shop {each}" for each in range(shops)]).gather(unit % shops),
        "time": np.datetime64("2025-03-03", "us") + seconds.astype("timedelta64[s]"),
    }
    columns |= {f"number_{j}": kinds_of_numbers[j % len(kinds_of_numbers)]() for j in range(numbers)}
    columns |= {f"text_{j}": kinds_of_texts[j % len(kinds_of_texts)]() for j in range(texts)}
    return pl.DataFrame(columns).sort("time")


def start(folder, records, *flags):
    """The command for a run on these records, with the config that `init` writes."""
    folder.mkdir()
    records.write_parquet(folder / "table.parquet")
    measure(
        [IVFLOW, "init", "table.parquet", "--unit", "shop", "--time", "time", "--every", "1d", *flags], folder
    )
    return [IVFLOW, "run", "--direct", "--config", folder / "ivflow.toml"]


def first_runs(ours, peer, folder):
    def start_afresh():
        for database in folder.glob("*/ivflow.duckdb"):
            database.unlink()
            shutil.rmtree(f"{database}.d")

    return side_by_side(ours, peer, folder, 3, start_afresh)


def long(folder):
    records = table(200, 5000, numbers=6, texts=6)
    runs = start(folder / "all", records), start(folder / "numbers", records, "--set", "quality=false")
    ratio("5 million records, all 12 columns watched", *first_runs(*runs, folder), "only the 6 of numbers")


def wide(folder):
    runs = (start(folder / str(count), table(120, 200, count // 2, count // 2)) for count in (300, 100))
    ratio("300 columns, half of them text", *first_runs(*runs, folder), "100 columns")


def damage_found(folder, name, seed):
    scorer, clean = labelled.scorer("score_tables"), pl.read_parquet(labelled.LABELLED / f"{name}.parquet")
    folder.mkdir()
    clean.write_parquet(folder / "table.parquet")
    config = labelled.start(folder, "table.parquet", "--time", "time", "--every", "1d")
    records, faults = scorer.damage(clean, seed)
    records.write_parquet(folder / "table.parquet")
    return scorer.figures(scorer.read_days(ivflow.run(config, direct=True).database), faults)


def damaged(folder):
    for name in ("retail", "houston"):
        runs = pl.DataFrame(
            damage_found(folder / f"{name}{seed}", name, seed) | {"missed": 0} for seed in range(5)
        )
        print(name, runs.drop("missed").mean().row(0, named=True), flush=True)


def main(folder):
    damaged(folder)
    long(folder)
    wide(folder)

"""Many records and many units: time and peak memory, for each stage."""

import shutil

import duckdb
import numpy as np
import polars as pl

from benchmarks.measure import IMPORTS, IVFLOW, SPOTIFY, measure, python, ratio, side_by_side, start_spotify

NAMES = [f"x{j}" for j in range(11)]
FILE_ROWS = 1_000_000
RUN = [IVFLOW, "run", "--direct"]
CONFIG = """
[source]
paths = ["data/*.parquet"]
unit = ["unit"]
[aggregate]
trim = [0.01, 0.99]
[execution]
memory_limit = "2GB"
"""
ITEMS = f"""
[dedupe]
exact = true
key = ["item_id"]
keep_highest = "x0"
[assign]
columns = {NAMES}
"""
PEER = f"""
import polars as pl
def bounds(x):
    kept = x.filter(x.is_between(x.quantile(0.01, "linear"), x.quantile(0.99, "linear")))
    return kept.min().name.suffix("_min"), kept.max().name.suffix("_max")
ends = [end for name in {NAMES} for end in bounds(pl.col(name))]
pl.scan_parquet("data/*.parquet").group_by("unit").agg(ends).collect()
"""


def generate(folder, records, units, *, giant=False, items=False):
    """Records in random order. With `items`, 1% repeat a record, and 5% list an item under another unit."""
    shutil.rmtree(folder / "data", ignore_errors=True)
    (folder / "data").mkdir()
    rng = np.random.default_rng(0)
    centers, labels = rng.normal(size=(len(NAMES), units)), pl.Series([f"unit {u}" for u in range(units)])
    for start in range(0, records, FILE_ROWS):
        codes = rng.permutation(np.arange(start, start + FILE_ROWS) % units)
        if giant:
            codes[::2] = 0
        values = {name: centers[j, codes] + rng.standard_normal(FILE_ROWS) for j, name in enumerate(NAMES)}
        frame = pl.DataFrame({"unit": labels.gather(codes), **values})
        if items:
            ids = np.arange(start, start + FILE_ROWS)
            ids[:50_000] = ids[-50_000:]
            frame = frame.with_columns(item_id=ids)
            frame = pl.concat([frame[:100_000], frame[110_000:], frame[200_000:210_000]])
        frame.write_parquet(folder / "data" / f"{start:010}.parquet")


def reset(folder):
    (folder / "ivflow.duckdb").unlink(missing_ok=True)
    shutil.rmtree(folder / "ivflow.duckdb.d", ignore_errors=True)


def fresh_run(title, folder, config=None):
    reset(folder)
    if config:
        (folder / "ivflow.toml").write_text(config)
    found = measure(RUN, folder)
    with duckdb.connect(folder / "ivflow.duckdb", read_only=True) as client:
        seconds = dict(client.sql("SELECT stage, seconds FROM stage_runs WHERE status = 'ran'").fetchall())
    seconds["publish"] = found.seconds - sum(seconds.values())  # start-up included
    stages = ", ".join(
        f"{name} {each:.1f} s {found.stage_peaks.get(name, 0):.2f} GB" for name, each in seconds.items()
    )
    size = (folder / "ivflow.duckdb").stat().st_size / 1e6
    print(
        f"{title}: {found.seconds:.1f} s, peak {found.peak_gb:.2f} GB, file {size:,.0f} MB\n  {stages}",
        flush=True,
    )
    return found


def spotify(folder):
    start_spotify(folder)
    peer = python(f"{IMPORTS}; polars.read_csv({str(SPOTIFY)!r})")
    ratio("Spotify", *side_by_side(RUN, peer, folder, before=lambda: reset(folder)), "imports and reading")
    fresh_run("Spotify", folder)


def five_million(folder):
    generate(folder, 5_000_000, 1_000)
    fresh_run("5 million records", folder, CONFIG)
    ours, peer = side_by_side(RUN, python(PEER), folder, 3, before=lambda: reset(folder))
    ratio("5 million records", ours, peer, "polars, bounds only")
    return ours


def fifty_million(folder, five):
    generate(folder, 50_000_000, 1_000)
    ratio("50 million records", fresh_run("50 million records", folder, CONFIG).seconds, five, "5 million")


def dedupe_and_assign(folder):
    generate(folder, 50_000_000, 1_000, giant=True, items=True)
    without = fresh_run("half of them in one unit", folder, CONFIG).seconds
    both = fresh_run("and with dedupe and assign", folder, CONFIG + ITEMS).seconds
    ratio("with dedupe and assign", both, without, "without")


def million_units(folder, five):
    generate(folder, 10_000_000, 1_000_000)
    ratio("1 million units", fresh_run("1 million units", folder, CONFIG).seconds, five, "5 million records")
    explain = [IVFLOW, "explain", "unit 765432"]
    ratio("explain", *side_by_side(explain, python(IMPORTS), folder, 3), "imports alone")


def main(folder):
    spotify(folder)
    five = five_million(folder)
    million_units(folder, five)
    fifty_million(folder, five)
    dedupe_and_assign(folder)

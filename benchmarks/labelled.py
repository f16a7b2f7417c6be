"""Real records with known faults, run as a user would run them, and scored by the data's own scorer."""

import ast
import importlib.util
import subprocess
import sys
import warnings
from datetime import timedelta
from functools import cache

import polars as pl

import ivflow
from benchmarks.measure import DATA, IVFLOW, measure

LABELLED = DATA.with_name("labelled")
SETS = ("asd", "smd", "tep", "skab", "batadal", "smap", "cloud", "nab", "sales", "vowels")
REPLAYED = ("asd", "smd", "tep", "batadal", "smap")
PAPER = ["fit.shrinkage=0", "detect.rule=farness"]


@cache
def scorer(name="score"):
    spec = importlib.util.spec_from_file_location(name, LABELLED / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def start(folder, source, *flags):
    folder.mkdir(parents=True, exist_ok=True)
    measure([IVFLOW, "init", source, *flags], folder)
    return folder / "ivflow.toml"


def start_labelled(folder, name, *flags):
    buckets = ["--time", "time", "--every", every] if (every := scorer().EVERY[name]) else []
    return start(folder, LABELLED / f"{name}.parquet", "--unit", "entity", *buckets, *flags)


def labels_of(name):
    return scorer().read_labels(LABELLED / f"{name}_labels.csv")


def figures(name, config, labels=None):
    result, score = ivflow.run(config, direct=True), scorer()
    return score.figures(score.read_scores(result.database), labels_of(name) if labels is None else labels)


def nightly_figures(name, config, *flags):
    """Of the alerts of a backtest, and of the peer's."""

    def scored(*arguments):
        command = [sys.executable, LABELLED / "score_nights.py", name, *arguments]
        return subprocess.check_output(command, text=True)

    alerts = config.with_suffix(".json")
    alerts.write_bytes(subprocess.check_output([IVFLOW, *scored().split()[1:], *flags], cwd=config.parent))
    return ast.literal_eval(scored(alerts)), ast.literal_eval(scored("--peer"))


def frozen_figures(name, config):
    """Fitted on what comes before the labels; where all is labelled, before the first third ends."""
    labels = labels_of(name)
    first, last = labels["bucket"].min(), labels["bucket"].max()
    if first == pl.read_parquet(LABELLED / f"{name}.parquet")["time"].min():
        first += timedelta(days=(last - first).days // 3)
    pinned = ivflow.run(config, overrides=[f"source.where=\"time < '{first}'\""], direct=True).run_id
    frozen = config.with_stem("frozen")
    text = config.read_text().replace("[fit]\n", f"[fit]\nfrom_run = {pinned}\n")
    frozen.write_text(f'database = "{config.stem}.duckdb"\n{text}')
    return figures(name, frozen, labels.filter(pl.col("bucket") >= first))


def best_peer(name):
    score, labels = scorer(), labels_of(name)
    peers = score.peers(pl.read_parquet(LABELLED / f"{name}.parquet"), score.EVERY[name])
    with warnings.catch_warnings(action="ignore"):  # of duplicates, for each entity
        return max((score.figures(scored, labels)["ap_each"], peer) for peer, scored in peers)

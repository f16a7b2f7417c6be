"""What the config of `init` finds in labelled and in generated data. docs/monitoring.md reads the results."""

import shutil
import time
from itertools import product

import numpy as np
from sklearn.metrics import average_precision_score

import ivflow
from benchmarks import generated, labelled, simulation
from benchmarks.generated import alerts, calendar, flagged
from benchmarks.measure import IVFLOW, measure, ratio, table
from ivcore import IMCD
from ivflow._demo import MUSIC

FIGURES = ("ap_each", "f", "flagged", "precision", "events_found", "right_cause")
TAXI_DAYS = {"2014-11-02", "2014-11-27", "2014-12-25", "2015-01-01", "2015-01-27"}
CALENDARS = {
    "stations": "--unit station --time date --every 1d --holidays US",
    "flights": "--unit carrier --time date --every 1d",
}
MOST_FLAGGED = """SELECT bucket::DATE::TEXT, count_if(verdict <> 'regular') AS flagged, count(*) FROM scores
    GROUP BY bucket HAVING 2 * flagged > count(*) ORDER BY bucket"""
SIZES = {50: 100, 500: 40, 20_000: 2}  # units: runs for each number of variables
VARIABLES = (1, 3, 10, 40)


def _shapes(n):
    """The ways in which `init` meets n units."""
    return {
        "given intervals": {},
        "groups of records": {"n_records": np.full(n, 20)},
        "one entity by day": calendar(n, 1),
        "five entities by hour": calendar(n, 5, hours=1),
    }


def nights(folder):
    rows = []
    for name in labelled.REPLAYED:
        ours, peer = labelled.nightly_figures(name, labelled.start_labelled(folder / "nights" / name, name))
        rows.append([name, *ours.values(), peer["f"]])
    rows.append(["mean", "", "", "", *np.mean([row[-2:] for row in rows], axis=0).round(2)])
    table("Night by night", ["data", *ours, "the peer's f"], rows)


def real(folder):
    rows = []
    for name in labelled.SETS:
        found = labelled.figures(name, labelled.start_labelled(folder / name, name))
        best, peer = labelled.best_peer(name)
        rows.append([name, *(found.get(figure, "") for figure in FIGURES), best, peer])
    means = [round(np.mean([row[column] for row in rows]), 3) for column in (1, 2, -2)]
    rows.append(["mean", *means[:2], *[""] * 4, means[2], ""])
    table("Labelled data", ["data", *FIGURES, "best of ten peers", "which is"], rows)

    paper = [flag for each in [*labelled.PAPER, "baseline=false"] for flag in ("--set", each)]
    configs = folder / "asd" / "ivflow.toml", labelled.start_labelled(folder / "paper", "asd", *paper)
    print("asd, frozen:", labelled.frozen_figures("asd", configs[0]))
    print("asd, the papers' method:", labelled.figures("asd", configs[1]))

    def seconds(config):
        config.with_suffix(".duckdb").unlink()
        shutil.rmtree(config.with_suffix(".duckdb.d"))
        return measure([IVFLOW, "run", "--direct"], config.parent).seconds

    times = np.median([list(map(seconds, configs)) for _ in range(3)], axis=0)
    ratio("asd from nothing", *times, "the papers' method")


def known_days(folder):
    def outliers(name, column):
        config = labelled.start(
            folder / name, labelled.LABELLED / f"{name}.csv", "--time", column, "--every", "1d"
        )
        return ivflow.run(config, direct=True).outliers

    days = set(outliers("taxi", "timestamp")["unit"])
    print(f"taxi: {len(days)} days flagged, with {len(days & TAXI_DAYS)} of the 5 known ones")
    days = outliers("bikes", "dteday")
    print(f"bikes: {days.height} days flagged; first {days.select('unit', 'top_variable').rows()[:3]}")
    for name, flags in CALENDARS.items():
        config = labelled.start(folder / name, labelled.LABELLED / f"{name}.parquet", *flags.split())
        ivflow.run(config, direct=True)
        print(f"{name}, days on which most are flagged:", ivflow.sql(MOST_FLAGGED, config).rows())
    config = MUSIC.write(folder / "demo", folder / "demo" / "ivflow.toml")
    found = ivflow.run(
        config, overrides=["baseline={}", "fit.shrinkage=auto", "detect.rule=alert"], direct=True
    )
    print(f"the demo, with a baseline, shrinkage and alert: {found.outliers['unit'].to_list()}\n", flush=True)


def clean(rng):
    rows = []
    for shape, (n, runs) in product(_shapes(1), SIZES.items()):
        units = _shapes(n)[shape]
        gaussian = [
            np.mean([flagged(generated.intervals(rng, n, p), **units).any() for _ in range(runs)])
            for p in VARIABLES
        ]
        heavy = [
            np.mean(
                [
                    flagged(generated.intervals(rng, n, p, degrees=4), **units).mean()
                    for _ in range(max(10_000 // n, 1))
                ]
            )
            for p in VARIABLES
        ]
        rows.append(
            [shape, n, runs, *(" / ".join(f"{100 * x:.1f}" for x in each) for each in (gaussian, heavy))]
        )
    header = ["units are", "n", "runs", "Gaussian: runs with a flag", "t₄: units flagged"]
    table(f"Clean data (%, for {VARIABLES} variables)", header, rows)

    rows, n = [], 300
    for lognormal, uneven, shape in product((False, True), (False, True), list(_shapes(1))[1::2]):
        sizes = np.geomspace(3, 2000, n).round().astype(int) if uneven else np.full(n, 30)
        draws = [rng.permutation(sizes) for _ in range(20)]
        flags = np.concatenate(
            [
                flagged(
                    generated.records(rng, each, 3, lognormal=lognormal),
                    **_shapes(n)[shape] | {"n_records": each},
                )
                for each in draws
            ]
        )
        small = f"{100 * flags[np.concatenate(draws) < 15].mean():.2f}" if uneven else ""
        rows.append(
            [
                "lognormal" if lognormal else "Gaussian",
                "3 to 2,000" if uneven else 30,
                shape,
                f"{100 * flags.mean():.2f}",
                small,
            ]
        )
    table("Clean records (%)", ["law", "records", "units are", "flagged", "of those under 15 records"], rows)


def planted(rng):
    rows = []
    for (entities, hours), factor in product([(1, 24), (8, 24), (3, 1)], (1.5, 1000)):
        row = [entities, f"{hours}h", factor]
        for days in (1, 3, 7):
            cases = [
                generated.lasting_fault(
                    rng, entities=entities, hours=hours, factor=factor, days=days, start=start
                )
                for start in (0, 20, 41, 70 - days)
            ]
            share = np.mean([flagged(data, **units)[faulty].mean() for data, units, faulty in cases])
            row.append(f"{100 * share:.1f}")
        rows.append(row)
    table(
        "Lasting faults: their buckets flagged (%)",
        ["entities", "every", "factor", "1 day", "3 days", "7 days"],
        rows,
    )

    rows = []
    for law, kind in product(simulation.LAWS, simulation.KINDS):
        precisions = []
        for (n, p), share in product(simulation.SIZES, simulation.SHARES):
            data, cells = simulation.Case(n, p, law, share, kind, *simulation.KINDS[kind]).draw(rng)
            distances = IMCD().fit(data), alerts(data), alerts(data, n_records=np.full(n, 20))
            precisions.append(
                [
                    average_precision_score(cells.any(axis=1), each)
                    for each in (distances[0].distance2_, distances[1].distance2, distances[2].distance2)
                ]
            )
        rows.append([law, kind, *(f"{each:.3f}" for each in np.mean(precisions, axis=0))])
    table(
        "Average precision on the simulations",
        ["law", "fault", "unshrunk", "shrinkage", "and a baseline"],
        rows,
    )


def growth():
    """The method alone, on 100 entities by the hour, with five variables and their means."""
    rng, seconds = np.random.default_rng(2), {}
    for n in (10_000, 250_000, 1_000_000):
        data, started = generated.records(rng, np.full(n, 4), 5), time.perf_counter()
        alerts(data, **calendar(n, 100, hours=1))
        seconds[n] = time.perf_counter() - started
    ratio("a million units", seconds[1_000_000], seconds[250_000], "a quarter as many")


def main(folder):
    nights(folder)
    real(folder)
    known_days(folder)
    clean(np.random.default_rng(0))
    planted(np.random.default_rng(1))
    growth()

"""What each step and each constant of the monitoring method is worth on the ten labelled sets."""

import warnings
from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import polars as pl

import ivflow
from benchmarks import labelled
from benchmarks.measure import table
from ivcore import IMCD, Baseline, DataWarning, IntervalData
from ivcore import _constants as constants
from ivcore._baseline import effects, history, learning, runs, scales
from ivcore._models import neighbours

SHARES_OF_THE_REST = ("BULK", "ORDINARY_STRETCHES")
LEAST = {"TREND_DAYS": 21}  # a new entity's level is taken from the days after its second week
# The core alone is run, which has no part in silence or the columns' measures. These sets have no holidays.
NO_PART_HERE = ("CHANCE_GAP", "MOST_GAPS", "NEAR_HOLIDAY", "HOLIDAY_DOUBT", "LEAST_RATE", "MOST_RECORDS")
NO_PART_HERE += ("BURST_SHARE", "BURST_TAIL", "EXCESS_SCALE", "QUIET_SCORE", "FLAGGED_SCORE", "SHARED_SCORE")
NO_PART_HERE += ("MOST_ACCUMULATED",)


def _constant(name, value):
    return patch.object(constants, name, value)


def _baseline(**settings):
    return patch(f"{__name__}.Baseline", lambda: _BASELINE(**settings))


def _without_means():
    fit = Baseline.fit

    def bounds_only(self, data, **units):
        bounds = IntervalData.from_bounds(data.lower, data.upper, units=data.units, variables=data.variables)
        return fit(self, bounds, **units)

    return patch.object(Baseline, "fit", bounds_only)


def _without_drift():
    of = history.History.of
    return patch.object(history.History, "of", lambda *arguments: replace(of(*arguments), drift=None))


def _robust_scales():
    def among_peers(residuals, entities):
        return (scale := scales.among_peers(residuals, entities))[:, entities.codes], scale

    return patch.object(scales, "_over_time", among_peers)


_BASELINE = Baseline
STEPS = {
    "the neighbours": patch.object(neighbours.Neighbours, "sample", lambda *_: None),
    "the season in the neighbours' view": patch.object(neighbours, "_points", neighbours.columns_of),
    "the means": _without_means(),
    "seasons": _baseline(season="none"),
    "trend and drift": _baseline(trend="none"),
    "the last day's drift": _without_drift(),
    "the effect of size": _baseline(size="none"),
    "logarithms": patch.object(learning, "knees", lambda _, entities: np.full(len(entities), np.nan)),
    "scales over time, for a robust scale": _robust_scales(),
    "scales that grow with the level": patch.object(
        scales, "proportion", lambda residuals, *rest: np.zeros((len(residuals), len(rest[-1])))
    ),
    "the least scale": patch.object(scales, "least", lambda *arguments: np.zeros(len(arguments[-1]))),
    "the doubt about effects": _constant("EFFECT_DOUBT", 0),
    "the ridge for spiky columns": _constant("RIDGE_GAP", 0),
    "a variable's own evidence": _constant("OWN_SCALES", (1e3, 2e3, 6.5)),
    "the lower cutoff where distances persist": _constant("MOST_PERSISTENCE", 0),
    "runs of equal values": patch.object(runs, "_unlikely_runs", lambda *_, **__: []),
    "jumps": _constant("LEAST_JUMP", 1e9),
    "periods": patch.object(effects, "_find_periods", lambda *_: np.zeros(1)),
    "jobs without a fixed start": patch.object(effects, "wandering", lambda *_: (np.zeros(0), None)),
    "peers": patch.object(learning, "_compare_with_peers", lambda *_: None),
    "holding gross changes": patch.object(learning, "gross_changes", lambda *_: []),
}


def _varied():
    """Each constant at half and at twice its value."""
    for name, value in vars(constants).copy().items():
        if name.isupper() and name not in NO_PART_HERE:
            for factor in (0.5, 2):
                if isinstance(value, tuple):
                    yield name, _constant(name, tuple(factor * each for each in value))
                    continue
                new = 1 - factor * (1 - value) if name in SHARES_OF_THE_REST else factor * value
                if isinstance(value, int):
                    new = max(round(new), LEAST.get(name, 1))
                yield name, _constant(name, new)


def _inputs(folder, name):
    """What a run with the config of `init` gives to the baseline, the units' keys, and the labels."""
    with patch.object(Baseline, "fit", autospec=True, side_effect=Baseline.fit) as fit:
        ivflow.run(labelled.start_labelled(folder / name, name), direct=True)
    (_, data), units = fit.call_args
    keys = ivflow.sql("SELECT unit, entity, bucket FROM scores", folder / name / "ivflow.toml")
    return data, units, keys, labelled.labels_of(name)


def _figures(sets, change):
    """(sets, 2) ap_each and f."""
    rows = []
    with change, warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        for data, units, keys, labels in sets:
            residuals = Baseline().fit_transform(data, **units)
            found = IMCD(shrinkage="auto", random_state=0).fit(residuals).detect(residuals, rule="alert")
            columns = {"unit": found.units, "score": found.distance2, "flagged": found.verdict != "regular"}
            figures = labelled.scorer().figures(keys.join(pl.DataFrame(columns), "unit"), labels)
            rows.append([figures["ap_each"], figures["f"]])
    return np.array(rows)


def main(folder):
    sets = [_inputs(folder, name) for name in labelled.SETS]
    whole = _figures(sets, nullcontext())
    print("The whole method, ranking and f:", whole.mean(axis=0).round(3))

    tried, rows = [whole], []
    for step, change in STEPS.items():
        tried.append(_figures(sets, change))
        gain = tried[-1] - whole
        worst = f"{labelled.SETS[gain[:, 0].argmin()]} {gain[:, 0].min():+.3f}"
        rows.append([step, *(f"{each:+.3f}" for each in gain.mean(axis=0)), worst])
    table("Steps", ["without", "ranking", "f", "the ranking that loses most"], rows)

    cells = {}
    for name, change in _varied():
        tried.append(_figures(sets, change))
        cells.setdefault(name, []).extend(f"{each:+.3f}" for each in (tried[-1] - whole).mean(axis=0))
    header = ["constant", "half: ranking", "f", "twice: ranking", "f"]
    table("Constants", header, [[name, *row] for name, row in cells.items()])

    tried = np.array(tried)
    on_the_others = tried.sum(axis=(1, 2))[:, None] - tried.sum(axis=2)
    held_out = tried[on_the_others.argmax(axis=0), range(len(sets))]
    print("The best variant on nine sets, judged on the tenth:", held_out.mean(axis=0).round(3))

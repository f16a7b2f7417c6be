"""How well each cutoff rule, the Shapley values and the cell rule find planted outliers.

Centres and ranges have σ = 1 and correlation 0.5^|j − l|; ranges average 6. All outliers of a run are off in
the same variable. "IMCD/f" reweights with `f`, and "MCD on centres" is IMCD with zero ranges. "False alarms"
are regular units flagged beside outliers. The constants of `fdr` were chosen on other seeds than these.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import product

import numpy as np

from benchmarks.measure import table
from ivcore import IMCD, Estimate, IntervalData
from ivcore._cutoffs.detection import flagging_cutoff
from ivcore.rules import RULES

SEED = 0
SIZES = list(product((500, 1000), (5, 20)))
SHARES = (0.05, 0.1, 0.2)
KINDS = {"centre": (8, 0), "range": (0, 15), "both": (8, 15)}  # what is added to one centre and one range
LAWS = ("Gaussian", "heavy")
ROBUST = {"IMCD": "farness", "IMCD/f": "f"}  # by reweighting rule; the first is the default
ESTIMATES = (*ROBUST, "classical", "MCD on centres")
CLEAN_RUNS = {"Gaussian": 60, "heavy": 10}
RUNS = 4


@dataclass(frozen=True)
class Case:
    n: int
    p: int
    law: str = "Gaussian"
    share: float = 0.0
    kind: str = "none"
    shift: float = 0.0
    widening: float = 0.0
    correlation: float = 0.5

    def draw(self, rng):
        """The data, and an (n, p) mask of the planted cells.

        All outliers of a run are off in the same variable and direction, so that they mask each other.
        """
        lags = np.abs(np.subtract.outer(range(self.p), range(self.p)))
        noise = rng.standard_normal((2, self.n, self.p)) @ np.linalg.cholesky(self.correlation**lags).T
        if self.law == "heavy":
            noise *= np.sqrt(3 / rng.chisquare(5, (self.n, 1)))  # Student's t₅ with variance 1
        planted = np.zeros((self.n, self.p), dtype=bool)
        planted[rng.choice(self.n, round(self.share * self.n), replace=False), rng.integers(self.p)] = True
        center = noise[0] + self.shift * planted
        width = np.abs(6 + noise[1]) + self.widening * planted
        return IntervalData.from_bounds(center - width / 2, center + width / 2), planted


class Results:
    """Each run's figures, by case and by what was measured."""

    def __init__(self, seed):
        self._rng = np.random.default_rng(seed)
        self._figures = defaultdict(list)

    def run(self, case, runs, estimates=ESTIMATES):
        for _ in range(runs):
            data, planted = case.draw(self._rng)
            outlier = planted.any(axis=1)
            for name in estimates:
                estimate, seen, kept = _fit(name, data)
                distance2, explanation = estimate.distance2(seen), estimate.explain(seen)
                for rule, verdict in product(RULES, _verdicts(name)):
                    level = getattr(RULES[rule], verdict)
                    cutoff = flagging_cutoff(
                        rule, level, distance2, n_variables=case.p, n_kept=kept.sum(), verdict=verdict
                    )
                    flagged = distance2 > np.where(kept, cutoff.kept, cutoff.other)
                    self._count(case, (name, rule, verdict), flagged, outlier)
                if outlier.any():
                    right = explanation.values.argmax(axis=1) == planted.argmax(axis=1)
                    self._figures[name, "top"].append((case, right[outlier].mean()))
                if name in ROBUST:
                    self._count(case, (name, "cells"), explanation.cells(level=0.99).flagged, planted)
        return self

    def _count(self, case, key, flagged, planted):
        self._figures[*key, "false"].append((case, flagged[~planted].mean()))
        self._figures[*key, "any"].append((case, flagged[~planted].any()))
        if planted.any():
            self._figures[*key, "recall"].append((case, flagged[planted].mean()))

    def percent(self, *key, worst=None, **where):
        """The mean over the runs whose case matches `where`, or the `worst` (min or max) case's mean."""
        by_case = defaultdict(list)
        for case, figure in self._figures[key]:
            if all(getattr(case, name) in np.atleast_1d(wanted) for name, wanted in where.items()):
                by_case[case].append(figure)
        if not by_case:
            return "-"
        value = (worst or np.mean)([np.mean(figures) for figures in by_case.values()])
        return f"{100 * value:.{2 if key[-1] == 'false' else 1}f}"


def _verdicts(name):
    return ("mild", "extreme") if name == "IMCD" else ("mild",)


def _fit(name, data):
    """The estimate, the data as it sees them, and the mask of the units it is made from."""
    if name == "classical":
        return Estimate.of(data), data, np.ones(data.n_units, dtype=bool)
    if name == "MCD on centres":
        data = IntervalData.from_bounds(data.center, data.center)
    model = IMCD(reweight=ROBUST.get(name, "farness")).fit(data)
    return model.estimate_, data, model.support_


def _print_rules(grid, law):
    rows = []
    for key in [(name, rule, v) for name in ESTIMATES for rule in RULES for v in _verdicts(name)]:
        name, rule, verdict = key
        rows.append(
            [
                name,
                f"`{rule}` {getattr(RULES[rule], verdict):g}",
                *(grid.percent(*key, figure, law=law, share=0) for figure in ("false", "any")),
                grid.percent(*key, "false", law=law, share=SHARES),
                *(
                    " / ".join(grid.percent(*key, "recall", law=law, kind=kind, share=s) for s in SHARES)
                    for kind in KINDS
                ),
            ]
        )
    header = ["estimate", "rule", "clean: units", "clean: runs", "false alarms", *KINDS]
    table(f"Rules, {law} (%; recall by kind at 5 / 10 / 20% outliers)", header, rows)


def _print_fdr(results, sizes, title):
    rows = []
    for name, (n, p) in product(ROBUST, sizes):
        key = (name, "fdr", "mild")
        where = {"n": n, "p": p, "law": "Gaussian"}
        rows.append(
            [
                name,
                f"{n} × {p}",
                *(results.percent(*key, figure, share=0, **where) for figure in ("false", "any")),
                *(
                    " / ".join(results.percent(*key, figure, kind="centre", share=s, **where) for s in SHARES)
                    for figure in ("recall", "false")
                ),
            ]
        )
    header = ["estimate", "n × p", "clean: units", "clean: runs", "recall", "false alarms"]
    table(f"`fdr` 0.05, Gaussian, {title} (%; centre moved by 8σ in 5 / 10 / 20% of units)", header, rows)


def _print_top_variable(grid):
    rows = [
        [name, law]
        + [" / ".join(grid.percent(name, "top", law=law, kind=k, share=s) for s in SHARES) for k in KINDS]
        for law, name in product(LAWS, ESTIMATES)
    ]
    title = "Outliers whose top Shapley variable is the planted one (%; at 5 / 10 / 20% outliers)"
    table(title, ["estimate", "law", *KINDS], rows)


def _cell_row(label, results, **where):
    return [label] + [
        " / ".join(results.percent(name, "cells", figure, worst=worst, **where) for name in ROBUST)
        for figure, worst in (("recall", None), ("recall", min), ("false", None), ("false", max))
    ]


def main(folder, seed=SEED):
    grid = Results([seed, 0])
    for law, (n, p) in product(LAWS, SIZES):
        grid.run(Case(n, p, law), CLEAN_RUNS[law])
        for share, kind in product(SHARES, KINDS):
            grid.run(Case(n, p, law, share, kind, *KINDS[kind]), RUNS)
    for law in LAWS:
        _print_rules(grid, law)
    _print_top_variable(grid)
    _print_fdr(grid, SIZES, "main grid")

    # Few units, or no correlated neighbours to give a shifted centre away.
    for index, (title, sizes, correlation, clean_runs, runs) in enumerate(
        [("few units", [(30, 5), (100, 10)], 0.5, 60, 10), ("uncorrelated", SIZES[:2], 0, 0, RUNS)]
    ):
        harder = Results([seed, 1, index])
        for n, p in sizes:
            harder.run(Case(n, p, correlation=correlation), clean_runs, ROBUST)
            for share in SHARES:
                harder.run(Case(n, p, "Gaussian", share, "centre", 8, 0, correlation), runs, ROBUST)
        _print_fdr(harder, sizes, title)

    cells, kinds = Results([seed, 2]), {"centre 5σ": (5, 0), "range 15σ": (0, 15)}
    for kind, correlation in product(kinds, (0, 0.5, 0.9)):
        cells.run(Case(500, 8, "Gaussian", 0.1, kind, *kinds[kind], correlation), 2 * RUNS, ROBUST)
    rows = [_cell_row(f"500 × 8, {kind} in 10%", cells, kind=kind) for kind in kinds]
    rows += [
        _cell_row(f"main grid, {law}, {share:.0%}", grid, law=law, share=share)
        for law, share in product(LAWS, (0, *SHARES))
    ]
    header = ["data", "planted found", "worst case", "clean flagged", "worst case"]
    table(f"Cells at level 0.99 (%; {' / '.join(ROBUST)})", header, rows)

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ivcore import IMCD, Estimate, Farness, IntervalData
from ivcore._models.interface import FitSettings
from ivcore._models.search.refits import _raw_subsets, refit_models
from ivcore.rules import RULES
from tests.ivcore.reference import intervals
from tests.ivcore.samples import correlated, mapped


def refits_of(data, refits=10, rule="farness", mild=0.9, **settings):
    defaults = {"subset": 0.75, "reweight": "farness", "level": 0.95, "shrinkage": 0, "random_state": 0}
    return list(refit_models(data, FitSettings(**defaults | settings), refits, rule, mild))


def flagged_share(data, refits):
    flags = [
        Estimate.of(data, refit.support).distance2(data)
        > np.where(refit.support, refit.cutoff.kept, refit.cutoff.other)
        for refit in refits
    ]
    return np.mean(flags, axis=0)


def test_shared_starts_agree_with_independent_fits_to_the_same_units(shared, monkeypatch):
    data, drawn = intervals(shared, "spotify"), []

    def recording(pool, starts, present, size):
        drawn.extend(present)
        return _raw_subsets(pool, starts, present, size)

    monkeypatch.setattr("ivcore._models.search.refits._raw_subsets", recording)
    warm = flagged_share(data, refits_of(data, 40))
    flags = []
    for rows in drawn:
        part = IntervalData.from_bounds(data.lower[rows], data.upper[rows], latent=data.latent)
        distance2 = Estimate.of(part, IMCD(reweight="farness").fit(part).support_).distance2(data)
        flags.append(distance2 > Farness.fit(distance2[rows]).cutoff(0.9))
    assert_allclose(warm, np.mean(flags, axis=0), atol=0.1)


@pytest.mark.parametrize("n", [100, 2000])
@pytest.mark.parametrize("rule", RULES)
def test_every_refit_flags_gross_outliers(n, rule):
    data = correlated(n, 3, outliers=n // 50)
    refits = refits_of(data, rule=rule, mild=RULES[rule].mild)
    assert len({refit.support.tobytes() for refit in refits}) == 10
    assert all(0.6 * n < refit.support.sum() <= 0.9 * n for refit in refits)
    shares = flagged_share(data, refits)[: n // 50]
    # fdr's cutoff sits just under the nearest flagged unit, so a nearer one that was not drawn can pass.
    assert (shares.max() if rule == "fdr" else shares.min()) == 1


@pytest.mark.parametrize(("n", "size"), [(8, 6), (9, 6), (100, 67), (1000, 675)])
def test_the_raw_subset_has_its_share_and_at_least_p_plus_2_units(n, size):
    assert {refit.support.sum() for refit in refits_of(correlated(n, 4), reweight="none")} == {size}


@pytest.mark.parametrize("reweight", ["none", "farness"])
@pytest.mark.parametrize("flat", [lambda x: 0 * x, lambda x: 2 * x + 1], ids=["constant", "copy"])
def test_a_refit_whose_subset_is_flat_still_gives_distances(reweight, flat):
    data = mapped(
        correlated(100, 2), lambda x: np.c_[x[:, 0], np.where(np.arange(100) < 73, flat(x[:, 0]), x[:, 1])]
    )
    data = IntervalData.from_bounds(data.lower, data.upper)
    assert flagged_share(data, refits_of(data, 30, reweight=reweight))[:73].max() < 0.5


def test_no_refits_are_none():
    assert refits_of(correlated(30, 2), 0) == []

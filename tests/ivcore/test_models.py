"""What every kind of model promises."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.generated import calendar
from ivcore import Baseline, IntervalData
from ivcore._models.choice import choose
from ivcore._models.interface import FitSettings, Refits
from tests.ivcore.samples import correlated

pytestmark = pytest.mark.filterwarnings("ignore:.*have missing cells")


@pytest.fixture(params=["papers", "shrunk", "monitoring"])
def fitted(request):
    """Data in which every seventh unit has a missing cell, the settings, and the fit."""
    data = correlated(210, 3, outliers=4)
    lower = data.lower.copy()
    lower[::7, 1] = np.nan
    data = IntervalData.from_bounds(lower, data.upper)
    if request.param == "monitoring":
        data = Baseline().fit_transform(data, **calendar(210, 2))
    shrinkage = 0 if request.param == "papers" else "auto"
    settings = FitSettings(subset=0.75, reweight="farness", level=0.95, shrinkage=shrinkage, random_state=0)
    return data, settings, choose(shrinkage, data).fit(data, settings)


def test_a_fit_has_the_distances_that_its_model_gives(fitted):
    data, _, fit = fitted
    assert_allclose(fit.distance2, fit.model.distance2(data), rtol=1e-12)


def test_the_stability_of_some_units_is_what_they_have_among_all(fitted):
    data, settings, fit = fitted
    found = {name: getattr(fit, name) for name in ("model", "core", "distance2", "rank", "flat")}
    refits = Refits(count=10, rule="farness", mild=0.9, **found)
    shares = fit.model.stability(data, settings, refits)
    doubtful = np.flatnonzero((shares > 0) & (shares < 1))
    assert doubtful.size
    for rows in (np.r_[doubtful[::-1], 0, 1, 7], doubtful[:0]):
        assert_array_equal(fit.model.stability(data, settings, replace(refits, rows=rows)), shares[rows])

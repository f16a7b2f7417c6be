import subprocess
import sys

import ivcore


def test_public_names_stay():
    assert set(ivcore.__all__) == {
        "IMCD",
        "Cells",
        "Cutoff",
        "DataError",
        "DataWarning",
        "Detection",
        "Estimate",
        "Explanation",
        "Farness",
        "IntervalData",
        "Latent",
        "families",
        "mahalanobis_distance2",
        "mallows_distance2",
    }


def test_slow_scipy_modules_are_never_imported():
    script = """
import sys, ivcore
assert "scipy" not in sys.modules
ivcore.IMCD().fit(ivcore.IntervalData.from_bounds(range(20), [i * i for i in range(20)]))
assert not {"scipy.stats", "scipy.optimize"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)

import subprocess
import sys


def test_slow_scipy_modules_are_never_imported():
    script = """
import sys, ivcore
assert "scipy" not in sys.modules
ivcore.IMCD().fit(ivcore.IntervalData.from_bounds(range(20), [i * i for i in range(20)]))
assert not {"scipy.stats", "scipy.optimize"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)

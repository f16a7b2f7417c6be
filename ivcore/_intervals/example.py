"""Data to try things on."""

import numpy as np

from ivcore._intervals.data import IntervalData


def example_data() -> IntervalData:
    """Made-up readings of ozone, dust and noise at 60 sites. Site 7 has far too much dust.

    Examples:
        >>> from ivcore import example_data
        >>> example_data().lower.shape
        (60, 3)
    """
    rng, sites = np.random.default_rng(0), np.arange(3000) % 60
    values = rng.normal(size=(60, 3))[sites] + rng.normal(size=(3000, 3))
    values[sites == 7, 1] += 12
    labels = [f"site {number}" for number in sites]
    return IntervalData.from_records(values, labels, variables=["ozone", "dust", "noise"])

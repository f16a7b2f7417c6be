"""Estimates from counts in equal bins of [−1, 1]."""

import numpy as np

from ivcore._support.arrays import Floats, Ints


def mean_and_variance(counts: Ints) -> tuple[float, float]:
    """Of values spread evenly within their bins, so that the variance is never 0."""
    width = 2 / len(counts)
    middles = (np.arange(len(counts)) + 0.5) * width - 1
    shares = counts / counts.sum()
    mean = float(middles @ shares)
    return mean, float((middles - mean) ** 2 @ shares) + width**2 / 12


def silverman_bandwidth(counts: Ints) -> float:
    """0.9 · min(sd, IQR/1.34) · N^(−1/5); the sd alone if one bin has both quartiles."""
    total = int(counts.sum())
    bins = np.arange(len(counts), dtype=np.float64)
    deviation = bins - bins @ counts / total
    sd = np.sqrt(deviation**2 @ counts / (total - 1))
    first, third = np.searchsorted(np.cumsum(counts), [0.25 * total, 0.75 * total])
    spread = min(sd, (third - first) / 1.34) if third > first else sd
    return float(0.9 * spread * total**-0.2 * 2 / len(counts))


def smoothed(counts: Ints, bandwidth: float) -> Floats:
    """Proportional to each bin's share under a Gaussian kernel that is reflected at both ends."""
    width = 2 / len(counts)
    if bandwidth < width / 10:  # the next bin's weight is below 1e-21
        return counts.astype(np.float64)
    # Reflecting at both ends is smoothing on a circle made of the histogram and its mirror image.
    circle = np.concatenate([counts, counts[::-1]])
    steps = np.arange(len(circle)) * width
    # A wide kernel goes round the circle, of length 4, several times. From 4 on, the result is flat.
    turns = 4 * np.arange(-10, 10)[:, None] if bandwidth > 0.2 else np.array([[-4], [0]])
    kernel = np.exp(-0.5 * ((steps + turns) / min(bandwidth, 4)) ** 2).sum(axis=0)
    smooth = np.fft.irfft(np.fft.rfft(circle) * np.fft.rfft(kernel))
    return np.maximum(smooth[: len(counts)], 0)

"""Outliers and shifts in level, found from a fitted model's leave-one-out errors."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .sample import Sample, robust_std

ANOMALY = 8.0
"""How many robust standard deviations make an outlier or a shift in level."""
INCOMPLETE = 4.5
"""And how many make a low last row, which is often a period that is not yet complete."""
_DRIFT = 5.0
"""And how many make a run of errors on one side, which chance gives once in millions of runs."""


class Weights(NamedTuple):
    alpha: np.ndarray
    """K⁻¹z."""
    precision: np.ndarray
    """The diagonal of K⁻¹."""

    @property
    def errors(self) -> np.ndarray:
        """Each value's error when it is left out, in standard deviations."""
        return self.alpha / np.sqrt(self.precision)


def likeliest_shift(
    seen: np.ndarray, weights: Weights, weights_of: Callable[[np.ndarray], Weights]
) -> int | None:
    """The row of the likeliest step, by generalised least squares, if it beats any outlier.

    `weights_of` gives the same model's weights for other values.
    """
    alpha = weights.alpha
    scores = np.cumsum(alpha[::-1])[::-1]
    before = np.cumsum(seen) - seen
    inside = seen & (before >= 2) & (before <= seen.sum() - 2)
    row = int(np.argmax(np.abs(scores) * inside))
    if abs(scores[row]) < 0.6 * ANOMALY * robust_std(scores[inside]):
        return None
    step = weights_of(np.arange(len(alpha)) >= row).alpha
    information = max(step[row:].sum(), 1e-30)
    rest = weights._replace(alpha=alpha - scores[row] / information * step)
    threshold = max(np.abs(weights.errors).max(), 3, ANOMALY * robust_std(rest.errors[seen]))
    return row if abs(scores[row]) / math.sqrt(information) > threshold else None


def worst_outliers(sample: Sample, weights: Weights, *, seasonal: bool) -> np.ndarray:
    """Which rows are outliers, and at least half as far off as the worst row.

    With no season, a low last row is too often a real fall to be judged more harshly than others.
    """
    sizes = np.abs(weights.errors)
    # An outlier makes its neighbours look wrong too.
    peaks = (sizes >= np.roll(sizes, 1)) & (sizes >= np.roll(sizes, -1))
    spread = robust_std(sizes[sample.seen])
    outliers = peaks & (sizes > max(3, ANOMALY * spread, sizes.max() / 2))
    if seasonal and sample.y[-1] >= 0:
        outliers[-1] |= -weights.errors[-1] >= max(3, INCOMPLETE * spread, sizes.max())
    if sample.is_mostly_zero:
        nonzero = np.abs(sample.y[sample.seen & (sample.y != 0)])
        # Rare events are all that such a series holds, so each is judged beside the others.
        outliers &= np.abs(sample.y) > ANOMALY * np.quantile(nonzero, 0.9, method="lower")
    return outliers


def ends_a_drift(errors: np.ndarray) -> np.ndarray:
    """Which standardised one-step errors, in time order, end a run that lies far to one side."""
    # One wild error makes no run.
    modest = np.clip(errors, -3, 3)
    sums = [np.convolve(modest, np.ones(n) / n**0.5)[: len(errors)] for n in (4, 8, 16, 32)]
    return np.abs(sums).max(0) > _DRIFT

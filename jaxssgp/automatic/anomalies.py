"""The one detector of rows that a fitted model cannot explain.

All is judged by the errors of rows that are left out, against their robust spread. One row far off
is an outlier. A step in them is a shift in level (de Jong and Penzer, 1998). Several rows near each
other may be an episode, such as a closure. That bends the fit, and so hides itself; it is judged by
a fit without it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.special

from ..models.posterior import Posterior

ANOMALY = 8.0
"""How many robust standard deviations make an anomaly. Real errors have heavy tails."""
SUSPECT = 4.5
"""How many do where one is expected: in new rows, or in a last period that may be incomplete.
As many make a row worth a fit without it."""
_LEAST_SIZE = 3.0
"""In the model's own standard deviations, since most errors may be all but 0."""
_WORTH_A_PASS = 0.6
"""The share of a threshold that a shift must reach by a rough measure, before the exact one."""
_LONGEST_EPISODE = 1 / 4, 500
"""As a share of the rows, so that enough are left to fit; and in rows, since a long series has
suspect ones everywhere."""
_MARGINS = 3, 10
"""Rows before and after suspect ones. A fall and a recovery can be too smooth to be suspect."""


class Weights(NamedTuple):
    """For the rows that were seen, in time order."""

    alpha: np.ndarray
    """K⁻¹z."""
    precision: np.ndarray
    """The diagonal of K⁻¹."""

    @staticmethod
    def of(posterior: Posterior, z: np.ndarray, rows: np.ndarray) -> "Weights":
        others = posterior.leave_one_out()
        mean, variance = (np.asarray(x, np.float64)[rows] for x in (others.mean, others.variance))
        return Weights((z[rows] - mean) / variance, 1 / variance)

    @property
    def errors(self) -> np.ndarray:
        """Each value's error when it is left out, in standard deviations."""
        return self.alpha / np.sqrt(self.precision)


Solve = Callable[[np.ndarray], np.ndarray]
"""From x to K⁻¹x."""


def robust_std(values: np.ndarray) -> float:
    """The standard deviation about 0, from the median absolute value."""
    return float(np.median(np.abs(values)) / scipy.special.ndtri(0.75))


def _sums_onward(values: np.ndarray) -> np.ndarray:
    """Of each value and those after it: its step's score."""
    return np.cumsum(values[::-1])[::-1]


def has_sharp_step(weights: Weights) -> bool:
    """Whether a shift is worth looking for, under a model that was fitted to these rows."""
    steps = _sums_onward(weights.alpha)[2:-1]
    return bool(np.abs(steps).max() > _WORTH_A_PASS * ANOMALY * robust_std(steps))


def likeliest_shift(
    weights: Weights, solve: Solve, threshold: float = ANOMALY, among: np.ndarray | bool = True
) -> int:
    """The row `among` some with the largest step, if that beats any outlier; otherwise 0.

    For the step x, generalised least squares finds xᵀK⁻¹z / √(xᵀK⁻¹x) standard deviations.
    """
    places = np.arange(len(weights.alpha))
    scores = _sums_onward(weights.alpha)
    row = int(np.argmax(np.abs(scores) * (places >= 2) * (places < places[-1]) * among))
    if not row:
        return 0
    solved = solve(places >= row)
    information = max(solved[row:].sum(), np.finfo(float).tiny)
    rest = weights._replace(alpha=weights.alpha - scores[row] / information * solved)
    least = max(np.abs(weights.errors).max(), _LEAST_SIZE, threshold * robust_std(rest.errors))
    return row if abs(scores[row]) / math.sqrt(information) > least else 0


def has_anomaly(weights: Weights, solve: Solve, new: np.ndarray, threshold: float) -> bool:
    """Whether some `new` rows, to which the model was not fitted, hold an outlier or a shift."""
    # They have not swollen its variances, so those are the measure, and not a robust spread.
    far = np.abs(weights.errors[new]) > threshold
    return bool(far.any() or likeliest_shift(weights, solve, SUSPECT, among=new))


def _peaks(weights: Weights, threshold: float, least: float) -> np.ndarray:
    """Which rows are so far off, and further than their neighbours, whom they make look wrong."""
    sizes = np.abs(weights.errors)
    padded = np.pad(sizes, 1)
    peaks = (sizes >= padded[:-2]) & (sizes >= padded[2:])
    return peaks & (sizes > max(threshold * robust_std(sizes), least))


def worst_rows(weights: Weights) -> np.ndarray:
    """Which rows are outliers, and at least half as far off as the worst row."""
    return _peaks(weights, ANOMALY, max(_LEAST_SIZE, np.abs(weights.errors).max() / 2))


def suspects(weights: Weights) -> np.ndarray:
    """The rows to fit without: those about an outlier or several suspect rows; or the last."""
    found = _peaks(weights, SUSPECT, 1)
    rows = np.flatnonzero(found)
    outliers = _peaks(weights, ANOMALY, 1)
    count = len(found)
    longest = min(_LONGEST_EPISODE[0] * count, _LONGEST_EPISODE[1])
    before, after = np.minimum(_MARGINS, int(longest / 3))
    for row in rows[np.argsort(-np.abs(weights.errors[rows]))]:
        near = rows[abs(rows - row) <= longest]
        if len(near) > 1 or (outliers[row] and row < count - 1):
            # The ends stay, so that the fit has a level to go back to.
            found[max(near[0] - before, 1) : min(near[-1] + after + 1, count - 1)] = True
            return found
    return found & found[-1]


def confirmed(
    z: np.ndarray, mean: np.ndarray, std: np.ndarray, suspects: np.ndarray, thresholds: np.ndarray
) -> np.ndarray:
    """Which suspects are in a run that is off to one side, and somewhere beyond its threshold.

    `mean` and `std` are from a fit without them. A run to the end is a shift in level, and a lone
    row before that is left to `worst_rows`.
    """
    errors = (z - mean) / std
    runs = _runs(np.sign(errors) * (np.abs(errors) > _LEAST_SIZE) * suspects)
    # Across a shift the fit goes from one level to the other, and no row lies beyond both.
    gaps = _runs(1 * suspects)
    low, high = (x(mean, gaps, gaps) for x in (scipy.ndimage.minimum, scipy.ndimage.maximum))
    beyond = suspects & (np.abs(z - np.clip(z, low, high)) > thresholds * std)
    return np.isin(runs, runs[beyond]) & ((np.bincount(runs)[runs] == 1) == (runs == runs[-1]))


def _runs(values: np.ndarray) -> np.ndarray:
    """For each value, the number of the run of equal ones that it is in."""
    return np.cumsum(np.diff(values, prepend=0) != 0)

"""The one detector of rows that a fitted model cannot explain.

An anomaly is a shock to a run of rows: one row for an outlier, several for an episode such as a
closure, and all that follow for a shift in level. For a run with the indicator x, generalised least
squares finds its size to be xᵀK⁻¹z / √(xᵀK⁻¹x) standard deviations (de Jong and Penzer, 1998).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from ..models.posterior import Posterior

ANOMALY = 8.0
"""How many robust standard deviations make an anomaly. Real errors have heavy tails."""
SUSPECT = 4.5
"""How many do where one is expected: in new rows, or in a last period that may be incomplete."""
_LEAST_SIZE = 3.0
"""In the model's own standard deviations, since most errors may be all but 0."""
_WORTH_A_PASS = 0.6
"""The share of a threshold that a run must reach by a rough measure, before the exact one."""
_LONGEST_EPISODE = 1 / 3
"""As a share of the rows. A longer one is two shifts in level."""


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


def _least_size(errors: np.ndarray, threshold: float) -> float:
    return max(_LEAST_SIZE, threshold * robust_std(errors))


def _sums_onward(values: np.ndarray) -> np.ndarray:
    """Of each value and those after it, and then of none."""
    return np.append(np.cumsum(values[::-1])[::-1], 0)


def has_sharp_step(weights: Weights) -> bool:
    """Whether a run is worth looking for, under a model that was fitted to these rows."""
    steps = _sums_onward(weights.alpha)[2:-2]
    return bool(np.abs(steps).max() > _WORTH_A_PASS * ANOMALY * robust_std(steps))


def likeliest_run(
    weights: Weights, solve: Solve, threshold: float = ANOMALY, among: np.ndarray | bool = True
) -> range | None:
    """The episode or shift in level that stands out most, if it beats any single row.

    One of its ends is `among` some rows.
    """
    count = len(weights.alpha)
    places = np.arange(count + 1)
    steps = _sums_onward(weights.alpha)
    edge = int(np.argmax(np.abs(steps[:-1]) * ((places >= 2) & (places <= count - 2))[:-1] * among))
    if not edge:
        return None

    # One end of the run is at the largest step. A step at the other is about as well determined.
    overlaps = _sums_onward(solve(places[:-1] >= edge))
    information = np.where(places < count, 2 * (overlaps[edge] - overlaps), overlaps[edge])
    lengths = np.abs(places - edge)
    allowed = (places >= 2) & (lengths >= 2) & (lengths <= _LONGEST_EPISODE * count)
    allowed = (allowed | (places == count)) & (information > 0)
    sizes = np.abs(steps[edge] - steps) / np.sqrt(np.where(allowed, information, np.inf))
    run = range(*sorted((edge, int(np.argmax(sizes)))))

    indicator = (places[:-1] >= run.start) & (places[:-1] < run.stop)
    solved = solve(indicator)
    score, information = weights.alpha[indicator].sum(), solved[indicator].sum()
    if information <= 0:
        return None
    rest = weights._replace(alpha=weights.alpha - score / information * solved)
    least = max(np.abs(weights.errors).max(), _least_size(rest.errors, threshold))
    return run if abs(score) / math.sqrt(information) > least else None


def worst_rows(weights: Weights, threshold: float | np.ndarray = ANOMALY) -> np.ndarray:
    """Which rows are outliers, and at least half as far off as the worst row."""
    sizes = np.abs(weights.errors)
    # An outlier makes its neighbours look wrong too.
    padded = np.pad(sizes, 1)
    peaks = (sizes >= padded[:-2]) & (sizes >= padded[2:])
    least = np.maximum(threshold * robust_std(sizes), max(_LEAST_SIZE, sizes.max() / 2))
    return peaks & (sizes > least)

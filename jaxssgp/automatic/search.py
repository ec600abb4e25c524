"""Rounds of fits, between which the anomalies that they show are taken out of the data."""

from typing import NamedTuple

import numpy as np

from . import anomalies, trials
from .anomalies import ANOMALY, SUSPECT, Weights
from .candidates import Candidates, merit
from .sample import Sample
from .trials import Trial

MOST_SHIFTS = 2
"""More are the level's own wandering."""
_MOST_OUTLIERS = 2, 1 / 20
"""A number and a share of the rows. More are the noise's own tail, and widen the bands."""
_FEWEST_ROWS = 12
"""Fewer do not show what is usual."""
_LARGE_EVENT = 0.9
"""The quantile of rare events that an outlier among them must dwarf."""
_ROWS_OF_ALL_ROUNDS = 30_000
_MOST_ROUNDS = 6
"""A round of fits finds one run, or the worst outliers. A long series gets half as many."""


class Ranked(NamedTuple):
    weight: float
    trial: Trial
    solved: Weights
    """Of the trial's own values."""


def search(candidates: Candidates, sample: Sample) -> tuple[Sample, list[Ranked]]:
    """The data without their anomalies, and the models by falling weight."""
    count = sample.seen.sum()
    rounds = int(np.clip(_ROWS_OF_ALL_ROUNDS // count, _MOST_ROUNDS // 2, _MOST_ROUNDS))
    weighted = []
    while True:
        weighted = candidates.weighted(
            sample, [x for _, x in sorted(weighted, key=lambda x: -x[0])]
        )
        # A fall to near 0 is plainest under the first transform, even if that has no weight.
        found = [
            Ranked(weight, trial, trials.weights_of(sample, trial))
            for place, (weight, trial) in enumerate(weighted)
            if weight or not place
        ]
        ranked = sorted((x for x in found if x.weight), key=lambda x: -x.weight)
        rounds -= 1
        mended = _mended(candidates, sample, found[0], ranked[0], count) if rounds else None
        if mended is None:
            return sample, ranked
        sample = mended


def _mended(
    candidates: Candidates, sample: Sample, first: Ranked, leader: Ranked, count: int
) -> Sample | None:
    """The sample with rows set aside, or with one more shift; None if it needs neither.

    `count` is how many values it had at first.
    """
    rows = np.flatnonzero(sample.seen)
    y = sample.y[rows]
    if len(rows) < _FEWEST_ROWS or not np.ptp(y):
        return None
    aside = _episode(candidates, sample, first.trial, anomalies.suspects(first.solved))
    _, trial, weights = leader
    if not aside.any():
        if len(sample.shifts) < MOST_SHIFTS and anomalies.has_sharp_step(weights):
            row = anomalies.likeliest_shift(
                weights, lambda x: trials.weights_of(sample, trial, x).alpha
            )
            if row and rows[row] not in sample.shifts:
                return sample._replace(shifts=(*sample.shifts, int(rows[row])))
        aside = anomalies.worst_rows(weights)
    if sample.is_mostly_zero:
        # Rare events are all that such a series holds, so each is judged beside the others.
        aside &= np.abs(y) > ANOMALY * np.quantile(np.abs(y[y != 0]), _LARGE_EVENT, method="lower")
    # A run of rows counts as one outlier.
    outliers = sample.outliers + np.sum(np.diff(aside, prepend=False) & aside)
    least, share = _MOST_OUTLIERS
    if not aside.any() or outliers > least + share * count:
        return None
    return sample.without(rows[aside])._replace(outliers=outliers)


def _episode(
    candidates: Candidates, sample: Sample, last: Trial, suspects: np.ndarray
) -> np.ndarray:
    """Which of the rows seen are anomalies, by a fit without the suspects."""
    rest = sample.without(np.flatnonzero(sample.seen)[suspects])
    if not suspects.any() or rest.seen.sum() < _FEWEST_ROWS - 1 or sample.is_mostly_zero:
        return np.zeros_like(suspects)
    best, found = None, suspects
    # What is odd under one transform may be usual under a better one.
    for transform in candidates.transforms(rest):
        if not found.any():
            break
        trial = max(candidates.structures(rest, transform, last, last), key=merit)
        if best is None or merit(trial) > merit(best):
            best, found = trial, _confirmed(sample, rest, trial, suspects)
    return found


def _confirmed(sample: Sample, rest: Sample, trial: Trial, suspects: np.ndarray) -> np.ndarray:
    """By a trial that was fitted to the rest."""
    z, mean, std = trials.predictions_of(rest, trial, sample)
    thresholds = np.full(len(z), ANOMALY)
    # With no season, a low last row is too often a real fall.
    if trial.seasons and z[-1] < mean[-1] and sample.y[sample.seen][-1] >= 0:
        thresholds[-1] = SUSPECT
    return anomalies.confirmed(z, mean, std, suspects, thresholds)

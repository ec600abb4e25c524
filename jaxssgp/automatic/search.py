"""The models that `autofit` averages, and the anomalies that it takes out of their data."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from . import anomalies, trials
from .anomalies import ANOMALY, SUSPECT, Weights
from .averaging import TEMPERATURE, shares
from .sample import Sample
from .seasons import Season
from .transforms import ROOT, PowerTransform
from .trials import Trial

MOST_SHIFTS = 2
"""More are the level's own wandering."""
_MOST_OUTLIERS = 2, 1 / 20
"""A number and a share of the rows. More are the noise's own tail, and widen the bands."""
_FEWEST_ROWS = 12
"""Fewer do not show what is usual."""
_ROWS_OF_ALL_ROUNDS = 30_000
_MOST_ROUNDS = 6
"""A round of fits finds one run, or the worst outliers. A long series gets half as many."""

# Each is minus a log prior weight.
_SEASON_HANDICAP = 2.0, 1.5
"""For a doubtful season, and for the logarithm of the number of periods that were tried."""
_TREND_HANDICAP = 5.0
"""For a trend in rare events, of which a chance cluster looks like one to a Gaussian."""
_LOGARITHM_HANDICAP = 1.0
"""With no season to show that it is right, a logarithm's exponential trend is less likely."""

_NOISY_LOGARITHM = 0.5, 0.9
"""Between these variances it gives way to the square root: y's mean would rest on a far tail."""


class Candidate(NamedTuple):
    weight: float
    trial: Trial


def _handicap(trial: Trial) -> float:
    least, slope = _SEASON_HANDICAP
    doubtful = (x for x in trial.seasons if not x.is_sure)
    return sum(least + slope * math.log(x.trials) for x in doubtful) - _TREND_HANDICAP * trial.flat


def _merit(trial: Trial) -> float:
    return trial.score - _handicap(trial)


def _weighted(structures: list[Trial]) -> list[Candidate]:
    """Those that have some weight."""
    pairs = map(Candidate, shares([*map(_merit, structures)]), structures)
    return [x for x in pairs if x.weight]


class Search(NamedTuple):
    """`transforms` and `seasons` give those worth a fit; the seasons, for transformed values."""

    transforms: Callable[[Sample], list[PowerTransform]]
    seasons: Callable[[Sample, np.ndarray], list[Season]]
    shows_bar: Callable[[bool], bool]

    def run(self, sample: Sample) -> tuple[Sample, list[Candidate], Weights]:
        """The data without their anomalies, the models by falling weight, and the first's K⁻¹z."""
        count = sample.seen.sum()
        rounds = int(np.clip(_ROWS_OF_ALL_ROUNDS // count, _MOST_ROUNDS // 2, _MOST_ROUNDS))
        leader = None
        while True:
            candidates = self._candidates(sample, leader)
            leader = candidates[0].trial
            weights = trials.weights_of(sample, leader)
            rounds -= 1
            mended = _mended(sample, leader, weights, count) if rounds else None
            if mended is None:
                return sample, candidates, weights
            sample = mended

    def _candidates(self, sample: Sample, last: Trial | None) -> list[Candidate]:
        """Those with some weight, which is the transform's times the structure's under it."""
        transforms = self.transforms(sample)
        priors = dict.fromkeys(transforms, 1.0)
        found: list[list[Trial]] = []
        # What adds to y under one transform does not under another, and may hide a season there.
        adds = bool(sample.shifts or sample.numbers or sample.labels)
        for transform in transforms:
            if found and not adds:
                fitted = functools.partial(self._fitted, sample, transform)
                each = [fitted(x.seasons, x.flat, x.sizes, x) for _, x in _weighted(found[0])]
            else:
                each = self._structures(sample, transform, last, found[-1][0] if found else last)
            found.append(sorted(each, key=_merit, reverse=True))
            best = found[-1][0]
            if not transform.power and len(transforms) > 1:
                doubt = float(np.interp(best.noise * best.spread**2, _NOISY_LOGARITHM, (0, 1)))
                priors[transform] = (1 - doubt) * math.exp(
                    -_LOGARITHM_HANDICAP * (not best.seasons)
                )
                if doubt and not transform.shift:
                    transforms.append(ROOT)
                    priors[ROOT] = doubt
        # Whether those add to y or multiply it has one right answer, so it needs no tempering.
        evidence = np.array([_merit(each[0]) for each in found]) / (1 if adds else TEMPERATURE)
        with np.errstate(divide="ignore"):
            weights = shares(evidence + np.log([*priors.values()]))
        candidates = [
            Candidate(weight * share, trial)
            for weight, each in zip(weights, found, strict=True)
            for share, trial in _weighted(each)
        ]
        return sorted((x for x in candidates if x.weight), key=lambda x: -x.weight)

    def _fitted(self, *given: Any) -> Trial:
        return trials.fitted(*given, shows_bar=self.shows_bar)

    def _structures(
        self, sample: Sample, transform: PowerTransform, last: Trial | None, near: Trial | None
    ) -> list[Trial]:
        """With and without each doubtful season, and a trend in rare events."""
        fitted = functools.partial(self._fitted, sample, transform)
        sizes = np.zeros(0) if last is None else _shift_sizes(sample, transform, last)
        seasons = self.seasons(sample, sample.values(transform, sizes))
        found = [fitted(seasons, False, sizes, near)]
        if sample.shifts:
            sizes = _shift_sizes(sample, transform, found[0])
            found = [fitted(seasons, False, sizes, found[0])]
        for season in sorted(seasons, key=lambda season: season.evidence):
            if not season.is_sure:
                others = [x for x in max(found, key=_merit).seasons if x is not season]
                found.append(fitted(others, False, sizes, None))
        if sample.is_mostly_zero:
            found += [fitted(x.seasons, True, sizes, x) for x in found]
        return found


def _shift_sizes(sample: Sample, transform: PowerTransform, like: Trial) -> np.ndarray:
    """The shifts' sizes after a transform, by generalised least squares with `like`."""
    if not sample.shifts:
        return np.zeros(0)
    # The step at row 0 frees the level before the shifts.
    steps = np.array([np.flatnonzero(sample.seen) >= row for row in (0, *sample.shifts)], float)
    solved = np.array([trials.weights_of(sample, like, step).alpha for step in steps])
    z = transform.forward(sample.y[sample.seen])
    return np.linalg.lstsq(solved @ steps.T, solved @ (z - z.mean()))[0][1:]


def _mended(sample: Sample, trial: Trial, weights: Weights, count: int) -> Sample | None:
    """The sample with one more shift in level, or with rows set aside; None if it needs neither.

    `count` is how many values it had at first.
    """
    rows = np.flatnonzero(sample.seen)
    if len(rows) < _FEWEST_ROWS or not np.ptp(sample.y[rows]):
        return None
    y = sample.y[rows]
    aside = np.zeros(len(rows), bool)
    run = anomalies.has_sharp_step(weights) and anomalies.likeliest_run(
        weights, lambda x: trials.weights_of(sample, trial, x).alpha
    )
    if run and run.stop == len(rows):
        if len(sample.shifts) < MOST_SHIFTS and rows[run.start] not in sample.shifts:
            return sample._replace(shifts=(*sample.shifts, int(rows[run.start])))
    elif run and count - len(rows) + len(run) <= count / 2:
        aside[run] = True
    if not aside.any():
        aside = anomalies.worst_rows(weights, _thresholds(y, trial, weights))
        least, share = _MOST_OUTLIERS
        if sample.outliers + aside.sum() > least + share * count:
            return None
        sample = sample._replace(outliers=sample.outliers + aside.sum())
    if sample.is_mostly_zero:
        # Rare events are all that such a series holds, so each is judged beside the others.
        aside &= np.abs(y) > ANOMALY * np.quantile(np.abs(y[y != 0]), 0.9, method="lower")
    return sample.without(rows[aside]) if aside.any() else None


def _thresholds(y: np.ndarray, trial: Trial, weights: Weights) -> np.ndarray:
    """For each row. With no season, a low last row is too often a real fall to be suspect."""
    thresholds = np.full(len(y), ANOMALY)
    if trial.seasons and y[-1] >= 0 and np.argmax(np.abs(weights.errors)) == len(y) - 1:
        thresholds[-1] = SUSPECT if weights.errors[-1] < 0 else ANOMALY
    return thresholds

"""The models that `autofit` averages, and the anomalies that it takes out of their data."""

import functools
import math
from collections.abc import Callable, Sequence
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
    solved: Weights


def _handicap(trial: Trial) -> float:
    least, slope = _SEASON_HANDICAP
    doubtful = (x for x in trial.seasons if not x.is_sure)
    return (
        sum(least + slope * math.log(x.trials) + x.fading for x in doubtful)
        - _TREND_HANDICAP * trial.flat
    )


def _merit(trial: Trial) -> float:
    return trial.score - _handicap(trial)


def _weighted(structures: Sequence[Trial]) -> list[tuple[float, Trial]]:
    """Those that have some weight."""
    pairs = zip(shares([*map(_merit, structures)]), structures, strict=True)
    return [(weight, trial) for weight, trial in pairs if weight]


class Search(NamedTuple):
    """`transforms` and `seasons` give those worth a fit; the seasons, for transformed values."""

    transforms: Callable[[Sample], list[PowerTransform]]
    seasons: Callable[[Sample, np.ndarray], list[Season]]
    shows_bar: Callable[[bool], bool]

    def run(self, sample: Sample) -> tuple[Sample, list[Candidate]]:
        """The data without their anomalies, and the models by falling weight."""
        count = sample.seen.sum()
        rounds = int(np.clip(_ROWS_OF_ALL_ROUNDS // count, _MOST_ROUNDS // 2, _MOST_ROUNDS))
        leader = None
        while True:
            # A fall to near 0 is plainest under the first transform, even if that has no weight.
            found = [
                Candidate(weight, trial, trials.weights_of(sample, trial))
                for place, (weight, trial) in enumerate(self._weighted_trials(sample, leader))
                if weight or not place
            ]
            candidates = sorted((x for x in found if x.weight), key=lambda x: -x.weight)
            leader = candidates[0].trial
            rounds -= 1
            mended = self._mended(sample, found[0], candidates[0], count) if rounds else None
            if mended is None:
                return sample, candidates
            sample = mended

    def _weighted_trials(self, sample: Sample, last: Trial | None) -> list[tuple[float, Trial]]:
        """Each weight is the transform's times the structure's under it."""
        transforms = self.transforms(sample)
        priors = dict.fromkeys(transforms, 1.0)
        found: list[list[Trial]] = []
        adds = bool(sample.shifts or sample.numbers or sample.labels)
        for transform in transforms:
            near = found[-1][0] if found else last
            each = self._structures(sample, transform, last, near, found[0] if found else [])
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
        return [
            (weight * share, trial)
            for weight, each in zip(weights, found, strict=True)
            for share, trial in _weighted(each)
        ]

    def _fitted(self, *given: Any) -> Trial:
        return trials.fitted(*given, shows_bar=self.shows_bar)

    def _structures(
        self,
        sample: Sample,
        transform: PowerTransform,
        last: Trial | None,
        near: Trial | None = None,
        others: Sequence[Trial] = (),
    ) -> list[Trial]:
        """With and without each doubtful season, and a trend in rare events.

        `others` are those under another transform. If its seasons were the same, it has shown
        which structures are worth a fit.
        """
        fitted = functools.partial(self._fitted, sample, transform)
        sizes = np.zeros(0) if last is None else _shift_sizes(sample, transform, last)
        seasons = self.seasons(sample, sample.values(transform, sizes))
        known = {season.period for trial in others for season in trial.seasons}
        if others and not sample.shifts and known == {season.period for season in seasons}:
            return [fitted(x.seasons, x.flat, sizes, x) for _, x in _weighted(others)]
        found = [fitted(seasons, False, sizes, near)]
        if sample.shifts:
            sizes = _shift_sizes(sample, transform, found[0])
            found = [fitted(seasons, False, sizes, found[0])]
        for season in sorted(seasons, key=lambda season: season.evidence):
            if not season.is_sure:
                fewer = [x for x in max(found, key=_merit).seasons if x is not season]
                found.append(fitted(fewer, False, sizes, None))
        if sample.is_mostly_zero:
            found += [fitted(x.seasons, True, sizes, x) for x in found]
        return found

    def _mended(
        self, sample: Sample, first: Candidate, leader: Candidate, count: int
    ) -> Sample | None:
        """The sample with rows set aside, or with one more shift; None if it needs neither.

        `count` is how many values it had at first.
        """
        rows = np.flatnonzero(sample.seen)
        y = sample.y[rows]
        if len(rows) < _FEWEST_ROWS or not np.ptp(y):
            return None
        aside = self._episode(sample, first.trial, anomalies.suspects(first.solved))
        _, trial, weights = leader
        if not aside.any():
            if len(sample.shifts) < MOST_SHIFTS and anomalies.has_sharp_step(weights):
                solve = lambda x: trials.weights_of(sample, trial, x).alpha  # noqa: E731
                row = anomalies.likeliest_shift(weights, solve)
                if row and rows[row] not in sample.shifts:
                    return sample._replace(shifts=(*sample.shifts, int(rows[row])))
            aside = anomalies.worst_rows(weights)
        if sample.is_mostly_zero:
            # Rare events are all that such a series holds, so each is judged beside the others.
            aside &= np.abs(y) > ANOMALY * np.quantile(np.abs(y[y != 0]), 0.9, method="lower")
        # A run of rows counts as one outlier.
        outliers = sample.outliers + np.sum(np.diff(aside, prepend=False) & aside)
        least, share = _MOST_OUTLIERS
        if not aside.any() or outliers > least + share * count:
            return None
        return sample.without(rows[aside])._replace(outliers=outliers)

    def _episode(self, sample: Sample, last: Trial, suspects: np.ndarray) -> np.ndarray:
        """Which of the rows seen are anomalies, by a fit without the suspects."""
        rest = sample.without(np.flatnonzero(sample.seen)[suspects])
        if not suspects.any() or rest.seen.sum() < _FEWEST_ROWS - 1 or sample.is_mostly_zero:
            return np.zeros_like(suspects)
        best, found = None, suspects
        # What is odd under one transform may be usual under a better one.
        for transform in self.transforms(rest):
            if not found.any():
                break
            trial = max(self._structures(rest, transform, last), key=_merit)
            if best is None or _merit(trial) > _merit(best):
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


def _shift_sizes(sample: Sample, transform: PowerTransform, like: Trial) -> np.ndarray:
    """The shifts' sizes after a transform, by generalised least squares with `like`."""
    if not sample.shifts:
        return np.zeros(0)
    # The step at row 0 frees the level before the shifts.
    steps = np.array([np.flatnonzero(sample.seen) >= row for row in (0, *sample.shifts)], float)
    solved = np.array([trials.weights_of(sample, like, step).alpha for step in steps])
    z = transform.forward(sample.y[sample.seen])
    return np.linalg.lstsq(solved @ steps.T, solved @ (z - z.mean()))[0][1:]

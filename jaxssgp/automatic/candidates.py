"""The models that are worth a fit, and how much each counts in the average."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from . import trials
from .averaging import TEMPERATURE, shares
from .sample import Sample
from .seasons import Season
from .transforms import ROOT, PowerTransform, allowed_by
from .trials import Trial

# Each is minus a log prior weight.
_SEASON_HANDICAP = 2.0, 1.5
"""For a doubtful season, and for the logarithm of the number of periods that were tried."""
_FLAT_HANDICAP = 3.0, -5.0
"""For no trend; and for none in rare events, where a Gaussian takes a chance cluster for one."""
_LOGARITHM_HANDICAP = 1.0
"""With no season to show that it is right, a logarithm's exponential trend is less likely."""

_MOSTLY_NOISE = 0.7
"""With so large a share of the variance in the noise, a series may have no trend at all."""
_NOISY_LOGARITHM = 0.5, 0.9
"""Between these variances it gives way to the square root: y's mean would rest on a far tail."""


def _handicap(trial: Trial, sample: Sample) -> float:
    least, slope = _SEASON_HANDICAP
    doubtful = (x for x in trial.seasons if not x.is_sure)
    of_seasons = sum(least + slope * math.log(x.trials) + x.fading for x in doubtful)
    return of_seasons + _FLAT_HANDICAP[sample.is_mostly_zero] * trial.flat


def merit(trial: Trial) -> float:
    return trial.score - trial.handicap


def _weighted(structures: Sequence[Trial]) -> list[tuple[float, Trial]]:
    """Those that have some weight."""
    pairs = zip(shares([*map(merit, structures)]), structures, strict=True)
    return [(weight, trial) for weight, trial in pairs if weight]


class Candidates(NamedTuple):
    transform: PowerTransform | str | None
    """As `autofit` takes it, or the only one."""
    seasons: Callable[[Sample, np.ndarray], list[Season]]
    """Those that are worth a fit, given the transformed values."""
    shows_bar: Callable[[bool], bool]

    def transforms(self, sample: Sample) -> list[PowerTransform]:
        return allowed_by(sample.y[sample.seen], self.transform)

    def weighted(self, sample: Sample, earlier: Sequence[Trial]) -> list[tuple[float, Trial]]:
        """Each weight is the transform's times the structure's under it.

        `earlier` are the last round's trials to start from, the leading one first.
        """
        last = earlier[0] if earlier else None
        transforms = self.transforms(sample)
        priors = dict.fromkeys(transforms, 1.0)
        found: list[list[Trial]] = []
        adds = bool(sample.shifts or sample.numbers or sample.labels)
        for transform in transforms:
            near = found[-1][0] if found else last
            near = next((x for x in earlier if x.transform == transform), near)
            each = self.structures(sample, transform, last, near, found[0] if found else [])
            found.append(sorted(each, key=merit, reverse=True))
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
        evidence = np.array([merit(each[0]) for each in found]) / (1 if adds else TEMPERATURE)
        with np.errstate(divide="ignore"):
            weights = shares(evidence + np.log([*priors.values()]))
        return [
            (weight * share, trial)
            for weight, each in zip(weights, found, strict=True)
            for share, trial in _weighted(each)
        ]

    def _fitted(self, sample: Sample, *given: Any) -> Trial:
        trial = trials.fitted(sample, *given, shows_bar=self.shows_bar)
        return trial._replace(handicap=_handicap(trial, sample))

    def structures(
        self,
        sample: Sample,
        transform: PowerTransform,
        last: Trial | None,
        near: Trial | None = None,
        others: Sequence[Trial] = (),
    ) -> list[Trial]:
        """With and without each doubtful season, and a trend in what is mostly noise.

        `others` are those under another transform. If its seasons were the same, it has shown
        which structures are worth a fit.
        """
        fitted = functools.partial(self._fitted, sample, transform)
        sizes = np.zeros(0) if last is None else _shift_sizes(sample, transform, last)
        seasons = self.seasons(sample, sample.values(transform, sizes))
        known = {season.period for trial in others for season in trial.seasons}
        if others and not sample.shifts and known == {season.period for season in seasons}:
            return [
                fitted(x.seasons, x.flat, sizes, _like(x, near, transform))
                for _, x in _weighted(others)
            ]
        found = [fitted(seasons, False, sizes, near)]
        if sample.shifts:
            sizes = _shift_sizes(sample, transform, found[0])
            found = [fitted(seasons, False, sizes, found[0])]
        for season in sorted(seasons, key=lambda season: season.evidence):
            if not season.is_sure:
                fewer = [x for x in max(found, key=merit).seasons if x is not season]
                found.append(fitted(fewer, False, sizes, None))
        noisy = (x for x in found if sample.is_mostly_zero or x.noise > _MOSTLY_NOISE)
        return found + [fitted(x.seasons, True, sizes, x) for x in noisy]


def _like(other: Trial, near: Trial | None, transform: PowerTransform) -> Trial:
    """A start for the other's structure: `near`, if that is an earlier fit of it."""
    if near is None or near.transform != transform:
        return other
    return near if (near.flat, len(near.seasons)) == (other.flat, len(other.seasons)) else other


def _shift_sizes(sample: Sample, transform: PowerTransform, like: Trial) -> np.ndarray:
    """The shifts' sizes after a transform, by generalised least squares with `like`."""
    if not sample.shifts:
        return np.zeros(0)
    # The step at row 0 frees the level before the shifts.
    steps = np.array([np.flatnonzero(sample.seen) >= row for row in (0, *sample.shifts)], float)
    solved = np.array([trials.weights_of(sample, like, step).alpha for step in steps])
    z = transform.forward(sample.y[sample.seen])
    return np.linalg.lstsq(solved @ steps.T, solved @ (z - z.mean()))[0][1:]

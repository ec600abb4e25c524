"""The choices that `autofit` makes: the transform, the seasons, and any outliers or shifts."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..models.exact import GaussianProcess
from ..models.posterior import Posterior
from ..training.fitting import fit
from ..warning import silenced
from . import recipe
from .anomalies import Weights, likeliest_shift, worst_outliers
from .sample import Sample, centre_and_spread, errors_of
from .seasons import Season
from .transforms import PowerTransform, log_slope

_MOST_FITTED_ROWS = 10_000
_LONG_SERIES = 5000
_SHORT_SERIES = 500
_LONG_WORK = 3e6
MOST_SHIFTS = 2
_MOST_ROUNDS = 6
_MOST_ROUNDS_IF_LONG = 3
_SEASON_GAIN = 2.0
_TRANSFORM_GAIN = 1.5
"""How far a doubtful season, or another transform, must raise the score to be chosen."""
_TREND_GAIN = 5.0
"""The same for a trend in rare events, of which a chance cluster looks like one to a Gaussian."""
_LOGARITHM_HANDICAP = 30.0
"""With no season to show that it is right, a logarithm's exponential trend is seldom worth it."""
_NOISIEST_LOGARITHM = 0.8
"""Beyond this variance, y's mean would rest on a tail that the data have not shown."""


Seasons = Callable[[Sample, np.ndarray], list[Season]]
Transforms = Callable[[Sample], list[PowerTransform]]


class Trial(NamedTuple):
    """One fit, to (transform(y) − centre)/spread."""

    transform: PowerTransform
    seasons: list[Season]
    centre: float
    spread: float
    shape: recipe.Shape
    deviations: np.ndarray
    noise: float
    score: float
    """The log density of y itself, plus the log priors."""
    converged: bool
    sizes: np.ndarray
    """Of the shifts in level, after the transform."""
    flat: bool = False
    """Whether the trend is all but constant."""


def _handicap(transform: PowerTransform, like: Trial) -> float:
    if transform.power:
        return 0.0
    if like.transform == transform and like.noise * like.spread**2 > _NOISIEST_LOGARITHM:
        return math.inf
    return 0.0 if like.seasons else _LOGARITHM_HANDICAP


def _merit(trial: Trial) -> float:
    return trial.score - _handicap(trial.transform, trial)


class Search:
    def __init__(self, sample: Sample, shows_bar: Callable[[bool], bool]) -> None:
        self.sample = sample
        self.shows_bar = shows_bar
        self.shifts: list[int] = []
        """The first row at each new level."""
        self.length = sample.seen.sum()
        """How many values there were before any outlier was set aside."""

    def values(self, transform: PowerTransform, sizes: np.ndarray) -> np.ndarray:
        """y transformed, with the rows before each shift brought to the level after it."""
        z = transform.forward(self.sample.y)
        for row, size in zip(self.shifts, sizes, strict=False):
            z = z + size * (np.arange(len(z)) < row)
        return z

    def _harmonics(self, season: Season) -> np.ndarray:
        """A short series repeats those of an unusual season, so that one program fits them all."""
        repeats = season.trials > 1 and len(self.sample.y) <= _SHORT_SERIES
        return np.resize(np.array(season.harmonics, float), max(len(season.harmonics), 6 * repeats))

    def fitted_rows(self) -> slice:
        return slice(np.flatnonzero(self.sample.seen)[-_MOST_FITTED_ROWS:][0], None)

    def recipe_of(self, trial: Trial) -> recipe.Recipe:
        """The kernel that a trial's fit starts from."""
        parts = {
            "deviations": trial.deviations,
            "shape": trial.shape._replace(harmonics=tuple(map(self._harmonics, trial.seasons))),
            "columns": tuple(self.sample.numbers),
            "labels": self.sample.vocabularies,
            "name": None,
            "_harmonics": (),
            "_orders_of_six": False,
        }
        # Its constructor would build the kernel, to check what is right by construction.
        kernel = object.__new__(recipe.Recipe)
        for name, part in parts.items():
            object.__setattr__(kernel, name, part)
        return jax.tree.map(lambda x: np.asarray(x, float), kernel)

    def _data(self, trial: Trial, rows: slice = slice(None)) -> tuple[Any, ...]:
        """The times, the standardised values and errors, and the inputs."""
        sample = self.sample
        errors = errors_of(sample.y, sample.yerr, trial.transform)
        z = (self.values(trial.transform, trial.sizes) - trial.centre) / trial.spread
        inputs = {name: x[rows] for name, x in (sample.numbers | sample.labels).items()}
        errors = None if errors is None else errors[rows] / trial.spread
        return sample.t[rows], z[rows], errors, inputs

    def trial(
        self,
        transform: PowerTransform,
        sizes: np.ndarray,
        seasons: list[Season],
        near: Trial | None = None,
    ) -> Trial:
        """One fit, started from the parameters of `near` if it has as many."""
        sample = self.sample
        rows = self.fitted_rows()
        centre, spread, regressors = centre_and_spread(
            sample, self.values(transform, sizes)[sample.seen]
        )
        constant = spread <= 1e-12 * abs(centre)
        if constant:
            spread = 1e-3 * abs(centre) if transform.power and centre else 1e-3
        shape = recipe.Shape(
            np.array(np.ptp(sample.t[rows]) + 1),
            tuple(np.array(season.period) for season in seasons),
            tuple(np.array(season.harmonics, float) for season in seasons),
            recipe.priors(len(seasons), np.ptp(sample.t[rows]) + 1),
            regressors,
        )
        deviations = np.zeros(shape.priors.shape[1])
        noise = math.exp(recipe.NOISE[0])
        if near is not None and len(near.deviations) == len(deviations):
            deviations = near.deviations
            noise = near.noise
        flat = near is not None and near.flat
        shape = recipe.with_flat_trend(shape) if flat else shape
        start = Trial(
            transform, seasons, centre, spread, shape, deviations, noise, 0, True, sizes, flat
        )
        return start if constant else self._fitted(start, rows)

    def _fitted(self, start: Trial, rows: slice) -> Trial:
        sample = self.sample
        t, z, errors, inputs = self._data(start, rows)
        state_dim = 5 + 2 * sum(len(season.harmonics) for season in start.seasons)
        least_noise = 100 * float(np.finfo(float).eps) ** 0.75
        with silenced():
            result = fit(
                GaussianProcess(self.recipe_of(start), max(start.noise, 2 * least_noise)),
                t,
                z,
                errors,
                inputs=inputs,
                priors=recipe.PRIORS,
                bounds={"noise_variance": (least_noise, None)},
                progress=self.shows_bar(len(t) * state_dim**2 > _LONG_WORK),
            )
        slopes = log_slope(start.transform, sample.y[rows][sample.seen[rows]])
        return start._replace(
            deviations=np.asarray(result.model.kernel.deviations, np.float64),
            noise=np.asarray(result.model.noise_variance).item(),
            score=np.sum(slopes - math.log(start.spread)) - np.nanmin(np.asarray(result.history)),
            converged=bool(np.asarray(result.converged)),
        )

    def with_seasons(
        self, transform: PowerTransform, sizes: np.ndarray, seasons: list[Season]
    ) -> Trial:
        """The best trial, after dropping each doubtful season that adds too little to the score."""
        best = self.trial(transform, sizes, seasons)
        for season in sorted(seasons, key=lambda season: season.evidence):
            if not season.is_sure:
                simpler = self.trial(transform, sizes, [x for x in best.seasons if x is not season])
                if best.score - simpler.score < _SEASON_GAIN + 1.5 * math.log(season.trials):
                    best = simpler
        if self.sample.is_mostly_zero:
            flat = self.trial(transform, sizes, best.seasons, best._replace(flat=True))
            best = flat if best.score - flat.score < _TREND_GAIN else best
        return best

    def _posterior(self, trial: Trial, z: np.ndarray) -> Posterior:
        """With the structure of the final model, so that one compiled program serves both."""
        sample = self.sample
        _, _, errors, inputs = self._data(trial)
        kernel = recipe.kernel_of(
            trial.deviations,
            trial.shape,
            tuple(sample.numbers),
            sample.vocabularies,
            sample.step,
            1.0,
        )
        model = GaussianProcess(kernel, trial.noise, 0.0, time_unit=sample.unit)
        return model.condition(sample.times, z, errors, inputs=inputs)

    def with_modest_coefficients(self, trial: Trial) -> Trial:
        """The trial, with a narrow prior for each column that hardly varied and showed no effect.

        Its prior is otherwise in units of that little variation, which a later change would dwarf.
        """
        sample = self.sample
        regressors = trial.shape.regressors.copy()
        coefficients = None
        for place, (name, column) in enumerate(sample.numbers.items()):
            values = column[sample.seen]
            variation = values.std() / max(abs(values.mean()), 1e-300)
            rare = np.mean(values != np.median(values)) < 0.1 and not np.isin(values, (0, 1)).all()
            if values.std() and (rare or variation < 0.05):
                coefficients = (
                    coefficients or self._posterior(trial, self._data(trial)[1]).coefficients()
                )
                if abs(float(coefficients[name].mean)) < 3 * float(coefficients[name].std):
                    regressors[1, place] *= min(variation**2, 1e-6)
        return trial._replace(shape=trial.shape._replace(regressors=regressors))

    def weights(self, trial: Trial, z: np.ndarray | None = None) -> Weights:
        """K⁻¹z and the diagonal of K⁻¹; by default z is the trial's standardised values."""
        own = self._data(trial)[1]
        values = own if z is None else np.where(self.sample.seen, z, np.nan)
        others = self._posterior(trial, values).leave_one_out()
        mean, variance = (np.asarray(x, np.float64) for x in (others.mean, others.variance))
        return Weights(np.nan_to_num((values - mean) / variance), 1 / variance)

    def with_transform(self, first: Trial, weights: Weights, others: list[PowerTransform]) -> Trial:
        """`first`, or a trial with the most promising other transform if that scores better."""
        y = self.sample.y[self.sample.seen]
        errors = weights.errors[self.sample.seen]

        # The leave-one-out errors, rescaled by a transform's slope, say if it is worth a fit.
        def promise(transform: PowerTransform) -> float:
            change = log_slope(transform, y) - log_slope(first.transform, y)
            squares = np.mean((errors * np.exp(change - change.mean())) ** 2)
            return -0.5 * len(y) * math.log(squares + 1e-300) - _handicap(transform, first)

        rival = max(others, key=promise, default=first.transform)
        if promise(rival) < promise(first.transform) + _TRANSFORM_GAIN:
            return first
        trial = self.trial(rival, first.sizes, first.seasons, first)
        return trial if _merit(trial) > _merit(first) + _TRANSFORM_GAIN else first

    def mend(self, trial: Trial, weights: Weights) -> bool:
        """Set the worst outliers aside, or take out a shift in level; and say if there was any."""
        sample = self.sample
        count = sample.seen.sum()
        if count < 12 or np.abs(weights.errors).max() < 1e-3:
            return False
        if len(self.shifts) < MOST_SHIFTS:
            shift = likeliest_shift(sample.seen, weights, functools.partial(self.weights, trial))
            if shift and shift not in self.shifts:
                self.shifts.append(shift)
                return True
        outliers = worst_outliers(sample, weights, seasonal=bool(trial.seasons))
        if not outliers.any() or self.length - count + outliers.sum() > 2 + self.length / 20:
            return False
        self.sample = sample._replace(y=np.where(outliers, np.nan, sample.y))
        return True

    def _shift_sizes(self, transform: PowerTransform, like: Trial) -> np.ndarray:
        """The shifts' sizes after a transform, by generalised least squares with `like`."""
        if not self.shifts:
            return np.zeros(0)
        # The step at row 0 frees the level before the shifts.
        steps = np.array([np.arange(len(self.sample.y)) >= row for row in (0, *self.shifts)], float)
        alphas = np.array([self.weights(like, step).alpha for step in steps])
        z = transform.forward(self.sample.y)
        z = np.nan_to_num(z - np.nanmean(z))
        return np.linalg.lstsq(alphas @ steps.T, alphas @ z)[0][1:]

    def _trial_for(self, transform: PowerTransform, seasons: Seasons, last: Trial | None) -> Trial:
        """A trial of one transform, with the seasons and the sizes of shifts found under it."""
        sizes = np.zeros(0) if last is None else self._shift_sizes(transform, last)
        candidates = seasons(self.sample, self.values(transform, sizes))
        trial = self.with_seasons(transform, sizes, candidates)
        if not self.shifts:
            return trial
        return self.trial(transform, self._shift_sizes(transform, trial), trial.seasons, trial)

    def _choose(
        self, transforms: Transforms, seasons: Seasons, last: Trial | None
    ) -> tuple[Trial, Weights | None]:
        """The best trial, and its weights if they were found on the way."""
        first, *others = transforms(self.sample)
        trial = self._trial_for(first, seasons, last)
        if self.shifts or self.sample.numbers or self.sample.labels:
            # What adds to y under one transform does not under another, so each needs a fit.
            rivals = (self._trial_for(other, seasons, last) for other in others)
            rival = max(rivals, key=_merit, default=trial)
            best = rival if _merit(rival) > _merit(trial) + _TRANSFORM_GAIN else trial
            return best, None
        weights = self.weights(trial)
        best = self.with_transform(trial, weights, others)
        return best, weights if best is trial else None

    def _choices_stand(self, last: Trial) -> bool:
        """Whether a long series has only lost outliers too slight to have swayed them."""
        sample = self.sample
        if self.shifts or sample.seen.sum() < _LONG_SERIES:
            return False
        spread = centre_and_spread(sample, last.transform.forward(sample.y[sample.seen]))[1]
        return abs(spread / last.spread - 1) < 0.01

    def run(self, transforms: Transforms, seasons: Seasons) -> tuple[Trial, Weights]:
        """The best trial. Each round starts again from the data as the last one mended them."""
        best = weights = None
        rounds = _MOST_ROUNDS if self.length < _LONG_SERIES else _MOST_ROUNDS_IF_LONG
        for rounds_left in reversed(range(rounds)):
            if best is not None and self._choices_stand(best):
                best = self.trial(best.transform, best.sizes, best.seasons, best)
                weights = None
            else:
                best, weights = self._choose(transforms, seasons, best)
            weights = weights or self.weights(best)
            if not rounds_left or not self.mend(best, weights):
                break
        assert best is not None and weights is not None
        return best, weights

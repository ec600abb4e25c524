"""One fit of the kernel, under one transform and with one structure."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..models.exact import GaussianProcess
from ..models.posterior import Posterior
from ..training.fitting import fit
from ..warning import silenced
from . import recipe
from .anomalies import Weights
from .sample import Sample, errors_of, scales_of
from .seasons import Season
from .transforms import PowerTransform, log_slope

_LONG_WORK = 3e6
"""Rows × states² from which a fit takes long enough to show a bar."""
_USUAL_HARMONICS = 6
_SHORT_SERIES = 500
"""Up to so many rows, compiling takes longer than fitting that many harmonics does."""
_SPREAD_IF_CONSTANT = 1e-3
"""As a share of the value."""
_FAR = 1e30
_LEAST_NOISE = 100 * float(np.finfo(float).eps) ** 0.75
"""Exact data would otherwise have no best noise."""


class Trial(NamedTuple):
    """A model of (sample.values(transform, sizes) − centre)/spread."""

    transform: PowerTransform
    seasons: list[Season]
    flat: bool
    """Whether the trend is all but constant."""
    sizes: np.ndarray
    """Of the shifts in level, after the transform."""
    centre: float
    spread: float
    shape: recipe.Shape
    deviations: np.ndarray
    noise: float
    score: float = 0.0
    """The log density of y itself, plus the log priors."""
    converged: bool = True
    task: Hashable = None
    """Equal for two fits of one model to the same rows."""
    handicap: float = 0.0
    """Minus the log prior weight of its structure."""


def fitted(
    sample: Sample,
    transform: PowerTransform,
    seasons: list[Season],
    flat: bool,
    sizes: np.ndarray,
    near: Trial | None,
    shows_bar: Callable[[bool], bool],
) -> Trial:
    """The best parameters, from a start at those of `near` if it has as many."""
    rows = sample.fitted_rows
    cycles = tuple(season[:2] for season in seasons)
    task = transform, cycles, flat, sizes.tobytes(), sample.seen[rows].tobytes()
    if near is not None and near.task == task:
        return near._replace(seasons=seasons)
    scales = scales_of(sample, sample.values(transform, sizes), seasons)
    constant = not scales.spread
    unit = abs(scales.centre) if transform.power and scales.centre else 1.0
    spread = scales.spread or _SPREAD_IF_CONSTANT * unit
    span = np.ptp(sample.t[rows]) + 1
    shape = recipe.Shape(
        np.array(span),
        tuple(np.array(season.period) for season in seasons),
        tuple(np.array(season.harmonics, float) for season in seasons),
        recipe.priors(len(seasons), span, scales.seasonal, flat=flat),
        scales.regressors,
    )
    start = np.zeros(shape.priors.shape[1]), math.exp(recipe.NOISE[0])
    if near is not None and len(near.deviations) == len(start[0]):
        start = near.deviations, max(near.noise, 2 * _LEAST_NOISE)
    trial = Trial(transform, seasons, flat, sizes, scales.centre, spread, shape, *start)
    if constant:
        return trial
    z, errors, inputs = jax.tree.map(lambda column: column[rows], _standardised(sample, trial))
    state_dim = 5 + 2 * sum(len(season.harmonics) for season in seasons)
    with silenced():
        result = fit(
            GaussianProcess(recipe_of(sample, trial), trial.noise),
            sample.t[rows],
            z,
            errors,
            inputs=inputs,
            priors=recipe.PRIORS,
            bounds={"noise_variance": (_LEAST_NOISE, None)},
            progress=shows_bar(len(z) * state_dim**2 > _LONG_WORK),
        )
    slopes = log_slope(transform, sample.y[rows][sample.seen[rows]])
    return trial._replace(
        deviations=np.asarray(result.model.kernel.deviations, np.float64),
        noise=np.asarray(result.model.noise_variance).item(),
        score=np.sum(slopes - math.log(spread)) - np.nanmin(np.asarray(result.history)),
        converged=bool(np.asarray(result.converged)),
        task=task,
    )


def recipe_of(sample: Sample, trial: Trial) -> recipe.Recipe:
    """The kernel that a trial's fit starts from."""

    def repeated(season: Season) -> np.ndarray:
        """A short series repeats an unusual season's harmonics, so that one program fits all."""
        count = _USUAL_HARMONICS * (season.trials > 1 and len(sample.y) <= _SHORT_SERIES)
        return np.resize(np.array(season.harmonics, float), max(len(season.harmonics), count))

    parts = {
        "deviations": trial.deviations,
        "shape": trial.shape._replace(harmonics=tuple(map(repeated, trial.seasons))),
        "columns": tuple(sample.numbers),
        "labels": sample.vocabularies,
        "name": None,
        "_harmonics": (),
        "_orders_of_six": False,
    }
    # Its constructor would build the kernel, to check what is right by construction.
    kernel = object.__new__(recipe.Recipe)
    for name, part in parts.items():
        object.__setattr__(kernel, name, part)
    return jax.tree.map(lambda x: np.asarray(x, float), kernel)


def _standardised(sample: Sample, trial: Trial) -> tuple[np.ndarray, np.ndarray | None, Any]:
    """The values and errors that the trial models, and the inputs."""
    errors = errors_of(sample.y, sample.yerr, trial.transform)
    z = (sample.values(trial.transform, trial.sizes) - trial.centre) / trial.spread
    return z, None if errors is None else errors / trial.spread, sample.numbers | sample.labels


def posterior_of(sample: Sample, trial: Trial, z: np.ndarray | None = None) -> Posterior:
    """With the structure of the final model, so that one compiled program serves both."""
    own, errors, inputs = _standardised(sample, trial)
    columns = tuple(sample.numbers)
    kernel = recipe.kernel_of(
        trial.deviations, trial.shape, columns, sample.vocabularies, sample.step, 1.0
    )
    model = GaussianProcess(kernel, trial.noise, 0.0, time_unit=sample.unit)
    return model.condition(sample.times, own if z is None else z, errors, inputs=inputs)


def weights_of(sample: Sample, trial: Trial, values: np.ndarray | None = None) -> Weights:
    """For some values at the rows that were seen; by default, for the trial's own."""
    z = _standardised(sample, trial)[0]
    if values is not None:
        z[sample.seen] = values
    return Weights.of(posterior_of(sample, trial, z), z, sample.seen)


def predictions_of(sample: Sample, trial: Trial, whole: Sample) -> list[np.ndarray]:
    """At the rows of `whole`, of which `sample` lacks some: the value, its mean and its std.

    A value that the transform cannot take is far below any other.
    """
    z, errors, _ = _standardised(whole, trial)
    found = posterior_of(sample, trial).leave_one_out()
    variance = np.asarray(found.variance) + (0 if errors is None else errors**2 * ~sample.seen)
    z = np.nan_to_num(z, nan=-_FAR, neginf=-_FAR)
    return [x[whole.seen] for x in (z, np.asarray(found.mean), np.sqrt(variance))]

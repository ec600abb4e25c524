"""`autofit`'s model of counts: the same kernel for the log rate, with a negative binomial."""

import math
from collections.abc import Callable

import numpy as np

from ..likelihoods import NegativeBinomial
from ..models.exact import GaussianProcess
from ..models.latent import LatentGaussianProcess
from ..models.posterior import Posterior
from ..rowvalues import Column
from ..series import Table, first_row
from ..training.fitting import fit
from ..warning import silenced
from . import recipe
from .sample import Sample
from .transforms import PowerTransform
from .trials import Trial, recipe_of

TRANSFORM = PowerTransform(power=0.0, shift=0.5, lowest=0.0)
"""On this scale the seasons, outliers and shifts are found, and the components add up."""
_LOG_DISPERSION = (-3.0, 2.0)
"""The mean and the standard deviation of its prior."""
_LEAST_SPREAD = 0.1
"""Of the log rate, where the counts' own noise seems to explain all."""
_LONG_SERIES = 1000
"""Rows from which the fit takes long enough to show a bar."""


def check_counts(table: Table) -> None:
    y = np.asarray(table.y)
    if table.yerr is not None:
        raise ValueError('likelihood="counts" takes no yerr, since counts have their own noise.')
    wrong = (y < 0) | (y % 1 > 0)
    if wrong.any():
        raise ValueError(
            f'likelihood="counts" needs whole numbers that are not negative, but row '
            f"{first_row(wrong)} of y is {y[first_row(wrong)]}. Mend it, or leave likelihood out."
        )


def refitted(
    sample: Sample, trial: Trial, shows_bar: Callable[[bool], bool]
) -> tuple[Trial, NegativeBinomial]:
    """The trial with the parameters of a fit to the counts themselves, and their likelihood."""
    rows = sample.fitted_rows
    y = sample.y[rows]
    shifts = (sample.values(TRANSFORM, trial.sizes) - TRANSFORM.forward(sample.y))[rows]
    centre = math.log((np.nansum(y) + 0.5) / np.nansum(np.exp(-shifts)))
    # What the counts' own noise adds to the spread of the logarithms is not the rate's.
    rate = math.exp(centre)
    noise = max(rate / (rate + 0.5) ** 2, trial.noise * trial.spread**2)
    whole = np.nanvar(sample.values(TRANSFORM, trial.sizes)) if trial.seasons else trial.spread**2
    spread = math.sqrt(max(whole - noise, _LEAST_SPREAD**2))
    # With any other term, the log rate's mean lies below that centre, where a flat trend cannot go.
    flat = trial.flat and not (trial.seasons or sample.shifts or sample.numbers or sample.labels)
    priors = recipe.priors(len(trial.seasons), float(trial.shape.span), flat=flat)
    trial = trial._replace(shape=trial.shape._replace(priors=priors))
    trial = trial._replace(centre=centre, spread=spread, deviations=0 * trial.deviations)
    start = trial._replace(shape=recipe.rescaled(trial.shape, spread**2))
    inputs = {name: x[rows] for name, x in (sample.numbers | sample.labels).items()}
    mean = "_" * (1 + max(map(len, inputs), default=0))
    likelihood = NegativeBinomial(math.exp(_LOG_DISPERSION[0]))
    with silenced():
        result = fit(
            LatentGaussianProcess(recipe_of(sample, start), likelihood, Column(mean)),
            sample.t[rows],
            y,
            inputs=inputs | {mean: centre - np.nan_to_num(shifts)},
            priors={
                "*.deviations": recipe.StandardNormal(),
                "likelihood.dispersion": recipe.NormalLogarithm(*_LOG_DISPERSION),
            },
            progress=shows_bar(len(y) > _LONG_SERIES),
        )
    deviations = np.asarray(result.model.kernel.deviations, np.float64)
    trial = trial._replace(deviations=deviations, converged=bool(result.converged))
    return trial, result.model.likelihood


def linearised(
    model: LatentGaussianProcess, posterior: Posterior, y: np.ndarray
) -> tuple[GaussianProcess, np.ndarray, np.ndarray]:
    """The Gaussian model, values and errors that stand in for the counts near the posterior."""
    process = np.asarray(posterior.predict().mean, float)
    rate = np.exp(process)
    options = {"time_unit": model.time_unit, "lag": model.lag}
    gaussian = GaussianProcess(model.kernel, model.likelihood.dispersion, model.mean, **options)
    return gaussian, process + y / rate - 1, rate**-0.5

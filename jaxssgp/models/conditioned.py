"""A model given its data, and what it says of the data's own rows."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .. import tracers
from .._xla.options import LIGHTLY_OPTIMISED
from ..compiling import compiled
from ..kalman.smoothing import Marginals
from ..kalman.steps import Scalar
from ..kernels.reading import is_proper
from ..rowvalues import rows_of
from ..series import Table
from ..solvers.dispatch import Plan
from .base import Model
from .evaluation import mean_at
from .results import Prediction
from .slots import with_enough_slots
from .stages import both_stages
from .structure import uses_of
from .timeline import Timeline, finite_or_zero


class Conditioned(NamedTuple):
    """All that is kept of the data: a few numbers a row. Other questions filter them again."""

    log_likelihood: Scalar
    converged: Bool[Array, ""]
    valid: Bool[Array, ""]
    """Whether the model and the rows were, as far as that is known without the filter."""
    table: Table
    timeline: Timeline
    known: Bool[Array, " n"]
    marginals: Marginals
    """Its y and noise are what the filter saw: for a latent model, the sites."""

    def checked(self, tree: PyTree) -> PyTree:
        """NaN unless the data were valid."""
        return tracers.nan_unless(tree, ~jnp.isnan(self.log_likelihood))


def uses_given(model: Model, given: Conditioned, *_: object) -> PyTree:
    return uses_of(model, given.table)


@both_stages(uses_of)
@with_enough_slots
def condition(model: Model, table: Table, *, plan: Plan) -> Conditioned:
    evaluated, (value, marginals, converged) = model._observation_model().smooth(table, plan)
    if model.duration is not None:
        # Its size goes with the slots, and no forecast starts from it.
        marginals = marginals._replace(last=None)
    kept = evaluated.table, evaluated.timeline, evaluated.known, marginals
    return Conditioned(
        tracers.nan_unless(value, evaluated.valid), converged, evaluated.valid, *kept
    )


@compiled(uses_given, LIGHTLY_OPTIMISED)
def at_rows(
    model: Model, given: Conditioned, noise: Bool[Array, ""], *, left_out: bool
) -> Prediction:
    """The process at each row, or with `noise` its y: given all the rows, or all the others."""
    table, known = given.table, given.known
    rows, _ = rows_of(table)
    mean, variance = given.marginals.left_out() if left_out else given.marginals.smoothed()
    if left_out and table.yerr is not None:
        variance += finite_or_zero(table.yerr, table.yerr.dtype) ** 2
    mean += mean_at(model, rows, known, mean.dtype)
    own_noise = model._observation_model().noise_at(rows, known & noise, mean.dtype)
    variance += jnp.where(noise, own_noise, 0)
    prediction = Prediction(jnp.where(known, mean, jnp.nan), jnp.where(known, variance, jnp.nan))
    return given.checked(table.restore(prediction))


@compiled(uses_given)
def sites_at_rows(model: Model, given: Conditioned) -> tuple[Array, Array]:
    """Each row's Gaussian observation of the process, and its precision; 0 if it is missing."""
    marginals = given.marginals
    mean = mean_at(model, rows_of(given.table)[0], given.known, marginals.y.dtype)
    sites = marginals.y + mean, 1 / jnp.where(marginals.seen, marginals.noise, 1)
    first, second = (jnp.where(marginals.seen, x, 0) for x in sites)
    return given.table.restore((first, second))


@compiled(uses_given)
def kl_divergence(model: Model, given: Conditioned) -> Scalar:
    """(log|I + K/R| + αᵀKα − Σ variance/R)/2, for the noise variances R and α = (K + R)⁻¹y."""
    # A program that asks only this then drops the two filters.
    marginals = given.marginals._replace(mended=None)
    seen = marginals.seen
    exact = seen & (marginals.noise == 0)
    noise = jnp.where(seen & ~exact, marginals.noise, 1)
    mean, variance = marginals.smoothed()
    alpha = marginals.weights()
    misfit = jnp.sum(alpha * mean)
    if model._observation_model().has_own_start:
        # The prior's mean is not 0, so αᵀKα is found as the filter's misfit less αᵀRα.
        error = marginals.observation.y - marginals.mean
        misfit = marginals.squares + jnp.sum(error**2 * marginals.precision - noise * alpha**2)
    total = marginals.log_determinant_over_noise() + misfit
    total = 0.5 * (total - jnp.where(seen, variance / noise, 0).sum())
    total = jnp.where((exact & (marginals.variance > 0)).any(), jnp.inf, total)
    return given.checked(tracers.nan_unless(total, is_proper(model.kernel)))

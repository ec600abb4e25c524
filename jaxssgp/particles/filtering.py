"""The particle filter's moments, and its estimate of the evidence."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import fields, limits, precision, tracers
from ..compiling import compiled
from ..likelihoods.observations import Observed
from ..likelihoods.rowwise import Rowwise
from ..models.latent import LatentGaussianProcess
from ..models.structure import uses_of
from ..printing import as_call
from ..series import Table, padding
from ..solvers.dispatch import Plan
from ..warning import warn
from .proposal import filter_setup, read_series
from .sweep import GUIDED_THRESHOLD, Cloud, effective_size, sweep

_COLLAPSED_SIZE = 1.05
_PARTICLES_TO_JUDGE_COLLAPSE = 10


class ParticleFiltered(eqx.Module):
    """What `particles.filter` returns, with rows in the order given.

    Attributes:
        mean: of the process, given the rows up to each; shape (n,).
        variance: of the process, given the same rows; shape (n,).
        expected: the mean of y under that belief, shape (n,); None for a likelihood of your own
            that has no `moments`.
        ess: the effective sample size, shape (n,). Near 1, the filter has collapsed.
        log_likelihood: the log of an unbiased estimate of the evidence, a scalar.
    """

    mean: Float[Array, " n"]
    variance: Float[Array, " n"]
    expected: Float[Array, " n"] | None
    ess: Float[Array, " n"]
    log_likelihood: Float[Array, ""]

    def __repr__(self) -> str:
        return as_call(self)


@precision.follows("y")
def filter(
    key: PRNGKeyArray,
    model: LatentGaussianProcess,
    t: Any,
    y: Any,
    *,
    inputs: Any = None,
    num_particles: int = 200,
    resample_below: float = 1.0,
) -> ParticleFiltered:
    """Run a particle filter that proposes from the prior. It warns if it collapses.

    Args:
        key: a JAX random key.
        model: the latent Gaussian process.
        t: the times, shape (n,).
        y: the values, shape (n,); NaN where missing.
        inputs: the columns that the model reads, by name, each of shape (n,).
        num_particles: how many particles the filter has.
        resample_below: it resamples when the effective sample size is below this share of the
            particles; a scalar from 0 to 1.

    Returns:
        The filtered moments, each of shape (n,), and an estimate of the log likelihood.

    Examples:
        >>> model = ssgp.LatentGaussianProcess(kernels.Matern12(1.0), ssgp.likelihoods.Poisson())
        >>> counts = np.array([1.0, 0.0, 2.0, 1.0])
        >>> ssgp.particles.filter(jax.random.key(0), model, np.arange(4.0), counts).mean.shape
        (4,)
    """
    fields.check_count("num_particles", num_particles, 1)
    limits.check_particles(num_particles)
    if not tracers.is_traced(resample_below) and not 0 <= resample_below <= 1:
        raise ValueError(f"resample_below must be between 0 and 1, got {resample_below}.")
    data, plan = read_series(model, t, y, inputs)
    result = _filter(data.model, data.table, plan, key, resample_below, count=num_particles)
    result = padding.trimmed(result, data.length)
    _warn_of_collapse(result.ess, num_particles)
    return result


@precision.follows("y")
def log_likelihood(
    key: PRNGKeyArray,
    model: LatentGaussianProcess,
    t: Any,
    y: Any,
    *,
    inputs: Any = None,
    num_particles: int = 200,
    guided: bool = True,
) -> Float[Array, ""]:
    """Estimate the log likelihood with a particle filter.

    Args:
        key: a JAX random key.
        model: the latent Gaussian process.
        t: the times, shape (n,).
        y: the values, shape (n,); NaN where missing.
        inputs: the columns that the model reads, by name, each of shape (n,).
        num_particles: how many particles the filter has.
        guided: whether to propose from the Laplace approximation, with exact weights, rather
            than the prior.

    Returns:
        The log of an unbiased estimate of the evidence, a scalar.
    """
    fields.check_count("num_particles", num_particles, 1)
    limits.check_particles(num_particles)
    data, plan = read_series(model, t, y, inputs)
    value, ess = _log_likelihood(
        data.model, data.table, plan, key, count=num_particles, guided=bool(guided)
    )
    _warn_of_collapse(padding.trimmed(ess, data.length), num_particles)
    return value


def _warn_of_collapse(ess: Array, count: int) -> None:
    if tracers.is_traced(ess) or count < _PARTICLES_TO_JUDGE_COLLAPSE:
        return
    if not (np.asarray(ess) < _COLLAPSED_SIZE).any():
        return
    warn(
        f"The particle filter collapsed: at row {np.nanargmin(ess)} one particle has nearly all "
        "the weight, so its results are unreliable. Use more particles, a guided method, or "
        "model.condition."
    )


@compiled(uses_of)
def _filter(
    model: LatentGaussianProcess,
    table: Table,
    plan: Plan,
    key: PRNGKeyArray,
    threshold: float,
    *,
    count: int,
) -> ParticleFiltered:
    def summary(cloud: Cloud) -> Any:
        def average(values: Array) -> Array:
            return jnp.sum(jnp.where(cloud.weights > 0, cloud.weights * values, 0))

        mean = average(cloud.process)
        expected = None
        if hasattr(cloud.likelihood, "moments"):
            expected = average(jax.vmap(cloud.likelihood.moments)(cloud.process)[0])
        return mean, average((cloud.process - mean) ** 2), expected, effective_size(cloud.weights)

    setup = filter_setup(model, table, plan, guided=False)
    # A missing row's expected value is for its own exposure, not a stand-in's.
    own = fields.cast(Rowwise.of(model.likelihood, setup.table), table.y.dtype)
    observed = Observed(own, setup.observed.y, setup.observed.seen)
    value, _, summaries = sweep(key, setup._replace(observed=observed), count, threshold, summary)
    summaries = jax.tree.map(lambda x: jnp.where(setup.known, x, jnp.nan), summaries)
    mean, variance, expected, ess = setup.table.restore(summaries)
    return tracers.nan_unless(ParticleFiltered(mean, variance, expected, ess, value), setup.valid)


@compiled(uses_of)
def _log_likelihood(
    model: LatentGaussianProcess,
    table: Table,
    plan: Plan,
    key: PRNGKeyArray,
    *,
    count: int,
    guided: bool,
) -> tuple[Array, Array]:
    setup = filter_setup(model, table, plan, guided=guided)
    threshold = GUIDED_THRESHOLD if guided else 1.0
    value, _, ess = sweep(key, setup, count, threshold, lambda cloud: effective_size(cloud.weights))
    return tracers.nan_unless(value, setup.valid), setup.table.restore(ess)

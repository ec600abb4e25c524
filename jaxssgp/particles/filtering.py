"""The particle filter's moments, and its estimate of the evidence."""

import functools
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import fields
from ..likelihoods.rowwise import Rowwise
from ..models.latent import LatentGaussianProcess
from ..series import Series
from .plan import make_plan, read_series
from .sweep import GUIDED_THRESHOLD, Cloud, effective_size, sweep


class ParticleFiltered(eqx.Module):
    """What `particles.filter` returns, with rows in the order given.

    Attributes:
        mean, variance: of the process, given the rows up to each; shape (n,).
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


def filter(
    key: PRNGKeyArray,
    model: LatentGaussianProcess,
    t: Any,
    y: Any,
    *,
    num_particles: int = 200,
    resample_below: float = 1.0,
) -> ParticleFiltered:
    """Filter `t` and `y`, of shape (n,), proposing from the prior. It warns if it collapses.

    It resamples whenever the effective sample size is below `resample_below` of the particles.
    """
    fields.check_count("num_particles", num_particles, 1)
    if not fields.is_traced(resample_below) and not 0 <= resample_below <= 1:
        raise ValueError(f"resample_below must be between 0 and 1, got {resample_below}.")
    result = _filter(key, model, read_series(model, t, y), num_particles, resample_below)
    _warn_of_collapse(result.ess, num_particles)
    return result


def log_likelihood(
    key: PRNGKeyArray,
    model: LatentGaussianProcess,
    t: Any,
    y: Any,
    *,
    num_particles: int = 200,
    guided: bool = True,
) -> Float[Array, ""]:
    """The log of an unbiased estimate of the evidence for `t` and `y`, of shape (n,); a scalar.

    `guided` proposes from the Laplace approximation, with exact weights, rather than the prior.
    """
    fields.check_count("num_particles", num_particles, 1)
    value, ess = _log_likelihood(key, model, read_series(model, t, y), num_particles, bool(guided))
    _warn_of_collapse(ess, num_particles)
    return value


def _warn_of_collapse(ess: Array, count: int) -> None:
    if fields.is_traced(ess) or count < 10 or not (np.asarray(ess) < 1.05).any():
        return
    warnings.warn(
        f"The particle filter collapsed: at row {np.nanargmin(ess)} one particle has nearly all "
        "the weight, so its results are unreliable. Use more particles, a guided method, or "
        "model.condition.",
        stacklevel=3,
    )


@functools.partial(jax.jit, static_argnames="count")
def _filter(
    key: PRNGKeyArray, model: LatentGaussianProcess, series: Series, count: int, threshold: float
) -> ParticleFiltered:
    def summary(cloud: Cloud) -> Any:
        def average(values: Array) -> Array:
            return jnp.sum(jnp.where(cloud.weights > 0, cloud.weights * values, 0))

        mean, expected = average(cloud.process), None
        if hasattr(cloud.likelihood, "moments"):
            expected = average(jax.vmap(cloud.likelihood.moments)(cloud.process)[0])
        return mean, average((cloud.process - mean) ** 2), expected, effective_size(cloud.weights)

    plan = make_plan(model, series, guided=False)
    frame = plan.frame
    # A missing row's expected value is for its own exposure, not a stand-in's.
    own = Rowwise.of(model.likelihood, 0 if series.is_empty else len(series), frame.dt.dtype)
    observed = type(plan.observed)(
        own.rearranged(frame.series.sort_like), plan.observed.y, plan.observed.seen
    )
    value, _, each = sweep(key, plan._replace(observed=observed), count, threshold, summary)
    each = jax.tree.map(lambda x: jnp.where(frame.timeline.timed, x, jnp.nan), each)
    return fields.poisoned(
        ParticleFiltered(*frame.series.restore(each), log_likelihood=value), frame.valid
    )


@functools.partial(jax.jit, static_argnames=("count", "guided"))
def _log_likelihood(
    key: PRNGKeyArray, model: LatentGaussianProcess, series: Series, count: int, guided: bool
) -> tuple[Array, Array]:
    plan, threshold = make_plan(model, series, guided=guided), GUIDED_THRESHOLD if guided else 1.0
    value, _, ess = sweep(key, plan, count, threshold, lambda cloud: effective_size(cloud.weights))
    return fields.poisoned(value, plan.frame.valid), plan.frame.series.restore(ess)

"""One step of the filter, as a function of the model, for a learner to differentiate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, DTypeLike, PyTree

from .. import tracers
from .._linalg.products import full_precision
from .._linalg.trees import at, choose
from .._xla.hints import computed_once
from ..dynamics.dynamics import Dynamics
from ..kalman.series import exact_threshold, observations
from ..kalman.steps import Belief, Scalar, log_densities, predict, update
from ..kernels import reading as kernels
from ..models.evaluation import mean_at, observations_at
from ..models.exact import GaussianProcess
from ..rowvalues import Row
from ..series import Inputs, Times


class StreamRow(NamedTuple):
    """One row of a stream."""

    time: Times
    dt: Scalar
    y: Scalar
    extra_noise: Scalar
    inputs: Inputs
    first: Bool[Array, ""]
    """Whether no row came before, so that the state is the model's prior."""


class StepResult(NamedTuple):
    state: Belief
    mean: Scalar
    variance: Scalar
    log_density: Scalar


def dynamics_of(model: GaussianProcess, dtype: DTypeLike) -> Dynamics:
    return kernels.dynamics_of(model.kernel, dtype)


def first_belief(model: GaussianProcess, dynamics: Dynamics) -> Belief:
    """Before any row. Its mean has one column."""
    own = model._observation_model().initial(dynamics.dtype)
    if own is None:
        covariance = tracers.nan_unless(dynamics.initial(), kernels.is_proper(model.kernel))
        return Belief(jnp.zeros((dynamics.dim, 1), dynamics.dtype), covariance)
    mean, covariance = dynamics.from_textbook(*own)
    return Belief(mean[:, None], covariance)


def all_finite(tree: PyTree) -> Bool[Array, ""]:
    return jnp.isfinite(jnp.concatenate([leaf.reshape(-1) for leaf in jax.tree.leaves(tree)])).all()


def observe(
    model: GaussianProcess,
    dynamics: Dynamics,
    state: Belief,
    point: StreamRow,
    *,
    noise: bool = True,
) -> StepResult:
    """Predict and update. The moments are those of y, or without `noise` of the process."""
    dtype = point.dt.dtype
    observation_model = model._observation_model()
    missing = jnp.isnan(point.y)
    rows = at(Row(point.time, point.inputs), None)
    wanted = jnp.ones(1, bool)
    mean = mean_at(model, rows, wanted, dtype).reshape(())
    model_noise = observation_model.noise_at(rows, wanted, dtype) if noise else 0 * point.dt
    model_noise = jnp.reshape(model_noise, ())
    H, known = at(observations_at(model, dtype, rows, wanted), 0)
    if H is not None:
        allowed = known & (missing | kernels.at_sites(model.kernel, point.inputs))
        mean = jnp.where(allowed, mean, jnp.nan)
    total_noise = jnp.nan_to_num(model_noise) + point.extra_noise
    state, predicted, variance, density = _filtered(
        model, dynamics, state, point._replace(y=point.y - mean, extra_noise=total_noise), H
    )
    variance = jnp.maximum(variance, 0) + model_noise + point.extra_noise
    # A NaN mean would otherwise pass for a missing value.
    density += jnp.where(missing, 0, 0 * (mean + model_noise))
    return StepResult(state, mean + predicted, variance + 0 * mean, density)


@full_precision()
def _filtered(
    model: GaussianProcess, dynamics: Dynamics, state: Belief, point: StreamRow, H: Array | None
) -> StepResult:
    """For a point whose y is less the mean, and whose `extra_noise` is all its noise."""
    h = dynamics.observation() if H is None else H @ dynamics.basis()[0]
    A, Q = computed_once(dynamics.step(point.dt))
    first = first_belief(model, dynamics)
    stationary = dynamics.stationary and model.initial_state is None
    typical = first if stationary else predict(first, A, Q)
    known_below = exact_threshold(h, point.dt, typical.covariance, Q, jnp.asarray(stationary))
    observation = observations(point.y, point.extra_noise, known_below)
    before = choose(point.first, first, state)
    before, observation = computed_once((before, observation), derivative_too=False)
    state, (mean, variance, *_) = update(predict(before, A, Q), h, observation)
    return StepResult(state, mean[0], variance, log_densities(observation, mean[0], variance))

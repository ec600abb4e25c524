"""One step of the filter, as a function of the model, for a learner to differentiate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, DTypeLike, PyTree

from .._linalg.trees import at, choose
from .._xla.hints import computed_once
from ..kernels import reading as kernels
from ..models.evaluation import mean_at, observations_at
from ..models.exact import GaussianProcess
from ..rowvalues import Row
from ..series import Inputs, Times
from ..solvers.filtering import Step, filter_row, log_densities
from ..solvers.system import Rows, System
from ..statespace.dynamics import Dynamics
from ..statespace.steps import Belief, Scalar

_DENSE_SIZES = range(9, 100)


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
    """One step at a time, a state of middling size is quicker to run and to compile if dense."""
    dynamics = kernels.dynamics_of(model.kernel, dtype)
    return dynamics.in_one_tile() if dynamics.dim in _DENSE_SIZES else dynamics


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
    H, known = at(observations_at(model, dynamics, rows, wanted), 0)
    if H is not None:
        allowed = known & (missing | kernels.at_sites(model.kernel, point.inputs))
        mean = jnp.where(allowed, mean, jnp.nan)
    row = Rows(point.dt, point.y - mean, point.extra_noise, H)
    initial = observation_model.initial(dynamics)
    system, row = System.of(dynamics, initial, jnp.nan_to_num(model_noise), row)
    before = computed_once(choose(point.first, system.initial, state), derivative_too=False)
    observation = computed_once(system.observations(row), derivative_too=False)
    step = Step(*computed_once(dynamics.transition(point.dt)), H, observation, moves=None)
    *_, state, innovation = filter_row(dynamics, before, step, refine=True)
    variance = jnp.maximum(innovation.variance, 0) + model_noise + point.extra_noise
    density = log_densities(observation, innovation.mean, innovation.variance)
    # A NaN mean would otherwise pass for a missing value.
    density += jnp.where(missing, 0, 0 * (mean + model_noise))
    return StepResult(state, mean + innovation.mean, variance + 0 * mean, density)

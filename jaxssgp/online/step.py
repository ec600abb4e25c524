"""One step of the filter, as a function of the model, for a learner to differentiate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .. import means
from ..models.exact import GaussianProcess
from ..series import Times
from ..solvers.passes import log_densities
from ..solvers.system import Rows, System
from ..statespace import steps
from ..statespace.dynamics import Dynamics
from ..statespace.special import settled
from ..statespace.steps import Gaussian

Scalar = Float[Array, ""]
_DENSE_SIZES = range(9, 100)


class Point(NamedTuple):
    """One row of a stream."""

    time: Times
    dt: Scalar
    y: Scalar
    extra_noise: Scalar
    first: Bool[Array, ""]
    """Whether no row came before, so that the state is the model's prior."""


class Outcome(NamedTuple):
    state: Gaussian
    mean: Scalar
    variance: Scalar
    """Of y, noise included."""
    log_density: Scalar


def dynamics_of(model: GaussianProcess, dtype: Any) -> Dynamics:
    """One step at a time, a state of middling size is quicker to run and to compile if dense."""
    dynamics = model._dynamics(dtype)
    return dynamics.in_one_tile() if dynamics.dim in _DENSE_SIZES else dynamics


def choose(flag: Any, a: Any, b: Any) -> Any:
    """A leaf that the two share stays itself, which spares a compiled call from copying it out."""
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(flag, x, y), a, b)


def all_finite(tree: Any) -> Bool[Array, ""]:
    return jnp.isfinite(jnp.concatenate([leaf.reshape(-1) for leaf in jax.tree.leaves(tree)])).all()


def observe(model: GaussianProcess, dynamics: Dynamics, state: Gaussian, point: Point) -> Outcome:
    dtype = point.dt.dtype
    mean = means.evaluate(model.mean, point.time[None], dtype).reshape(())
    row = Rows(point.dt, point.y - mean, point.extra_noise)
    system = System.of(dynamics, model._initial(dynamics), model.noise_variance, row)
    before = choose(point.first, system.initial, state)
    # Each entry of the result would repeat this, and a call of over 1,000 operations is handed
    # to another thread, which costs more than the whole update.
    ahead = settled(steps.predict(before, *dynamics.transition(point.dt)))
    observation = system.observations(row)
    state, innovation = steps.update(ahead, dynamics.observation(), observation, refine=True)
    variance = jnp.maximum(innovation.variance, 0) + model.noise_variance + point.extra_noise
    density = log_densities(observation, innovation.mean, innovation.variance)
    # A NaN mean would otherwise pass for a missing value.
    return Outcome(state, mean + innovation.mean, variance, density + 0 * mean)

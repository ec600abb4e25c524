"""Whole paths of the process: random draws, and the covariance between times."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..statespace.special import semidefinite_root
from ..statespace.steps import Gaussian
from ..statespace.tiles import Vector, matmul
from . import passes
from .base import Solver
from .smoother import Belief, Smoother
from .system import Rows, System, at


def prior_sampler(solver: Solver, system: System, dt: Float[Array, " n"]) -> Any:
    """A function from a key to one draw of the process less its prior mean, after each step."""
    dynamics, (_, P0) = system.dynamics, system.initial.dense()
    size, cut = dynamics.dim, dynamics.cut
    roots, first_root = solver._map(dynamics.noise_root, dt, size**2), semidefinite_root(P0)
    blank = Rows(dt, jnp.full_like(dt, jnp.nan))

    def draw(key: PRNGKeyArray) -> Float[Array, " n"]:
        normal = jax.random.normal(key, (len(dt) + 1, size), dt.dtype)
        drift = jax.vmap(lambda root, x: root.apply(Vector.split(x, cut)))(roots, normal[1:])
        start = Gaussian.split(matmul(first_root, normal[0]), P0, cut)
        return solver._forward(
            passes.forecast, system.starting(start), blank._replace(drift=drift)
        )[1]

    return draw


def joint_covariance(
    solver: Solver, smoother: Smoother, chosen: Int[Array, " m"]
) -> Float[Array, "m m"]:
    """The smoothed covariance of the process between some rows, which are given in order.

    For s before t it is H·G(t)·Φ(s → t)·P(s)·Hᵀ, where P is the filtered covariance, Φ the
    product of the filter's closed-loop transitions, and G the smoother's correction.
    """
    system, index = smoother.system, jnp.arange(len(smoother.floors))
    H = system.dynamics.dense_observation()

    def multiply(earlier: Any, later: Any) -> Any:
        product = jnp.where(later[0][:, None, None], later[1], matmul(later[1], earlier[1]))
        return earlier[0] | later[0], product

    def ends(row: Array) -> tuple[Array, Array]:
        belief = Belief(*at((smoother.filtered, smoother.messages), row), softness=system.softness)
        return matmul(belief.filtered.covariance.dense(), H), matmul(H, belief.correction()[1])

    def column(carried: Array, inputs: Any) -> tuple[Array, Array]:
        j, transition, cross, reader = inputs
        carried = matmul(carried, transition.T).at[j].set(cross)
        return carried, matmul(carried, reader)

    restarts = jnp.zeros(len(index), bool).at[chosen + 1].set(True, mode="drop")
    loops = smoother.map(solver, smoother.closed_loop, index)
    transitions = lax.associative_scan(multiply, (restarts, loops))[1][chosen]
    crosses, readers = smoother.map(solver, ends, chosen)
    inputs = jnp.arange(len(chosen)), transitions, crosses, readers
    _, lower = lax.scan(column, jnp.zeros_like(crosses), inputs)
    diagonal = jnp.eye(len(chosen), dtype=bool)
    return jnp.where(diagonal, jnp.maximum(lower, 0), lower + lower.T)

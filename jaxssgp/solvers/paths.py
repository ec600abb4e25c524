"""Whole paths of the process: smoothed states, and the covariance between rows."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._linalg.tiles import matmul
from .._xla.associative import associative_scan
from ..statespace import two_filter
from ..statespace.steps import Message
from . import smoothing
from .base import Solver
from .filtering import FilteredRow, Step
from .system import Rows, System


def read_each_row(solver: Solver, system: System, rows: Rows, read: smoothing.Reader) -> PyTree:
    """By the two-filter form throughout."""
    system, rows = smoothing.for_solves(system.refining(), rows)
    visit = smoothing.two_filters(read)
    return solver.backward(visit, system, rows, system.reference_scale).outputs


def _links(
    system: System, step: Step, filtered: FilteredRow, later: Message
) -> tuple[Array, Array, Array]:
    """PHᵀ; the row that smooths a covariance with the past; and (I − kH)A, which carries one."""
    dynamics = system.dynamics
    H = step.observed_by(dynamics).filled(dynamics.zeros()).dense()
    A = dynamics.written_out(step.A)
    identity = jnp.eye(len(H), dtype=H.dtype)
    _, correction = two_filter.correct_columns(
        filtered.after, later, system.reference_scale, identity
    )
    closed_loop = A - filtered.innovation.gain.dense()[:, None] * matmul(H, A)[None, :]
    return matmul(filtered.after.covariance.dense(), H), matmul(H, correction), closed_loop


def joint_covariance(
    solver: Solver, system: System, rows: Rows, chosen: Int[Array, " m"]
) -> Float[Array, "m m"]:
    """The smoothed covariance of Hx between some rows, which are given in order.

    For s before t it is H·G(t)·Φ(s → t)·P(s)·Hᵀ, where P is the filtered covariance, Φ the
    product of the filter's closed-loop transitions, and G the smoother's correction.
    """
    crosses, readers, loops = read_each_row(solver, system, rows, _links)

    def multiply(earlier: Array, later: Array) -> Array:
        # The extra first row says whether the product starts anew.
        product = jnp.concatenate([earlier[:1], matmul(later[1:], earlier[1:])])
        return jnp.where(later[0, 0] > 0, later, product)

    def column(carried: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        j, transition, cross, reader = inputs
        carried = matmul(carried, transition.T).at[j].set(cross)
        return carried, matmul(carried, reader)

    restarts = jnp.zeros_like(loops[:, :1]).at[chosen + 1].set(1, mode="drop")
    transitions = associative_scan(multiply, jnp.concatenate([restarts, loops], 1))[chosen, 1:]
    inputs = jnp.arange(len(chosen)), transitions, crosses[chosen], readers[chosen]
    _, lower = lax.scan(column, jnp.zeros_like(inputs[2]), inputs)
    diagonal = jnp.eye(len(chosen), dtype=bool)
    return jnp.where(diagonal, jnp.maximum(lower, 0), lower + lower.T)

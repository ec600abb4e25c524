"""The log marginal likelihood, with its gradient in closed form."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from ..statespace.steps import Scalar
from . import passes
from .base import Solver
from .system import Rows, System


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_likelihood(solver: Solver, system: System, rows: Rows) -> Scalar:
    return solver._forward(passes.score, system, rows)[0]


def _log_likelihood_jvp(solver: Solver, primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    """Linear in the tangents, so `grad`, `jvp` and `hessian` all work; `custom_vjp` blocks two."""
    (system, rows), (d_system, d_rows) = primals, tangents
    one = jnp.ones_like(system.noise)
    (r, N), (value, dynamics, noise), each = solver._backward(passes.adjoint, system, rows, one)
    covariance = r.outer(r, symmetric=True) - N
    # A tile above the diagonal stands for its mirror image too.
    tiles = [
        tile * (0.5 if i == j else 1.0)
        for i, row in enumerate(covariance.rows)
        for j, tile in enumerate(row)
        if tile is not None
    ]
    pairs = [(dynamics, d_system.dynamics), (noise, d_system.noise), ((r, tiles), d_system.initial)]
    row_pairs = [(each.dt, d_rows.dt), (-each.u, d_rows.y)]
    if rows.noise is not None:
        row_pairs.append((0.5 * (each.u * each.u - each.D), d_rows.noise))

    tangent = jnp.zeros_like(value)
    for gradients, changes in pairs:
        for gradient, change in zip(*map(jax.tree.leaves, (gradients, changes)), strict=True):
            if not isinstance(change, SymbolicZero):
                tangent += jnp.sum(gradient * change)
    for gradient, change in row_pairs:
        if not isinstance(change, SymbolicZero):
            # A missing row's tangent may be NaN, like its value.
            tangent += jnp.sum(
                gradient
                * (change if gradient is each.dt else jnp.where(jnp.isnan(rows.y), 0, change))
            )
    return value, tangent * jnp.where(jnp.isnan(value), jnp.nan, one)


log_likelihood.defjvp(_log_likelihood_jvp, symbolic_zeros=True)

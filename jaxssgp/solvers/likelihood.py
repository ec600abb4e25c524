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
    changes = {
        name: x for name, x in d_rows._asdict().items() if not isinstance(x, SymbolicZero | None)
    }
    adjoint = functools.partial(passes.adjoint, columns=tuple(changes))
    (r, N), (value, dynamics, noise), each = solver._backward(adjoint, system, rows, one)
    covariance = r.outer(r, symmetric=True) - N
    # A tile above the diagonal stands for its mirror image too.
    tiles = [
        tile * (0.5 if i == j else 1.0)
        for i, row in enumerate(covariance.rows)
        for j, tile in enumerate(row)
        if tile is not None
    ]

    def paired(gradients: Any, changes: Any, ignored: Any = False) -> list[Scalar]:
        pairs = zip(jax.tree.leaves(gradients), jax.tree.leaves(changes), strict=True)
        return [
            jnp.sum(gradient * jnp.where(ignored, 0, change))
            for gradient, change in pairs
            if not isinstance(change, SymbolicZero)
        ]

    terms = paired(
        (dynamics, noise, r, tiles), (d_system.dynamics, d_system.noise, d_system.initial)
    )
    for name, change in changes.items():
        # A missing row's tangent may be NaN, like its value.
        terms += paired(each[name], change, name != "dt" and jnp.isnan(rows.y))
    tangent = sum(terms, jnp.zeros_like(value))
    return value, tangent * jnp.where(jnp.isnan(value), jnp.nan, one)


log_likelihood.defjvp(_log_likelihood_jvp, symbolic_zeros=True)

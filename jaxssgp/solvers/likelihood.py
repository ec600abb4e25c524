"""The log marginal likelihood, with its gradient in closed form."""

import functools

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from .._linalg.trees import choose
from ..statespace.steps import Belief, Message, Scalar
from . import filtering
from .adjoint import adjoint
from .base import Solver
from .system import Rows, System


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def log_likelihood(solver: Solver, system: System, rows: Rows) -> Scalar:
    return solver.forward(filtering.score, system, rows).totals


def _in_initial(message: Message) -> Belief:
    """The gradient in the belief at the start: r in its mean, and (rrᵀ − N)/2 in its covariance."""
    r, N = message
    twice = r.outer(r, symmetric=True) - N
    # A tile above the diagonal stands for its mirror image too.
    return Belief(r, twice.build(len(N.rows), lambda i, j: twice[i, j] * (1 - (i == j) / 2), True))


def has_tangent(tangent: PyTree) -> bool:
    return any(not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangent))


def paired(gradients: PyTree, tangents: PyTree, ignored: Array | bool = False) -> list[Scalar]:
    """The terms of an inner product. An ignored row's tangent may be NaN, like its value."""
    pairs = zip(jax.tree.leaves(gradients), jax.tree.leaves(tangents), strict=True)
    return [
        jnp.sum(gradient * choose(ignored, jnp.zeros((), gradient.dtype), tangent))
        for gradient, tangent in pairs
        if has_tangent(tangent)
    ]


def _log_likelihood_jvp(
    solver: Solver, primals: tuple[System, Rows], tangents: tuple[System, Rows]
) -> tuple[Scalar, Scalar]:
    """Linear in the tangents, so `grad`, `jvp` and `hessian` all work; `custom_vjp` blocks two."""
    system, rows = primals
    d_system, d_rows = tangents
    columns = tuple(
        name for name in ("dt", "y", "noise", "H") if has_tangent(getattr(d_rows, name))
    )
    found = solver.backward(adjoint(columns), system, rows)
    value, in_dynamics, in_noise = found.totals
    terms = paired(
        (in_dynamics, in_noise, _in_initial(found.message)),
        (d_system.dynamics, d_system.noise, d_system.initial),
    )
    for name in columns:
        ignored = name != "dt" and jnp.isnan(rows.y)
        terms += paired(found.outputs[name], getattr(d_rows, name), ignored)
    tangent = sum(terms, jnp.zeros_like(value))
    return value, tangent * jnp.where(jnp.isnan(value), jnp.nan, jnp.ones_like(value))


log_likelihood.defjvp(_log_likelihood_jvp, symbolic_zeros=True)

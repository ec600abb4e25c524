"""The log marginal likelihood by the Kalman filter, with its gradient in closed form."""

import functools

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from ..statespace.steps import Belief, Message, Scalar
from .base import Solver
from .system import Rows, System, for_blocks, in_one_tile


def log_likelihood(solver: Solver, system: System, rows: Rows) -> Scalar:
    if solver.plan.block:
        system, rows = for_blocks(system, rows)
    elif solver.plan.parallel and not system.is_narrow:
        system, rows = in_one_tile(system, rows)
    return _log_likelihood(solver, system, rows)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_likelihood(solver: Solver, system: System, rows: Rows) -> Scalar:
    return solver.forward(solver.passes.score, system, rows).totals


def _in_initial(message: Message) -> Belief:
    """The gradient in the state at the start: r in its mean, and (rrᵀ − N)/2 in its covariance."""
    r, N = message
    twice = r.outer(r, symmetric=True) - N
    # A tile above the diagonal stands for its mirror image too.
    return Belief(r, twice.build(len(N.rows), lambda i, j: twice[i, j] * (1 - (i == j) / 2), True))


def _moves(tangent: PyTree) -> bool:
    return any(not isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangent))


def inner_product(gradients: PyTree, tangents: PyTree, like: Scalar) -> Scalar:
    pairs = zip(jax.tree.leaves(gradients), jax.tree.leaves(tangents), strict=True)
    terms = (jnp.sum(gradient * tangent) for gradient, tangent in pairs if _moves(tangent))
    return sum(terms, jnp.zeros_like(like))


@functools.partial(_log_likelihood.defjvp, symbolic_zeros=True)
def _(solver: Solver, primals: PyTree, tangents: PyTree) -> tuple[Scalar, Scalar]:
    system, rows = primals
    system_change, rows_change = tangents
    columns = tuple(x for x in ("dt", "y", "noise", "H") if _moves(getattr(rows_change, x)))
    found = solver.backward(solver.passes.adjoint(columns), system, rows)
    in_initial = _in_initial(found.message)
    pairs = [
        (found.totals.dynamics, system_change.dynamics),
        (found.totals.noise, system_change.noise),
        (in_initial, system_change.initial),
        *((found.outputs[name], getattr(rows_change, name)) for name in columns),
    ]
    if system.stationary_covariance is not None:
        # Each block takes it out of the state and puts it back, which cancels but at the start.
        pairs.append((-in_initial.covariance.dense(), system_change.stationary_covariance))
    gradients, changes = zip(*pairs, strict=True)
    return found.totals.value, inner_product(gradients, changes, found.totals.value)

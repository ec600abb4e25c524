"""The one place where a plan becomes a solver, and the one way to fall back."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from .._xla.batching import if_any
from .._xla.platform import Target, by_platform
from ..planning.plan import Plans
from ..planning.sizes import Sizes
from ..statespace.steps import Scalar
from .base import Solver
from .parallel import ParallelSolver
from .sequential import SequentialSolver

Result = TypeVar("Result")
Score = Callable[[Solver, PyTree], Scalar]


def dispatch(plans: Plans, function: Callable[..., Result], *operands: PyTree) -> Result:
    """function(solver, *operands), by the plan for the platform that the program is lowered for."""

    def on_target(target: Target, *operands: PyTree) -> Result:
        plan = plans.on(cpu=target.cpu)
        kind = ParallelSolver if plan.parallel else SequentialSolver
        return function(kind(plan, Sizes(target.cpu, target.batch)), *operands)

    return by_platform(on_target, *operands, mesh=plans.cpu.mesh)


def run_on_host(
    plans: Plans, run: Callable[[Plans], Result], score_of: Callable[[Result], Array]
) -> Result:
    """run(plans), and while its concrete score is NaN, the same for each fallback in turn."""
    result = run(plans)
    if not plans.checked_on_host:
        return result
    score = score_of(result)
    fallback = plans.fallback(cpu=is_on_cpu(score))
    if fallback is None or not np.isnan(np.asarray(score)):
        return result
    return run_on_host(fallback, run, score_of)


def is_on_cpu(array: Array) -> bool:
    return next(iter(array.devices())).platform == "cpu"


def _with_fallback(
    plans: Plans, run: Callable[..., Result], solver: Solver, problem: PyTree
) -> Result:
    """Where no host can look at the score, the program holds the row filter too."""
    result = run(solver, problem)
    if plans.checked_on_host or solver.plan.fallback is None:
        return result
    failed = jnp.isnan(jax.tree.leaves(result)[0])
    by_rows = functools.partial(run, solver.by_rows())
    return if_any(failed, lambda problem, _: by_rows(problem), lambda _, x: x, problem, result)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def dispatch_score(plans: Plans, score: Score, problem: PyTree) -> Scalar:
    """`dispatch` for a scalar, whose value and gradient then fall back together."""

    def value(solver: Solver, problem: PyTree) -> Scalar:
        solver = solver.by_rows() if solver.plan.value_by_rows else solver
        return _with_fallback(plans, score, solver, problem)

    return dispatch(plans, value, problem)


@functools.partial(dispatch_score.defjvp, symbolic_zeros=True)
def _(plans: Plans, score: Score, primals: PyTree, tangents: PyTree) -> tuple[Scalar, Scalar]:
    """Linear in the tangents, so `grad`, `jvp` and `hessian` all work; `custom_vjp` blocks two."""
    leaves, structure = jax.tree.flatten(primals[0])
    moving = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    indices = list(moving)

    def value_and_gradient(solver: Solver, leaves: list[Array]) -> tuple[Scalar, PyTree]:
        def of_moving(moved: dict[int, Array]) -> Scalar:
            return score(solver, structure.unflatten(moved.get(*x) for x in enumerate(leaves)))

        return jax.value_and_grad(of_moving)({index: leaves[index] for index in indices})

    run = functools.partial(_with_fallback, plans, value_and_gradient)
    value, gradient = dispatch(plans, run, leaves)
    tangent = jnp.zeros_like(value)
    for index, change in moving.items():
        # The tangent of a missing value may be NaN, like the value itself.
        change = jnp.where(jnp.isnan(leaves[index]), 0, change) if change.ndim else change
        tangent += jnp.sum(gradient[index] * change).astype(value.dtype)
    return value, tangent * jnp.where(jnp.isnan(value), jnp.nan, jnp.ones_like(value))

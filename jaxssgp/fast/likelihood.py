"""The log marginal likelihood by the Kalman filter, with its gradient in closed form."""

import functools

import jax
from jaxtyping import PyTree

from .._linalg.trees import inner_product, moves
from .loops import Runner
from .steps import Belief, Message, Scalar
from .system import Rows, System, for_blocks, in_one_tile


def log_likelihood(runner: Runner, system: System, rows: Rows) -> Scalar:
    if runner.path.block:
        system, rows = for_blocks(system, rows)
    elif runner.path.parallel and not system.is_narrow:
        system, rows = in_one_tile(system, rows)
    return _log_likelihood(runner, system, rows)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_likelihood(runner: Runner, system: System, rows: Rows) -> Scalar:
    return runner.forward(runner.passes.score, system, rows).totals


def _in_initial(message: Message) -> Belief:
    """The gradient in the state at the start: r in its mean, and (rrᵀ − N)/2 in its covariance."""
    r, N = message
    twice = r.outer(r, symmetric=True) - N
    # A tile above the diagonal stands for its mirror image too.
    return Belief(r, twice.build(len(N.rows), lambda i, j: twice[i, j] * (1 - (i == j) / 2), True))


@functools.partial(_log_likelihood.defjvp, symbolic_zeros=True)
def _(runner: Runner, primals: PyTree, tangents: PyTree) -> tuple[Scalar, Scalar]:
    system, rows = primals
    system_change, rows_change = tangents
    columns = tuple(x for x in ("dt", "y", "noise", "H") if moves(getattr(rows_change, x)))
    found = runner.backward(runner.passes.adjoint(columns), system, rows)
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

"""A guarded loop around any optax optimizer."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .objective import Objective
from .transforms import Free

_PATIENCE = 4
_SMALLEST_STRIDE = 2.0**-40


class Descent(NamedTuple):
    position: Any
    value: Float[Array, ""]
    gradient: Any
    optimizer_state: Any
    stride: Float[Array, ""]
    """The fraction of the optimizer's update to take; it halves at each non-finite step."""
    idle: Int[Array, ""]
    """How many steps in a row have gained nothing."""
    best: Any
    best_value: Float[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, " max_steps"]
    converged: Bool[Array, ""]
    finished: Bool[Array, ""]


@functools.cache
def _lbfgs() -> Any:
    return optax.lbfgs()


def _setting(objective: Objective, optimizer: Any) -> tuple[Any, Any, Any]:
    """The optimizer, its first position, and the map from a position to a displacement."""
    zeros = jax.tree.map(jnp.zeros_like, objective.origin)
    if optimizer is None:
        # One flat vector compiles faster. A user's optimizer sees the names, to mask by them.
        return _lbfgs(), *ravel_pytree(zeros)
    return optax.with_extra_args_support(optimizer), zeros, lambda position: position


def _choose(flag: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(flag, x, y).astype(jnp.result_type(y)), a, b)


def begin(objective: Objective, optimizer: Any, max_steps: int) -> Descent:
    optimizer, position, _ = _setting(objective, optimizer)
    dtype, zero, no = ravel_pytree(position)[0].dtype, jnp.zeros((), jnp.int32), jnp.asarray(False)
    unknown = jnp.asarray(jnp.finfo(dtype).max / 4, dtype)
    state = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), optimizer.init(position)
    )
    history = jnp.full(max(max_steps, 1), jnp.nan, dtype)
    return Descent(
        position,
        unknown,
        position,
        state,
        jnp.ones((), dtype),
        zero,
        position,
        unknown,
        zero,
        history,
        no,
        no,
    )


def best_displacement(objective: Objective, optimizer: Any, descent: Descent) -> Free:
    return _setting(objective, optimizer)[2](descent.best)


@eqx.filter_jit
def advance(
    objective: Objective, optimizer: Any, descent: Descent, until: Int[ArrayLike, ""]
) -> Descent:
    """Take steps until `until` have been taken, or there is no point in more.

    The first step has no gradient and does not move. It only evaluates the start, so that the
    objective is compiled once.
    """
    optimizer, origin, unravel = _setting(objective, optimizer)
    fresh, count = optimizer.init(origin), objective.count
    eps = float(jnp.finfo(count.dtype).eps)
    tolerance = max(1e-5, 2 * eps**0.5) * jnp.sqrt(count)
    last = fresh[-1] if isinstance(fresh, tuple) and fresh else fresh
    searches = isinstance(last, optax.ScaleByZoomLinesearchState)

    def function(position: Any) -> Array:
        return objective(unravel(position))

    def step(old: Descent) -> Descent:
        first = old.steps == 0
        extras = {"value": old.value, "grad": old.gradient, "value_fn": function}
        updates, state = optimizer.update(old.gradient, old.optimizer_state, old.position, **extras)
        if searches:
            position = optax.apply_updates(old.position, updates)
            value, gradient = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
        else:
            moved = optax.apply_updates(old.position, optax.tree.scale(old.stride, updates))
            position = _choose(first, old.position, moved)
            value, gradient = jax.value_and_grad(function)(position)

        rounding = 4 * eps * (jnp.abs(old.value) + count)
        good = jnp.isfinite(value) & jnp.isfinite(ravel_pytree(gradient)[0]).all()
        if searches:
            good &= value <= old.value + rounding
        idle = jnp.where(good & (value < old.value - rounding), 0, old.idle + 1)
        position, value, gradient = _choose(good, (position, value, gradient), old[:3])
        value = jnp.where(first & ~good, jnp.nan, value)
        # A failed line search, or two that gain nothing, may be the fault of stale curvature.
        restart = first | (searches & (~good | (idle == 2)))
        state = _choose(restart, fresh, _choose(good, state, old.optimizer_state))
        stride = jnp.where(good, jnp.minimum(1.25 * old.stride, 1), 0.5 * old.stride)

        slope = jnp.abs(ravel_pytree(gradient)[0]).max()
        stuck = idle >= _PATIENCE if searches else stride < _SMALLEST_STRIDE
        # Where rounding hides any further gain, a modest gradient is as good as it gets.
        settled = searches & stuck & (slope <= 0.05 * count)
        converged = jnp.isfinite(value) & ((slope <= tolerance) | settled)
        best = _choose(
            first | (value < old.best_value), (position, value), (old.best, old.best_value)
        )
        return Descent(
            *(position, value, gradient, state, stride, idle, *best),
            steps=old.steps + 1,
            history=old.history.at[old.steps].set(value),
            converged=converged,
            finished=converged | stuck | jnp.isnan(value),
        )

    return lax.while_loop(lambda now: ~now.finished & (now.steps < until), step, descent)

"""A guarded loop around any optax optimizer; by default `optax.lbfgs`, with `line_search`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, Int

from ..solvers.fusion import fused
from .line_search import Flag, Line, Point, Scalar
from .objective import Objective
from .stopping import Watch
from .transforms import Free

_SMALLEST_STRIDE = 2.0**-40


class Descent(NamedTuple):
    here: Point
    best: Point
    line: Line
    optimizer_state: Any
    watch: Watch
    steps: Int[Array, ""]
    history: Float[Array, " max_steps"]


@functools.cache
def _lbfgs() -> Any:
    return optax.lbfgs(learning_rate=1.0, linesearch=None)


def _flat(objective: Objective) -> tuple[Float[Array, " p"], Any]:
    return ravel_pytree(jax.tree.map(jnp.zeros_like, objective.origin))


def _choose(flag: Any, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(flag, x, y).astype(jnp.result_type(y)), a, b)


def begin(objective: Objective, optimizer: Any, max_steps: int) -> Descent:
    """The first step goes nowhere: it only evaluates the start."""
    (zeros, unravel), steps = _flat(objective), jnp.zeros((), jnp.int32)
    # A user's optimizer sees the parameters by name, so that it can mask by them.
    state = _lbfgs().init(zeros) if optimizer is None else optimizer.init(unravel(zeros))
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
    history = jnp.full(max(max_steps, 1), jnp.nan, zeros.dtype)
    start = Point(zeros, history[0], zeros)
    return Descent(start, start, Line.along(zeros), state, Watch.fresh(len(zeros)), steps, history)


def best_displacement(objective: Objective, descent: Descent) -> Free:
    return _flat(objective)[1](descent.best.position)


def _rounding(here: Point, count: Scalar) -> Scalar:
    return 4 * float(jnp.finfo(count.dtype).eps) * (jnp.abs(here.value) + count)


def _moved(old: Descent, trial: Point, good: Flag, count: Scalar, **abilities: bool) -> Descent:
    """After a step, to `trial` if that is good; the next line is yet to be chosen."""
    first, here = old.steps == 0, _choose(good, trial, old.here)
    gains = first | (here.value < old.here.value - _rounding(old.here, count))
    watch = old.watch.after(here.gradient, gains, count, **abilities)
    return old._replace(
        here=here,
        best=_choose(first | (here.value < old.best.value), here, old.best),
        watch=watch.unless(jnp.isnan(here.value)),
        steps=old.steps + 1,
        history=lax.dynamic_update_index_in_dim(old.history, here.value, old.steps, 0),
    )


def _after_default_trial(old: Descent, trial: Point, count: Scalar) -> Descent:
    def step(good: Flag) -> Descent:
        new = _moved(old, trial, good, count, searches=True, holds=True)
        (position, _, gradient), watch = new.here, new.watch
        stale = ~good | (watch.idle == 2) | (watch.held != old.watch.held).any()
        state = _choose(stale, _lbfgs().init(position), old.optimizer_state)
        direction, state = _lbfgs().update(jnp.where(watch.held, 0, gradient), state, position)
        return new._replace(line=Line.along(direction), optimizer_state=state)

    low, stop, line = old.line.after(old.here, trial, _rounding(old.here, count))
    first, old = old.steps == 0, old._replace(line=line, watch=old.watch.seeing(old.here, trial))
    return lax.cond(first | stop, step, lambda _: old, jnp.where(first, trial.finite, low))


def _after_own_trial(objective: Objective, optimizer: Any, old: Descent, trial: Point) -> Descent:
    unravel, stride, state = _flat(objective)[1], old.line.stride, old.optimizer_state
    searches = bool(optax.tree.get_all_with_path(state, "num_linesearch_steps"))
    new = _moved(old, trial, trial.finite, objective.count, searches=searches, holds=False)
    gradient, value_fn = unravel(new.here.gradient), jax.jit(lambda x: objective(x))
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient,
        state,
        unravel(new.here.position),
        value=new.here.value,
        grad=gradient,
        value_fn=value_fn,
    )
    line = Line.along(ravel_pytree(updates)[0].astype(stride.dtype), jnp.minimum(1.25 * stride, 1))
    # After a step that is not finite, the same one is tried at half the length.
    again = old.line._replace(stride=stride / 2), old.optimizer_state
    line, state = _choose(trial.finite, (line, state), again)
    watch = new.watch.unless(line.stride < _SMALLEST_STRIDE)
    return new._replace(line=line, optimizer_state=state, watch=watch)


def advance(
    objective: Objective, optimizer: Any, descent: Descent, until: Int[ArrayLike, ""]
) -> Descent:
    """Take steps until `until` have been taken, or there is no point in more."""
    unravel, count = _flat(objective)[1], objective.count

    def attempt(old: Descent) -> Descent:
        position = old.here.position + old.line.stride * old.line.direction
        trial = Point(position, *jax.value_and_grad(lambda x: objective(unravel(x)))(position))
        if optimizer is not None:
            return _after_own_trial(objective, optimizer, old, trial)
        # The limits are in order already. But jax 0.12 compiles a loop with no sort in it as one
        # function, on one core.
        line = old.line._replace(limits=lax.sort(old.line.limits))
        # One function compiles sooner than its sixty small operations do.
        return fused(_after_default_trial, old._replace(line=line), trial, count)

    return lax.while_loop(lambda now: ~now.watch.finished & (now.steps < until), attempt, descent)

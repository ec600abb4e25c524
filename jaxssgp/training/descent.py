"""A guarded loop around any optax optimizer.

The default is `optax.lbfgs` with the weak Wolfe search of Lewis and Overton (2013). The search is
part of this loop, which so holds one copy of the objective; optax's own would compile three.
"""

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

Scalar = Float[Array, ""]
_PATIENCE = 4
_MOST_TRIALS = 30
_SMALLEST_STRIDE = 2.0**-40


class Point(NamedTuple):
    position: Float[Array, " p"]
    value: Scalar
    gradient: Float[Array, " p"]


class Line(NamedTuple):
    """The next trial is `stride` along `direction`. A good stride lies between the two limits."""

    direction: Float[Array, " p"]
    limits: Float[Array, " 2"]
    stride: Scalar
    trials: Int[Array, ""]


class Descent(NamedTuple):
    here: Point
    best: Point
    line: Line
    optimizer_state: Any
    idle: Int[Array, ""]
    """How many steps in a row have gained nothing."""
    steps: Int[Array, ""]
    history: Float[Array, " max_steps"]
    converged: Bool[Array, ""]
    finished: Bool[Array, ""]


@functools.cache
def _lbfgs() -> Any:
    return optax.lbfgs(learning_rate=1.0, linesearch=None)


def _flat(objective: Objective) -> tuple[Float[Array, " p"], Any]:
    return ravel_pytree(jax.tree.map(jnp.zeros_like, objective.origin))


def _choose(flag: Any, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(flag, x, y).astype(jnp.result_type(y)), a, b)


def _line(direction: Array, stride: Any = 1.0) -> Line:
    limits, stride = (jnp.asarray(x, direction.dtype) for x in ([0, jnp.inf], stride))
    return Line(direction, limits, stride, jnp.zeros((), jnp.int32))


def begin(objective: Objective, optimizer: Any, max_steps: int) -> Descent:
    """The first step goes nowhere: it only evaluates the start."""
    (zeros, unravel), zero, no = _flat(objective), jnp.zeros((), jnp.int32), jnp.asarray(False)
    # A user's optimizer sees the parameters by name, so that it can mask by them.
    state = _lbfgs().init(zeros) if optimizer is None else optimizer.init(unravel(zeros))
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
    history = jnp.full(max(max_steps, 1), jnp.nan, zeros.dtype)
    start = Point(zeros, history[0], zeros)
    return Descent(start, start, _line(zeros), state, zero, zero, history, no, no)


def best_displacement(objective: Objective, descent: Descent) -> Free:
    return _flat(objective)[1](descent.best.position)


def _search(line: Line, here: Point, trial: Point, finite: Array, rounding: Scalar) -> Any:
    """Whether the trial is low enough, whether to stop at it, and the next trial if not."""
    slope, new_slope = (jnp.sum(point.gradient * line.direction) for point in (here, trial))
    rise, expected = trial.value - here.value, slope * line.stride
    # Where rounding hides the change in value, the slope still shows an overshoot.
    low = finite & ((rise <= 1e-4 * expected) | ((rise <= rounding) & (new_slope <= -slope)))
    shortest = jnp.where(low, line.stride, line.limits[0])
    longest = jnp.where(low, line.limits[1], line.stride)
    parabola = jnp.clip(jnp.where(finite, 0.5 * expected / (expected - rise), 0), 0.1, 0.5)
    between = jnp.where(shortest > 0, 0.5 * (shortest + longest), parabola * line.stride)
    stride = jnp.where(longest < jnp.inf, between, 3 * line.stride)
    hopeless = ~low & (-expected < 0.01 * rounding)
    stop = (low & (new_slope >= 0.9 * slope)) | hopeless | (line.trials >= _MOST_TRIALS)
    return low, stop, Line(line.direction, jnp.stack([shortest, longest]), stride, line.trials + 1)


@eqx.filter_jit
def advance(
    objective: Objective, optimizer: Any, descent: Descent, until: Int[ArrayLike, ""]
) -> Descent:
    """Take steps until `until` have been taken, or there is no point in more."""
    (zeros, unravel), count = _flat(objective), objective.count
    eps = float(jnp.finfo(count.dtype).eps)
    tolerance = max(1e-5, 2 * eps**0.5) * jnp.sqrt(count)
    # An optimizer with a line search can be trusted to find any gain that there is.
    searches = optimizer is None or bool(
        optax.tree.get_all_with_path(descent.optimizer_state, "num_linesearch_steps")
    )

    def default_direction(here: Point, state: Any, stale: Array) -> tuple[Array, Any]:
        state = _choose(stale, _lbfgs().init(zeros), state)
        direction, state = _lbfgs().update(here.gradient, state, here.position)
        downhill = jnp.sum(direction * here.gradient) < 0
        steepest = -here.gradient / jnp.maximum(jnp.linalg.norm(here.gradient), 1)
        return _choose(downhill, (direction, state), (steepest, _lbfgs().init(zeros)))

    def own_direction(here: Point, state: Any) -> tuple[Array, Any]:
        gradient, position = unravel(here.gradient), unravel(here.position)
        update = optax.with_extra_args_support(optimizer).update
        updates, state = update(
            gradient, state, position, value=here.value, grad=gradient, value_fn=objective
        )
        return ravel_pytree(updates)[0].astype(zeros.dtype), state

    def attempt(old: Descent) -> Descent:
        first, line = old.steps == 0, old.line
        position = old.here.position + line.stride * line.direction
        trial = Point(position, *jax.value_and_grad(lambda x: objective(unravel(x)))(position))
        finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.gradient).all()
        rounding = 4 * eps * (jnp.abs(old.here.value) + count)
        good, stop = finite, True
        if optimizer is None:
            good, stop, line = _search(line, old.here, trial, finite, rounding)
            good, stop = jnp.where(first, finite, good), first | stop
        here = _choose(good, trial, old.here)
        idle = jnp.where(first | (here.value < old.here.value - rounding), 0, old.idle + 1)

        if optimizer is None:
            direction, state = default_direction(here, old.optimizer_state, ~good | (idle == 2))
            following = _line(direction)
        else:
            # After a step that is not finite, the same one is tried at half the length.
            kept = line.direction, old.optimizer_state
            direction, state = _choose(good, own_direction(here, old.optimizer_state), kept)
            following = _line(
                direction, jnp.where(good, jnp.minimum(1.25 * line.stride, 1), line.stride / 2)
            )

        slope = jnp.abs(here.gradient).max()
        stuck = (searches & (idle >= _PATIENCE)) | (following.stride < _SMALLEST_STRIDE)
        # Where rounding hides any further gain, a modest gradient is as good as it gets.
        settled = searches & stuck & (slope <= 0.05 * count)
        converged = jnp.isfinite(here.value) & ((slope <= tolerance) | settled)
        best = _choose(first | (here.value < old.best.value), here, old.best)
        finished = converged | stuck | jnp.isnan(here.value)
        history = old.history.at[old.steps].set(here.value)
        new = Descent(
            here, best, following, state, idle, old.steps + 1, history, converged, finished
        )
        return _choose(stop, new, old._replace(line=line))

    return lax.while_loop(lambda now: ~now.finished & (now.steps < until), attempt, descent)

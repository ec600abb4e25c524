"""One descent, by any optax optimizer; by default `optax.lbfgs`, with `line_search`.

Each turn of the loop evaluates the objective once, so the program holds one copy of it.
"""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._xla.hints import compile_in_pieces
from .._xla.native import native_call
from .coordinates import Mask, Position
from .line_search import Flag, Line, Point, Scalar
from .objective import Objective
from .stopping import Stall
from .transforms import Space

Optimizer = optax.GradientTransformation | None
NO_GAIN = 1e-3
_SMALLEST_STRIDE = 2.0**-40


class Record(NamedTuple):
    """What one descent hands to the next."""

    here: Point
    best: Point
    at_rest: Flag
    movable: Mask
    """The entries that the optimizer has not frozen."""
    optimum: Scalar
    """The objective at the lowest optimum that any has rested at; infinite before the first."""
    steps: Int[Array, ""]
    history: Float[Array, " max_steps"]

    @staticmethod
    def blank(xp: ModuleType, like: Position, max_steps: int) -> "Record":
        zeros = xp.zeros_like(like)
        history = xp.full(max(max_steps, 1), np.nan, like.dtype)
        start = Point(zeros, history[0], zeros, zeros[0], zeros[0])
        steps = xp.zeros((), np.int32)
        return Record(start, start, steps > 0, zeros == 0, zeros[0] + np.inf, steps, history)

    def has_converged(self, observations: Scalar) -> Flag:
        return self.optimum - self.best.value <= NO_GAIN + self.best.rounding(observations)


class Descent(NamedTuple):
    record: Record
    line: Line
    optimizer_state: PyTree
    stall: Stall
    must_beat: Scalar
    """What the objective at the first point must be below, for there to be a descent at all."""
    begun: Flag
    ended: Flag


@functools.cache
def _lbfgs(size: int) -> optax.GradientTransformation:
    """Up to a hundred parameters, a memory that spans them all saves many steps."""
    memory = min(max(2 * size, 10), 60) if size <= 100 else 10
    return optax.lbfgs(learning_rate=1.0, memory_size=memory, linesearch=None)


def _choose(flag: Flag, a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.where(flag, x, y).astype(jnp.result_type(y)), a, b)


def begin(
    space: Space, optimizer: Optimizer, record: Record, position: Position, must_beat: Scalar
) -> Descent:
    """The first step goes nowhere: it only evaluates the position."""
    no = jnp.asarray(False)
    record = record._replace(here=record.here._replace(position=position))
    if optimizer is None:
        state = _lbfgs(len(position)).init(position)
    else:
        # A user's optimizer sees the parameters by name, so that it can mask by them.
        state = optimizer.init(space.named(position))
        _refuse_lookahead(state)
        record = record._replace(movable=_responds(space, optimizer, position) | (position != 0))
    state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
    line = Line.along(jnp.zeros_like(position))
    stall = Stall.none(len(position))
    return Descent(record._replace(at_rest=no), line, state, stall, must_beat, no, no)


def _refuse_lookahead(state: PyTree) -> None:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, optax.LookaheadState))
    if any(isinstance(node, optax.LookaheadState) for node in nodes):
        raise TypeError(
            "fit cannot take optax.lookahead, which needs two copies of the parameters. Use the "
            "optimizer inside it, or write your own loop with unconstrain."
        )


def _stepped(
    old: Descent,
    trial: Point,
    good: Flag,
    observations: Scalar,
    *,
    users_optimizer: bool,
    searches: bool,
) -> Descent:
    """After a step, to `trial` if that is good. The next line is yet to be chosen."""
    record = old.record
    first = old.record.steps == 0
    here = _choose(good, trial, record.here)
    refused = ~old.begun & ~(trial.finite & (trial.value < old.must_beat))
    # Only an optimizer with a line search can be trusted to find any gain that there is.
    lower = here.value < record.here.value - record.here.rounding(observations)
    gains = ~old.begun | lower | (not searches)
    movable = record.movable | (here.position != 0) if users_optimizer else record.movable
    slopes = (
        jnp.where(movable | ~movable.any(), here.gradient, 0) if users_optimizer else here.gradient
    )
    stall, rests, optimal = old.stall.after_step(
        slopes, gains, observations, holds=not users_optimizer
    )
    best = _choose(~refused & (first | (here.value < record.best.value)), here, record.best)
    shown = jnp.where(refused, jnp.nan, here.value if users_optimizer else best.value)
    rests &= ~refused
    record = Record(
        here=here,
        best=best,
        at_rest=rests,
        movable=movable,
        optimum=jnp.where(rests & optimal, jnp.minimum(record.optimum, here.value), record.optimum),
        steps=record.steps + (first | ~refused),
        history=lax.dynamic_update_index_in_dim(record.history, shown, record.steps, 0),
    )
    return old._replace(record=record, stall=stall, begun=jnp.asarray(True), ended=rests | refused)


def _after_default_trial(old: Descent, trial: Point, observations: Scalar) -> Descent:
    here = old.record.here
    low, stop, line = old.line.after(here, trial, here.rounding(observations))
    old = old._replace(line=line, stall=old.stall.seeing(here, trial))

    def step(good: Flag) -> Descent:
        new = _stepped(old, trial, good, observations, users_optimizer=False, searches=True)
        position, _, gradient, *_ = new.record.here
        stall = new.stall
        stale = ~good | (stall.idle == 2) | (stall.held != old.stall.held).any()
        state = _choose(stale, _lbfgs(len(position)).init(position), old.optimizer_state)
        direction, state = _lbfgs(len(position)).update(
            jnp.where(stall.held, 0, gradient), state, position
        )
        return new._replace(line=Line.along(direction), optimizer_state=state)  # pyright: ignore

    return lax.cond(stop | ~old.begun, step, lambda _: old, low | ~old.begun)


def _update(
    space: Space,
    optimizer: optax.GradientTransformation,
    objective: Callable[[Position], Scalar],
    state: PyTree,
    here: Point,
) -> tuple[Position, PyTree]:
    gradient = space.named(here.gradient)
    value_fn = jax.jit(lambda x: objective(space.flat(x)))
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient,
        state,
        space.named(here.position),
        value=here.value,
        grad=gradient,
        value_fn=value_fn,
    )
    return space.flat(updates), state  # pyright: ignore[reportArgumentType]


def _responds(space: Space, optimizer: optax.GradientTransformation, like: Position) -> Mask:
    """Which entries a first update would move, if all had a slope."""
    zeros = jnp.zeros_like(like)
    here = Point(zeros, zeros[0], zeros + 1, zeros[0], zeros[0])
    state = optimizer.init(space.named(zeros))
    return _update(space, optimizer, lambda x: jnp.sum(x * (x / 2 + 1)), state, here)[0] != 0


def _after_users_trial(
    objective: Objective,
    optimizer: optax.GradientTransformation,
    old: Descent,
    trial: Point,
    observations: Scalar,
) -> Descent:
    stride = old.line.stride
    state = old.optimizer_state
    searches = bool(optax.tree.get_all_with_path(state, "num_linesearch_steps"))
    new = _stepped(
        old, trial, trial.finite | ~old.begun, observations, users_optimizer=True, searches=searches
    )
    direction, state = _update(objective.task.space, optimizer, objective, state, new.record.here)
    line = Line.along(direction, jnp.minimum(1.25 * stride, 1))
    # After a step that is not finite, the same one is tried at half the length.
    again = old.line._replace(stride=stride / 2), old.optimizer_state
    line, state = _choose(trial.finite, (line, state), again)
    ended = new.ended | (line.stride < _SMALLEST_STRIDE)
    return new._replace(line=line, optimizer_state=state, ended=ended)


def advance(
    objective: Objective,
    optimizer: Optimizer,
    descent: Descent,
    observations: Scalar,
    until: Int[ArrayLike, ""],
) -> Descent:
    """Take steps until it ends, or until the record has `until` of them."""
    floor = objective.coordinates.floor
    ceiling = objective.coordinates.ceiling

    def attempt(old: Descent) -> Descent:
        position = old.record.here.position + old.line.stride * old.line.direction
        position = jnp.clip(position, floor, ceiling)
        (value, likelihood), slope = jax.value_and_grad(objective.with_likelihood, has_aux=True)(
            position
        )
        evaluated = position, value, likelihood, slope, floor, ceiling
        if optimizer is not None:
            return _after_users_trial(
                objective, optimizer, old, Point.within(*evaluated), observations
            )

        def after(old: Descent, evaluated: tuple[Array, ...], observations: Scalar) -> Descent:
            return _after_default_trial(old, Point.within(*evaluated), observations)

        line = old.line._replace(limits=compile_in_pieces(old.line.limits))
        return native_call(after, old._replace(line=line), evaluated, observations)

    return lax.while_loop(lambda now: ~now.ended & (now.record.steps < until), attempt, descent)

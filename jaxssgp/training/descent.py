"""One descent, by any optax optimizer; by default `lbfgs`, with `line_search`.

Each turn evaluates the objective once. The turns are the same in `advance`, whose loop is compiled,
and in `advance_on_host`, so a descent can change from one to the other.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._linalg.trees import namespace
from .._xla.hints import compile_in_pieces
from .._xla.native import native_call
from ..statics import reveal_static
from . import lbfgs
from .coordinates import Coordinates, Mask, Position
from .line_search import Flag, Line, Point, Scalar
from .objective import Evaluation, Objective, Task, evaluate, given_task, searches, update_of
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
    met_nan: Flag
    """Whether the log likelihood has been NaN, as a tuned path's is where it would lose digits."""

    @staticmethod
    def blank(xp: ModuleType, like: Position, max_steps: int) -> "Record":
        zeros = xp.zeros_like(like)
        history = xp.full(max(max_steps, 1), np.nan, like.dtype)
        start = Point(zeros, history[0], zeros, zeros[0], zeros[0])
        steps = xp.zeros((), np.int32)
        return Record(
            start, start, steps > 0, zeros == 0, zeros[0] + np.inf, steps, history, steps > 0
        )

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


def _choose(flag: Flag, a: PyTree, b: PyTree) -> PyTree:
    if namespace(flag) is np:
        return a if flag else b
    return jax.tree.map(lambda x, y: jnp.where(flag, x, y).astype(jnp.result_type(y)), a, b)


def begin(
    space: Space, optimizer: Optimizer, record: Record, position: Position, must_beat: Scalar
) -> Descent:
    """The first step goes nowhere: it only evaluates the position."""
    no = np.zeros((), bool)
    record = record._replace(here=record.here._replace(position=position))
    if optimizer is None:
        state = lbfgs.Memory.empty(position)
    else:
        # A user's optimizer sees the parameters by name, so that it can mask by them.
        state = optimizer.init(space.named(position))
        _refuse_lookahead(state)
        record = record._replace(movable=_responds(space, optimizer, position) | (position != 0))
        state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)
    line = Line.along(namespace(position).zeros_like(position))
    stall = Stall.none(len(position))
    return Descent(record._replace(at_rest=no), line, state, stall, must_beat, no, no)  # pyright: ignore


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
    xp = namespace(trial.value)
    record = old.record
    first = old.record.steps == 0
    here = _choose(good, trial, record.here)
    refused = ~old.begun & ~(trial.finite & (trial.value < old.must_beat))
    # Only an optimizer with a line search can be trusted to find any gain that there is.
    lower = here.value < record.here.value - record.here.rounding(observations)
    gains = ~old.begun | lower | (not searches)
    movable = record.movable | (here.position != 0) if users_optimizer else record.movable
    slopes = (
        xp.where(movable | ~movable.any(), here.gradient, 0) if users_optimizer else here.gradient
    )
    stall, rests, optimal = old.stall.after_step(
        slopes, gains, observations, holds=not users_optimizer
    )
    best = _choose(~refused & (first | (here.value < record.best.value)), here, record.best)
    shown = xp.where(refused, xp.nan, here.value if users_optimizer else best.value)
    rests &= ~refused
    record = Record(
        here=here,
        best=best,
        at_rest=rests,
        movable=movable,
        optimum=xp.where(rests & optimal, xp.minimum(record.optimum, here.value), record.optimum),
        steps=record.steps + (first | ~refused),
        history=_with_entry(record.history, record.steps, shown),
        met_nan=record.met_nan,
    )
    return old._replace(record=record, stall=stall, begun=xp.asarray(True), ended=rests | refused)


def _with_entry(history: Array, index: Int[Array, ""], value: Scalar) -> Array:
    if namespace(history, value) is jnp:
        return lax.dynamic_update_index_in_dim(history, value, index, 0)
    history = np.array(history)  # pyright: ignore[reportAssignmentType]
    history[index] = value
    return history


def _after_default_trial(old: Descent, trial: Point, observations: Scalar) -> Descent:
    here = old.record.here
    low, stop, line = old.line.after(here, trial, here.rounding(observations))
    old = old._replace(line=line, stall=old.stall.seeing(here, trial))

    def step(good: Flag) -> Descent:
        new = _stepped(old, trial, good, observations, users_optimizer=False, searches=True)
        position, _, gradient, *_ = new.record.here
        stall = new.stall
        stale = ~good | (stall.idle == 2) | (stall.held != old.stall.held).any()
        memory = _choose(stale, lbfgs.Memory.empty(position), old.optimizer_state)
        slopes = namespace(gradient).where(stall.held, 0, gradient)
        direction, state = lbfgs.direction_at(memory, position, slopes)
        return new._replace(line=Line.along(direction), optimizer_state=state)  # pyright: ignore

    if namespace(stop) is np:
        return step(low | ~old.begun) if stop | ~old.begun else old
    return lax.cond(stop | ~old.begun, step, lambda _: old, low | ~old.begun)


def _update(
    space: Space,
    optimizer: optax.GradientTransformation,
    objective: Callable[[Position], Scalar],
    state: PyTree,
    here: Point,
) -> tuple[Position, PyTree]:
    given = space.named(here.position), here.value, space.named(here.gradient)
    updates, state = update_of(
        optimizer, state, *given, jax.jit(lambda x: objective(space.flat(x)))
    )
    return space.flat(updates), state  # pyright: ignore[reportArgumentType]


def _responds(space: Space, optimizer: optax.GradientTransformation, like: Position) -> Mask:
    """Which entries a first update would move, if all had a slope."""
    zeros = jnp.zeros_like(like)
    here = Point(zeros, zeros[0], zeros + 1, zeros[0], zeros[0])
    state = optimizer.init(space.named(zeros))
    try:
        return _update(space, optimizer, lambda x: jnp.sum(x * (x / 2 + 1)), state, here)[0] != 0
    except TypeError as error:
        raise TypeError(
            f"fit cannot take this optimizer, whose update failed: {error}. Use it outside any "
            "chain, or write your own loop with unconstrain."
        ) from error


def _after_users_trial(
    objective: Objective,
    optimizer: optax.GradientTransformation,
    old: Descent,
    trial: Point,
    observations: Scalar,
) -> Descent:
    stride = old.line.stride
    state = old.optimizer_state
    new = _stepped(
        old,
        trial,
        trial.finite | ~old.begun,
        observations,
        users_optimizer=True,
        searches=searches(state),
    )
    direction, state = _update(objective.task.space, optimizer, objective, state, new.record.here)
    line = Line.along(direction, jnp.minimum(1.25 * stride, 1))
    # After a step that is not finite, the same one is tried at half the length.
    again = old.line._replace(stride=stride / 2), old.optimizer_state
    line, state = _choose(trial.finite, (line, state), again)
    ended = new.ended | (line.stride < _SMALLEST_STRIDE)
    return new._replace(line=line, optimizer_state=state, ended=ended)


def _next_position(old: Descent, coordinates: Coordinates) -> Position:
    position = old.record.here.position + old.line.stride * old.line.direction
    return namespace(position).clip(position, coordinates.floor, coordinates.ceiling)


def _with_trial(
    old: Descent, coordinates: Coordinates, position: Position, found: Evaluation
) -> tuple[Descent, Point]:
    met_nan = old.record.met_nan | (found[1] != found[1])
    trial = Point.within(position, *found, coordinates.floor, coordinates.ceiling)
    return old._replace(record=old.record._replace(met_nan=met_nan)), trial


def advance(
    objective: Objective,
    optimizer: Optimizer,
    descent: Descent,
    observations: Scalar,
    until: Int[ArrayLike, ""],
) -> Descent:
    """Take steps until it ends, or until the record has `until` of them."""
    coordinates = objective.coordinates

    def after(old: Descent, observations: Scalar, *found: PyTree) -> Descent:
        return _after_default_trial(*_with_trial(old, *found), observations)

    def attempt(old: Descent) -> Descent:
        position = _next_position(old, coordinates)
        found = coordinates, position, objective.evaluate(position)
        if optimizer is not None:
            return _after_users_trial(objective, optimizer, *_with_trial(old, *found), observations)
        line = old.line._replace(limits=compile_in_pieces(old.line.limits))
        return native_call(after, old._replace(line=line), observations, *found)

    return lax.while_loop(lambda now: ~now.ended & (now.record.steps < until), attempt, descent)


def advance_on_host(
    task: Task, optimizer: PyTree, coordinates: Coordinates, descent: Descent, observations: Scalar
) -> tuple[Descent, int]:
    """The descent after one more step, and how many evaluations that took."""
    steps = descent.record.steps
    trials = 0
    while not descent.ended and descent.record.steps == steps:
        position = _next_position(descent, coordinates)
        tried = _with_trial(descent, coordinates, position, evaluate(task, coordinates, position))
        if optimizer is None:
            descent = _after_default_trial(*tried, observations)
        else:
            # An optimizer's own line search traces the objective.
            traced = task._replace(plan=task.plan.traced_plainly())
            descent = to_host(_users_turn(traced, optimizer, coordinates, *tried, observations))
        trials += 1
    return descent, trials


@given_task
def _users_turn(task: Task, optimizer: PyTree, coordinates: Coordinates, *rest: PyTree) -> Descent:
    return _after_users_trial(Objective.of(task, coordinates), reveal_static(optimizer), *rest)


def to_host(tree: PyTree) -> PyTree:
    """With NumPy's arrays for JAX's, but for random keys."""

    def convert(leaf: object) -> object:
        # A key's type is not one of NumPy's.
        plain = isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)
        return np.asarray(leaf) if plain else leaf

    return jax.tree.map(convert, tree)

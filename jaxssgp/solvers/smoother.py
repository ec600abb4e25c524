"""The smoother's result, in O(d) numbers a row, and what it says about its own rows.

It keeps the state and the message every so many rows, and replays a segment when it is asked
about. The quick pass finds a variance as P − PNP, which cancels where P is vague. So each answer
comes with a flag that says whether to doubt it, and the two-filter form can find it again.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._linalg.tiles import Vector, repartition
from .._linalg.trees import at, choose, folded, joined, unfolded
from .._xla.batching import if_any
from ..planning import sizes
from ..statespace import two_filter
from ..statespace.dynamics import Dynamics
from ..statespace.steps import Message, Scalar, predict_backward
from . import smoothing
from .base import Checkpoints, Solver
from .filtering import transitions
from .process import over_slots, repeated
from .smoothing import Estimate, Marginals, Reader, RowStates, largest_cancellation
from .system import Rows, System, for_blocks, observations_in_one_tile

Moments = tuple[Float[Array, " m"], Float[Array, " m"]]


class Answer(NamedTuple):
    mean: Float[Array, " m"]
    variance: Float[Array, " m"]
    doubtful: Bool[Array, " m"]
    """Where rounding may have spoilt them. None are, if they were found with care."""


class Smoother(NamedTuple):
    system: System
    segments: Rows
    """The rows, of shape (segments, rows in each)."""
    kept: Checkpoints | RowStates
    """The latter for a narrow state, where they are few numbers and spare a query its replay."""
    marginals: Marginals
    vagueness: Float[Array, " segments"]
    """The greatest of any row in each segment or after it, and at least 1."""

    @staticmethod
    def run(solver: Solver, system: System, rows: Rows) -> tuple["Smoother", Scalar]:
        """The smoother, and the log likelihood."""
        system = system.refining()
        if solver.plan.block:
            system, rows = for_blocks(system, rows)
        length = sizes.segment_length(system.dynamics.dim, solver.plan.block)
        count = -(-len(rows.dt) // (length * solver.devices)) * solver.devices
        rows = rows.padded(count * length)
        if sizes.keeps_every_state(system.dynamics.dim) and rows.open is None:
            found = solver.backward(smoothing.marginals_and_states, system, rows)
            marginals, kept = found.outputs
        else:
            found = solver.backward(solver.passes.marginals, system, rows, segment=length)
            marginals = found.outputs
            kept = found.checkpoints
        assert kept is not None
        marginals = folded(marginals, count, length)
        vagueness = jnp.maximum(lax.stop_gradient(marginals).vagueness.max(1), 1)
        vagueness = lax.cummax(vagueness, reverse=True)
        segments = folded(rows, count, length)
        return Smoother(system, segments, kept, marginals, vagueness), found.totals

    def checkpoints(self) -> Checkpoints:
        """Those of each segment, taken from the rows' own states if those were kept instead."""
        if isinstance(self.kept, Checkpoints):
            return self.kept
        length = self.segments.dt.shape[1]
        initial = self.system.initial
        ends = at(self.kept.after, slice(length - 1, -1, length))
        firsts = at(self.kept.before, slice(length, None, length))
        A, _ = transitions(self.system.dynamics, self.segments.dt[1:, 0], None)
        messages, _ = jax.vmap(predict_backward)(firsts, A)
        last = at(Message.empty(initial), None)
        return Checkpoints(joined(at(initial, None), ends), joined(messages, last))

    def instants(self, plain: Dynamics, H: Vector | None, count: int) -> Vector | None:
        """Rows that read the `plain` dynamics at an instant, as rows for this system."""
        own = self.system.dynamics
        if H is None and self.segments.H is None:
            return None
        H = repeated(plain.observation().filled(plain.zeros()), count) if H is None else H
        if own.one_tile:
            return observations_in_one_tile(plain, H)
        if not own.slots:
            return H
        weights = jnp.eye(own.slots + 1, dtype=own.dtype)[0]
        return jax.vmap(lambda row: over_slots(own, row.filled(plain.zeros()), weights))(H)

    def doubts(self, estimate: Estimate, vagueness: Float[Array, "..."]) -> Bool[Array, "..."]:
        """The error of the quick pass is about eps·vagueness times the unsmoothed variance."""
        return (
            largest_cancellation(vagueness.dtype) * estimate.variance
            < vagueness * estimate.unsmoothed
        )

    def at_rows(self, *, left_out: bool = False) -> Answer:
        """Hx at each row, of shape (segments, rows in each): from all rows, or the others."""
        observation = self.system.observations(self.segments)
        estimate = (self.marginals.left_out if left_out else self.marginals.smoothed)(observation)
        doubtful = self.doubts(estimate, self.vagueness[:, None])
        return Answer(estimate.mean, estimate.variance, doubtful)


def at_rows(solver: Solver, smoother: Smoother, *, left_out: bool = False, careful: bool) -> Answer:
    """Hx at each row, padding included."""
    answer = smoother.at_rows(left_out=left_out)
    index = jnp.arange(len(smoother.vagueness), dtype=jnp.int32)
    read = smoothing.read_left_out if left_out else smoothing.read_smoothed

    def again(smoother: Smoother, _: None) -> Moments:
        wanted = answer.doubtful.any(1)
        items = index, None
        return replay_with_care(solver, smoother, None, lambda rows, *_: rows, items, wanted, read)

    return unfolded(corrected(answer, again, smoother, None) if careful else answer)


def corrected(
    answer: Answer, again: Callable[[Smoother, PyTree], Moments], smoother: Smoother, rest: PyTree
) -> Answer:
    """With the doubtful entries found by again(smoother, rest), which runs only if any is."""
    moments = answer.mean, answer.variance
    if smoother.system.may_be_vague:
        careful = jax.checkpoint(functools.partial(again, smoother, rest), prevent_cse=False)
        better = if_any(answer.doubtful, careful, lambda: moments)
    else:
        # A derivative of the two-filter form takes most of a minute to compile, and only a vague
        # start needs it. Others get its value, with the derivative of the quick pass.
        frozen, *given = lax.stop_gradient((moments, smoother, rest))
        better = if_any(answer.doubtful, functools.partial(again, *given), lambda: frozen)
        better = jax.tree.map(lambda x, quick, held: x + (quick - held), better, moments, frozen)
    mean, variance = choose(answer.doubtful, better, moments)
    return Answer(mean, variance, jnp.zeros_like(answer.doubtful))


def replay_with_care(
    solver: Solver,
    smoother: Smoother,
    constants: PyTree,
    rows_for: Callable[[Rows, PyTree, PyTree], Rows],
    items: tuple[Int[Array, " items"], PyTree],
    wanted: Bool[Array, " items"],
    read: Reader,
) -> PyTree:
    """For each (segment, item), the two-filter form over rows_for(segment, constants, item)."""
    solver = solver.by_rows()
    count, length = smoother.segments.dt.shape
    segments = smoother.segments._replace(unpadded=None)
    system, rows = smoothing.for_solves(smoother.system, unfolded(segments))
    known = jax.vmap(lambda x: repartition(x, system.dynamics.partition))(smoother.checkpoints())
    # Converting a message divides by what P − PNP leaves, so its error is eps·vagueness².
    limit = largest_cancellation(smoother.vagueness.dtype)
    sound = jnp.sum(smoother.vagueness[1:] ** 2 > limit, dtype=jnp.int32)
    first = jnp.where(wanted, items[0], count).min()
    early = solver.two_filter_messages(system, folded(rows, count, length), known, first, sound)

    def one(shared: PyTree, item: tuple[Int[Array, ""], PyTree]) -> PyTree:
        original, segments, known, early, sound, constants = shared
        index, own = item
        system, rows = smoothing.for_solves(original, rows_for(at(segments, index), constants, own))
        end = at(known.starts, jnp.minimum(index + 1, count - 1))
        reference = end.scaled(system.reference_scale)
        converted = two_filter.refer(at(known.messages, index), end, reference)
        message: Message = choose(index < sound, at(early, index), converted)
        start = at(known.starts, index)
        return solver.replay(smoothing.two_filters(read), system, start, message, rows).outputs

    shared = smoother.system, segments, known, early, sound, constants
    return solver.map_replays(one, shared, items, wanted, 8 * length * system.dynamics.dim**2)

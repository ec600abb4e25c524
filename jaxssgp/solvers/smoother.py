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

from .._linalg.tiles import Vector
from .._linalg.trees import at, choose, folded, unfolded
from .._xla.batching import if_any
from .._xla.hints import cache_friendly
from ..statespace import two_filter
from ..statespace.dynamics import Dynamics
from ..statespace.steps import Message, Scalar
from . import smoothing
from .base import Checkpoints, Scan, Solver, in_chunks, scan_backward
from .process import over_slots, repeated
from .smoothing import Estimate, Marginals, Reader, RowStates
from .system import Rows, System

Moments = tuple[Float[Array, " m"], Float[Array, " m"]]
_SHORTEST_SEGMENT = 24
_LONGEST_CAREFUL_CHUNK = 64
_WIDEST_WITH_SIDES = 3


class Answer(NamedTuple):
    mean: Float[Array, " m"]
    variance: Float[Array, " m"]
    doubtful: Bool[Array, " m"]
    """Where rounding may have spoilt them. None are, if they were found with care."""


class Smoother(NamedTuple):
    system: System
    segments: Rows
    """The rows, of shape (segments, rows in each)."""
    checkpoints: Checkpoints
    marginals: Marginals
    vagueness: Float[Array, " segments"]
    """The greatest of any row in each segment or after it, and at least 1."""
    sides: RowStates | None
    """Kept for a narrow state, where they are few numbers and spare a query its replay."""

    @staticmethod
    def run(solver: Solver, system: System, rows: Rows) -> tuple["Smoother", Scalar]:
        """The smoother, and the log likelihood."""
        system, length = (
            system.refining(),
            cache_friendly(max(system.dynamics.dim, _SHORTEST_SEGMENT)),
        )
        count = -(-len(rows.dt) // (length * solver.devices)) * solver.devices
        rows = rows.padded(count * length)
        narrow = system.dynamics.dim <= _WIDEST_WITH_SIDES and rows.open is None
        visit = smoothing.marginals_and_sides if narrow else smoothing.marginals
        _, value, outputs, checkpoints = solver.backward(visit, system, rows, segment=length)
        assert checkpoints is not None
        marginals, sides = outputs if narrow else (outputs, None)
        marginals = folded(marginals, count, length)
        vagueness = jnp.maximum(lax.stop_gradient(marginals).vagueness.max(1), 1)
        vagueness = lax.cummax(vagueness, reverse=True)
        segments = folded(rows, count, length)
        return Smoother(system, segments, checkpoints, marginals, vagueness, sides), value

    def instants(self, plain: Dynamics, H: Vector | None, count: int) -> Vector | None:
        """Rows that read the `plain` dynamics at an instant, as rows for this system."""
        own = self.system.dynamics
        if H is None and self.segments.H is None:
            return None
        H = repeated(plain.observation().filled(plain.zeros()), count) if H is None else H
        weights = jnp.eye(own.slots + 1, dtype=own.dtype)[0]
        return jax.vmap(lambda row: over_slots(own, row, weights))(H) if own.slots else H

    def doubts(self, estimate: Estimate, vagueness: Float[Array, "..."]) -> Bool[Array, "..."]:
        """The error of the quick pass is about eps·vagueness times the unsmoothed variance."""
        return self.allowed_loss * estimate.variance < vagueness * estimate.unsmoothed

    @property
    def allowed_loss(self) -> float:
        """The relative error that a variance may have, 2e-9 or 1e-4, in units of eps."""
        return 1e7 if self.vagueness.dtype == jnp.float64 else 1e3

    def at_rows(self, solver: Solver, *, left_out: bool = False, careful: bool) -> Answer:
        """Hx at each row, padding included: from all the rows, or from all the others."""
        observation = self.system.observations(self.segments)
        estimate = (self.marginals.left_out if left_out else self.marginals.smoothed)(observation)
        answer = Answer(*estimate[:2], self.doubts(estimate, self.vagueness[:, None]))
        if careful:
            read = smoothing.read_left_out if left_out else smoothing.read_smoothed
            answer = solver.resolved(functools.partial(_careful_rows, read=read), self, answer)
        return unfolded(answer)


def _careful_rows(scan: Scan, smoother: Smoother, answer: Answer, *, read: Reader) -> Answer:
    index = jnp.arange(len(smoother.vagueness), dtype=jnp.int32)
    wanted = answer.doubtful.any(1)

    def again() -> Moments:
        return replay_with_care(scan, smoother, None, lambda x, *_: x, (index, None), wanted, read)

    return corrected(answer, again)


def corrected(answer: Answer, again: Callable[[], Moments]) -> Answer:
    """With the doubtful entries found again, which costs nothing if there are none."""
    moments = answer.mean, answer.variance
    better = if_any(answer.doubtful, jax.checkpoint(again, prevent_cse=False), lambda: moments)
    return Answer(*choose(answer.doubtful, better, moments), jnp.zeros_like(answer.doubtful))


def replay_with_care(
    scan: Scan,
    smoother: Smoother,
    constants: PyTree,
    rows_of: Callable[[Rows, PyTree, PyTree], Rows],
    items: tuple[Int[Array, " items"], PyTree],
    wanted: Bool[Array, " items"],
    read: Reader,
) -> PyTree:
    """Run the two-filter form over rows_of(segment, constants, item), for (segment, item) pairs."""
    count, length = smoother.segments.dt.shape
    plain = smoother.system, unfolded(smoother.segments._replace(unpadded=None))
    system, rows, (known,) = smoothing.for_solves(*plain, smoother.checkpoints)
    # Converting a message divides by what P − PNP leaves, so its error is eps·vagueness².
    sound = jnp.sum(smoother.vagueness[1:] ** 2 > smoother.allowed_loss, dtype=jnp.int32)
    first = jnp.where(wanted, items[0], count).min()
    early = scan.two_filter_messages(system, folded(rows, count, length), known, first, sound)

    def one(constants: PyTree, item: tuple[Int[Array, ""], PyTree]) -> PyTree:
        original, segments, known, early, sound, rest = constants
        index, own = item
        system, rows, _ = smoothing.for_solves(original, rows_of(at(segments, index), rest, own))
        end = at(known.starts, jnp.minimum(index + 1, count - 1))
        converted = two_filter.refer(
            at(known.messages, index), end, end.scaled(system.reference_scale)
        )
        message: Message = choose(index < sound, at(early, index), converted)
        chunks = in_chunks(rows, min(scan.replay_length(len(rows.dt)), _LONGEST_CAREFUL_CHUNK))
        visit = smoothing.two_filters(read)
        found = scan_backward(visit, system, at(known.starts, index), message, chunks)
        return at(found.outputs, slice(len(rows.dt)))

    shared = (
        smoother.system,
        smoother.segments._replace(unpadded=None),
        known,
        early,
        sound,
        constants,
    )
    return scan.map_replays(one, shared, items, wanted, 8 * length * system.dynamics.dim**2)

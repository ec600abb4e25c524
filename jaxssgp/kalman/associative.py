"""The driver whose depth grows as log n, for accelerators.

The rows are cut into short runs. Each is summarised by what it does to any belief before it, and
summaries join by an associative rule (Särkkä and García-Fernández, 2021). That gives every run its
true start, and all of them then take the ordinary steps at once.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._linalg.solve import solve_shifted
from .._linalg.trees import at, choose, folded, joined, unfolded, zero_padded
from .drivers import Scan, Step
from .steps import Belief, Message, Square, errors, filter_row, inform_row, smooth_row

_RUN_LENGTH = 32
_MOST_CHUNKS = 16


class Summary(NamedTuple):
    """A run of rows that was filtered from a nominal belief: enough to filter it from any other."""

    end: Belief
    sensitivity: Square
    """The derivative of the mean of `end` in the nominal mean, which is 0."""
    message: Message
    """What the run says about the nominal belief."""


def join(first: Summary, second: Summary, nominal: Square) -> Summary:
    """The summary of one run followed by another, which was filtered from N(0, nominal)."""
    m, P = first.end
    r, N = second.message
    spread = P - nominal
    # A nominal covariance means exact observations, which may know a direction twice over. Its
    # pivot is then rounding error, magnified by the nominal covariance's share of the typical one.
    eps = float(jnp.finfo(m.dtype).eps)
    tolerance = jnp.where(nominal.any(), 8 * eps ** (2 / 3), 0).astype(m.dtype)
    sizes = abs(jnp.diagonal(spread)) + 16 * eps * jnp.diagonal(nominal)
    sides = [first.sensitivity, m + spread @ r, spread]
    carried, mean, covariance = solve_shifted(spread, N, sides, sizes, tolerance)
    onward = second.sensitivity
    end = Belief(
        second.end.mean + onward @ mean,
        second.end.covariance + _symmetric(onward @ covariance @ onward.T),
    )
    message = Message(
        first.message.r + carried.T @ (r - N @ m),
        first.message.N + _symmetric(carried.T @ N @ first.sensitivity),
    )
    return Summary(end, onward @ carried, message)


def _symmetric(X: Square) -> Square:
    return (X + X.T) / 2


def prefixes(join: Callable[[PyTree, PyTree], PyTree], items: PyTree) -> PyTree:
    """`lax.associative_scan`, as one loop that doubles each entry's reach, so `join` compiles once.

    JAX's own would compile it 2·log₂ n times.
    """
    index = jnp.arange(len(jax.tree.leaves(items)[0]), dtype=jnp.int32)

    def one_round(items: PyTree, reach: Array) -> tuple[PyTree, None]:
        # An entry with no partner repeats a real join, so that no derivative meets a NaN.
        later = jnp.maximum(index, reach)
        both = jax.vmap(join)(at(items, later - reach), at(items, later))
        return choose(index >= reach, both, items), None

    reaches = 2 ** jnp.arange((len(index) - 1).bit_length(), dtype=jnp.int32)
    return lax.scan(one_round, items, reaches)[0]


@dataclasses.dataclass(frozen=True)
class Associative(Scan):
    """Runs of rows side by side, inside one compiled program."""

    def chunk_length(self, rows: int, size: int) -> int:
        return max(2**18 // size**2, math.ceil(rows / _MOST_CHUNKS), _RUN_LENGTH)

    def _summary(self, zero: Belief, run: PyTree) -> Summary:
        d, k = zero.mean.shape
        # Further columns that start as the identity give the derivative in the mean.
        mean = jnp.hstack([zero.mean, jnp.eye(d, dtype=zero.mean.dtype)])
        (mean, P), (_, innovation) = self.scan(filter_row, zero._replace(mean=mean), run)
        seen = innovation.mean[:, k:]
        weighted = seen.T * innovation.precision[None]
        message = Message(weighted @ errors(run[-1].y, innovation.mean[:, :k]), weighted @ seen)
        return Summary(Belief(mean[:, :k], P), mean[:, k:], message)

    def filter(self, belief: Belief, rows: PyTree, nominal: Square) -> PyTree:
        zero = Belief(jnp.zeros_like(belief.mean), nominal)
        summarise = jax.vmap(functools.partial(self._summary, zero))

        def starts(runs: PyTree) -> Belief:
            first = Summary(belief, 0 * nominal, Message(zero.mean, 0 * nominal))
            summaries = joined(at(first, None), summarise(at(runs, slice(-1))))
            return prefixes(functools.partial(join, nominal=nominal), summaries).end

        _, found = self._side_by_side(filter_row, belief, rows, starts, reverse=False)
        return at(found[0], -1), found

    def smooth(self, message: Message, rows: PyTree) -> PyTree:
        d, k = message.r.shape

        def summarise(run: PyTree) -> tuple[Square, Message]:
            *others, innovation = run
            innovation = innovation._replace(mean=jnp.pad(innovation.mean, [(0, 0), (0, d)]))
            r = jnp.hstack([0 * message.r, jnp.eye(d, dtype=message.N.dtype)])
            empty = Message(r, jnp.zeros_like(message.N))
            (r, N), _ = self.scan(smooth_row, empty, (*others, innovation), reverse=True)
            return r[:, k:], Message(r[:, :k], N)

        def carried(F: Square, message: Message) -> Message:
            return Message(F @ message.r, F @ message.N @ F.T)

        return self._affine(smooth_row, message, rows, summarise, carried, reverse=True)

    def inform(self, J: Square, rows: PyTree) -> PyTree:
        point = Belief(jnp.zeros_like(J[:, :1]), jnp.zeros_like(J))
        summarise = jax.vmap(functools.partial(self._summary, point))
        backward = slice(None, None, -1)

        def starts(runs: PyTree) -> Square:
            # Seen from a point, the message's N is the information.
            last = Summary(point, point.covariance, Message(point.mean, J))
            summaries = at(
                joined(summarise(at(runs[:-1], slice(1, None))), at(last, None)), backward
            )
            found = prefixes(lambda later, run: join(run, later, point.covariance), summaries)
            return found.message.N[backward]

        return self._side_by_side(inform_row, J, rows, starts, reverse=True)

    def stopping_at(self, count: Array) -> Scan:
        return self

    def linear(self, x: Float[Array, "d k"], rows: PyTree, *, step: Step, reverse: bool) -> PyTree:
        def summarise(run: PyTree) -> tuple[Square, Array]:
            undriven = jax.tree.map(lambda b: jnp.zeros((*b.shape[:-1], len(x)), b.dtype), run[1])
            identity = jnp.eye(len(x), dtype=x.dtype)
            F, _ = self.scan(step, identity, (run[0], undriven), reverse=reverse)
            return F, self.scan(step, jnp.zeros_like(x), run, reverse=reverse)[0]

        return self._affine(step, x, rows, summarise, jnp.matmul, reverse=reverse)

    def _affine(
        self,
        step: Step,
        carry: PyTree,
        rows: PyTree,
        summarise: Callable[[PyTree], tuple[Square, PyTree]],
        carried: Callable[[Square, PyTree], PyTree],
        *,
        reverse: bool,
    ) -> PyTree:
        """For runs that take x to carried(F, x) + b, where `summarise` gives F and b."""
        order = slice(None, None, -1 if reverse else 1)

        def join(first: PyTree, second: PyTree) -> PyTree:
            F, b = second
            return F @ first[0], jax.tree.map(jnp.add, carried(F, first[1]), b)

        def starts(runs: PyTree) -> PyTree:
            F, b = jax.vmap(summarise)(at(at(runs, order), slice(-1)))
            return at(prefixes(join, joined((0 * F[:1], at(carry, None)), (F, b)))[1], order)

        return self._side_by_side(step, carry, rows, starts, reverse=reverse)

    def chunks(self, rows: PyTree, size: int, unpadded: PyTree) -> PyTree:
        """Each chunk is a whole number of runs."""
        length = len(jax.tree.leaves(rows)[0])
        count = math.ceil(length / self.chunk_length(length, size))
        each = math.ceil(length / count / _RUN_LENGTH) * _RUN_LENGTH
        return folded(zero_padded(rows, count * each), count, each)

    def _side_by_side(
        self,
        step: Step,
        carry: PyTree,
        rows: PyTree,
        starts: Callable[[PyTree], PyTree],
        *,
        reverse: bool,
    ) -> PyTree:
        """`scan`, from the carry before each run that `starts` gives."""
        runs = folded(rows, len(jax.tree.leaves(rows)[0]) // _RUN_LENGTH, _RUN_LENGTH)
        if len(jax.tree.leaves(runs)[0]) == 1:
            return self.scan(step, carry, rows, reverse=reverse)
        along_run = functools.partial(self.scan, step, reverse=reverse)
        ends, outputs = jax.vmap(along_run)(starts(runs), runs)
        return at(ends, 0 if reverse else -1), unfolded(outputs)

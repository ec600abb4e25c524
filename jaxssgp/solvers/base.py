"""The interface of a solver, and the scans over chunks that every solver is built from."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..statespace.steps import Gaussian, Message, Scalar
from . import passes
from .fusion import fused
from .system import Rows, System, at, stacked, unstacked

Pass = Callable[..., Any]


class Solver(eqx.Module):
    """A way to run the passes of `passes.py` over a whole series, of at least one row."""

    @abc.abstractmethod
    def _forward(self, visit: Pass, system: System, rows: Rows) -> tuple[Any, Any]:
        """The totals and the outputs of a forward pass."""

    @abc.abstractmethod
    def _backward(
        self, visit: Pass, system: System, rows: Rows, narrowing: Scalar
    ) -> tuple[Message, Any, Any]:
        """The message at the start, the totals and the outputs of a backward pass.

        The pass takes messages that are referred to the filtered state, with its covariance
        multiplied by `narrowing`.
        """

    @abc.abstractmethod
    def _map(self, function: Callable[[Any], Any], items: Any, numbers: int) -> Any:
        """`vmap`, in bounded memory, of a function that works on about `numbers` numbers."""

    def _resolved(self, call: Callable[..., Any], *operands: Any) -> Any:
        """call(solver, *operands), with any choice of solver made. `call` closes over no array."""
        return call(self, *operands)

    @property
    def _may_sort(self) -> bool:
        return True


def even_split(length: int, longest: int) -> tuple[int, int]:
    """The number and the size of the fewest equal pieces, of about `longest` at most, that cover.

    The size is an odd multiple of 8. XLA vectorises a round length, but arrays of a rounder one
    compete for the same few cache lines, which can make a loop over many of them 3 times slower.
    """
    size = -(-length // -(-length // longest))
    size = size if size < 8 else (size + 7) // 16 * 16 + 8
    return -(-length // size), size


def summed(totals: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.sum(0), totals)


def in_chunks(rows: Rows, longest: int) -> Rows:
    count, size = even_split(len(rows.dt), longest)
    return stacked(rows.padded(count * size), count, size)


def scan_forward(
    visit: Pass, system: System, state: Gaussian, rows: Rows, longest: int
) -> tuple[Any, Any]:
    def scan(system: System, state: Gaussian, chunks: Rows) -> Any:
        def chunk(state: Gaussian, rows: Rows) -> Any:
            state, *results = visit(system, state, rows)
            return state, results

        return lax.scan(chunk, state, chunks)[1]

    totals, outputs = fused(scan, system, state, in_chunks(rows, longest))
    return summed(totals), unstacked(outputs, len(rows.dt))


def scan_backward(
    visit: Pass, system: System, state: Gaussian, message: Message, rows: Rows, longest: int
) -> tuple[Message, Any, Any]:
    """Only the state before each chunk is kept; the pass filters the chunk again."""

    def checkpoints(system: System, state: Gaussian, chunks: Rows) -> Gaussian:
        return lax.scan(
            lambda now, rows: (passes.propagate(system, now, rows), now), state, chunks
        )[1]

    def scan(system: System, starts: Gaussian, message: Message, chunks: Rows) -> Any:
        def chunk(message: Message, inputs: tuple[Gaussian, Rows]) -> Any:
            message, *results = visit(system, inputs[0], message, inputs[1])
            return message, results

        return lax.scan(chunk, message, (starts, chunks), reverse=True)

    chunks = in_chunks(rows, longest)
    starts = fused(checkpoints, system, state, chunks) if len(chunks.dt) > 1 else at(state, None)
    message, (totals, outputs) = fused(scan, system, starts, message, chunks)
    return message, summed(totals), unstacked(outputs, len(rows.dt))


def map_in_batches(function: Callable[[Any], Any], items: Any, largest: int) -> Any:
    """Like `lax.map` with a batch size, but padded, so that `function` is compiled only once."""
    length = len(jax.tree.leaves(items)[0])
    if length <= largest:
        return jax.vmap(function)(items)
    count, size = even_split(length, largest)

    def pad(leaf: Any) -> Any:
        return jnp.concatenate([leaf, jnp.repeat(leaf[-1:], count * size - length, axis=0)])

    batches = stacked(jax.tree.map(pad, items), count, size)
    return unstacked(lax.map(jax.vmap(function), batches), length)

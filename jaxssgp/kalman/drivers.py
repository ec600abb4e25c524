"""Drivers run a step along the rows. All give the same answers.

A long series is cut into chunks, so that only one chunk's matrices are held at a time. `Scan` and
`Host` are here, and the third driver is `associative.Associative`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._linalg.products import full_precision
from .._linalg.trees import at, folded, joined, unfolded, zero_padded
from .._xla.batching import varying_like
from .._xla.native import native_step
from .._xla.options import INLINE_PRODUCTS, LIGHTLY_OPTIMISED, WIDEST_INLINE_PRODUCT
from ..compiling import compiled
from .steps import Belief, Message, Square, filter_row, inform_row, smooth_row

Step = Callable[[Any, Any], tuple[Any, Any]]
Chunks = Any
"""One pytree for each chunk, held as the driver likes."""
COLUMNS_AT_ONCE = 32
_STEPS = {"filter": filter_row, "smooth": smooth_row, "inform": inform_row}
_FEW_COLUMNS = 4
_STANDARD_SIZES = 8, 12, 16, 20, 24, 28, 32, 40, 48, 56, 64


@dataclasses.dataclass(frozen=True)
class Scan:
    """`lax.scan`, inside one compiled program."""

    def chunk_length(self, rows: int, size: int) -> int:
        """The most rows to take at once, of so many, for a state of this size."""
        return max(min(2**20 // size**2, 4096), 32)

    def stores(self, rows: int, size: int) -> bool:
        """Whether to keep every row's matrices for the way back, and not to find them again."""
        return rows <= self.chunk_length(rows, size)

    def chunks(self, rows: PyTree, size: int, unpadded: Bool[Array, " n"] | None) -> Chunks:
        """The rows in chunks. A row of zeros is one that the filter ignores."""
        length = len(jax.tree.leaves(rows)[0])
        count = math.ceil(length / self.chunk_length(length, size))
        each = math.ceil(length / count)
        return folded(zero_padded(rows, count * each), count, each)

    def loop(
        self, visit: Callable[..., Any], carry: PyTree, *chunks: Chunks, reverse: bool = False
    ) -> tuple[PyTree, tuple[Chunks, ...]]:
        """The last carry and the results of (carry, results) = visit(carry, *a chunk of each)."""
        if len(jax.tree.leaves(chunks)[0]) == 1:
            carry, results = visit(carry, *at(chunks, 0))
            return carry, at(results, None)
        carry = varying_like(carry, chunks)
        return lax.scan(lambda carry, items: visit(carry, *items), carry, chunks, reverse=reverse)

    def joined(self, chunks: Chunks, length: int) -> PyTree:
        """Results for the rows of each chunk, as results for all the rows."""
        return unfolded(chunks, length)

    def summed(self, chunks: Chunks) -> PyTree:
        return jax.tree.map(lambda leaf: leaf.sum(0), chunks)

    def scan(self, step: Step, carry: PyTree, rows: PyTree, *, reverse: bool = False) -> PyTree:
        return lax.scan(step, varying_like(carry, rows), rows, reverse=reverse)

    def filter(self, belief: Belief, rows: PyTree, nominal: Square) -> PyTree:
        """`filter_row` along a chunk. Only `Associative` has a use for `nominal`."""
        return self.scan(filter_row, belief, rows)

    def smooth(self, message: Message, rows: PyTree) -> PyTree:
        """`smooth_row` back along a chunk."""
        return self.scan(smooth_row, message, rows, reverse=True)

    def inform(self, J: Square, rows: PyTree) -> PyTree:
        """`inform_row` back along a chunk."""
        return self.scan(inform_row, J, rows, reverse=True)

    def stopping_at(self, count: Int[Array, ""]) -> "Scan":
        """The driver for a chunk whose rows from `count` on are zeros."""
        return _FirstRows(count)

    def linear(self, x: Float[Array, "d k"], rows: PyTree, *, step: Step, reverse: bool) -> PyTree:
        """A step that is linear in x and in rows[1], whose last axes are the columns."""
        return self.scan(step, x, rows, reverse=reverse)


@dataclasses.dataclass(frozen=True)
class Host(Scan):
    """A Python loop over chunks of NumPy arrays, in float64.

    The rows and the state are padded with zeros to standard sizes. So each step is compiled once
    for all models of like size, and for series of any length.
    """

    inner: Scan
    """The driver that is compiled, and takes one chunk."""

    def chunk_length(self, rows: int, size: int) -> int:
        return host_chunk_length(size)

    def stores(self, rows: int, size: int) -> bool:
        return rows * size**2 <= 2**23

    def chunks(self, rows: PyTree, size: int, unpadded: Bool[Array, " n"] | None) -> Chunks:
        length = len(jax.tree.leaves(rows)[0]) if unpadded is None else int(unpadded.sum())
        each = self.chunk_length(length, size)
        return [at(rows, slice(i, min(i + each, length))) for i in range(0, length, each)]

    def loop(
        self, visit: Callable[..., Any], carry: PyTree, *chunks: Chunks, reverse: bool = False
    ) -> tuple[PyTree, tuple[Chunks, ...]]:
        order = slice(None, None, -1 if reverse else 1)
        found = []
        for items in list(zip(*chunks, strict=True))[order]:
            carry, results = visit(carry, *items)
            found.append(results)
        return carry, tuple(zip(*found[order], strict=True))

    def joined(self, chunks: Chunks, length: int) -> PyTree:
        return zero_padded(joined(*chunks), length)

    def summed(self, chunks: Chunks) -> PyTree:
        return jax.tree.map(lambda *leaves: sum(leaves), *chunks)

    def filter(self, belief: Belief, rows: PyTree, nominal: Square) -> PyTree:
        _, found = self._on_padded("filter", belief, rows, nominal)
        return jax.tree.map(lambda x: x[-1].copy(), found[0]), found

    def smooth(self, message: Message, rows: PyTree) -> PyTree:
        return self._on_padded("smooth", message, rows)

    def inform(self, J: Square, rows: PyTree) -> PyTree:
        return self._on_padded("inform", J, rows)

    def linear(self, x: Float[Array, "d k"], rows: PyTree, *, step: Step, reverse: bool) -> PyTree:
        count = x.shape[1]

        def padded(array: np.ndarray) -> np.ndarray:
            return zero_padded(array.T, max(2 ** (count - 1).bit_length(), COLUMNS_AT_ONCE)).T

        x, driving = jax.tree.map(padded, (x, rows[1]))
        found = self._on_padded("linear", x, (rows[0], driving), step=step, reverse=reverse)
        return at(found, (..., slice(count)))

    def _on_padded(
        self, method: str, carry: PyTree, rows: PyTree, *rest: Square, **options: Any
    ) -> PyTree:
        """The inner driver's method. Only the last chunk is short, and no carry leaves it."""
        size = len(jax.tree.leaves(carry)[0])
        count = len(jax.tree.leaves(rows)[0])

        def padded(array: np.ndarray, *length: int) -> np.ndarray:
            shape = (*length, *(_standard(axis, size) for axis in array.shape[len(length) :]))
            if array.shape == shape and array.dtype == np.float64:
                return array
            result = np.zeros(shape)
            result[tuple(map(slice, array.shape))] = array
            return result

        def trimmed(array: Array, like: Any, *length: int) -> np.ndarray:
            return np.asarray(array)[tuple(map(slice, (*length, *like.shape)))]

        length = self.chunk_length(count, size)
        leaves, structure = jax.tree.flatten((carry, at(rows, 0)))
        step = options.get("step") or _STEPS[method]
        rows = jax.tree.map(lambda x: padded(x, length), rows)
        run = _narrow_chunk if _standard(size, size) <= WIDEST_INLINE_PRODUCT else _wide_chunk
        with jax.enable_x64(True):
            given = jax.tree.map(padded, (carry, *rest))
            last, outputs = run(count, rows, *given, driver=self.inner, method=method, **options)
            shapes = _shapes_of_outputs(step, structure, tuple(map(np.shape, leaves)))
        outputs = jax.tree.map(lambda x, like: trimmed(x, like, count), outputs, shapes)
        return jax.tree.map(trimmed, last, carry), outputs


def host_chunk_length(size: int) -> int:
    """Enough rows to hide Python's work for each chunk, and few enough to stay in the cache."""
    return 1024 if size < 12 else 256 if size < _STANDARD_SIZES[-1] else 32


def _standard(axis: int, size: int) -> int:
    """The padded length of an axis. A small state and its start's columns all get the same."""
    if axis <= _FEW_COLUMNS and size >= 12:
        return _FEW_COLUMNS
    least = axis if size >= _STANDARD_SIZES[-1] else max(axis, size + 1)
    return next((x for x in _STANDARD_SIZES if x >= least), math.ceil(least / 32) * 32)


@functools.lru_cache(maxsize=1024)
def _shapes_of_outputs(step: Step, structure: Any, shapes: tuple[tuple[int, ...], ...]) -> PyTree:
    leaves = (jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes)
    return jax.eval_shape(step, *structure.unflatten(leaves))[1]


@full_precision()
def _one_chunk(
    count: Array,
    rows: PyTree,
    carry: PyTree,
    *rest: Square,
    driver: Scan,
    method: str,
    **options: Any,
) -> PyTree:
    return getattr(driver.stopping_at(count), method)(carry, rows, *rest, **options)


_narrow_chunk = compiled(lambda *_: (), INLINE_PRODUCTS)(_one_chunk)
_wide_chunk = compiled(lambda *_: (), LIGHTLY_OPTIMISED)(_one_chunk)


@dataclasses.dataclass(frozen=True)
class _FirstRows(Scan):
    """`lax.scan` over the first `count` rows, with zeros for the outputs of the others."""

    count: Int[Array, ""]

    def scan(self, step: Step, carry: PyTree, rows: PyTree, *, reverse: bool = False) -> PyTree:
        step = jax.jit(step)
        length = len(jax.tree.leaves(rows)[0])

        def one_row(state: PyTree, given: PyTree) -> PyTree:
            i, rows = given
            carry, output = step(state[0], jax.tree.map(lambda x: x[i], rows))
            write = functools.partial(lax.dynamic_update_index_in_dim, index=i, axis=0)
            return carry, jax.tree.map(write, state[1], output)

        def body(turn: Array, state: PyTree) -> PyTree:
            i = (self.count - 1 - turn if reverse else turn).astype(np.uint32)
            return native_step(one_row, state, (i, rows))

        shapes = step.eval_shape(carry, at(rows, 0))[1]
        outputs = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), shapes)
        return lax.fori_loop(0, self.count, body, (carry, outputs))


Driver = Scan

"""Small linear systems without LAPACK.

A native loop cannot call LAPACK, and two batched calls to it at once can deadlock jaxlib 0.10.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, PyTree

from .._xla.batching import if_any, varying_like
from .._xla.hints import computed_once
from .tiles import Matrix, Vector, diagonal_of, matmul, product

LARGEST_UNROLLED_SOLVE = 3
Tolerance = Float[Array, ""] | float | None


@jax.custom_jvp
def reciprocal_unless(ignored: Bool[Array, "..."], x: Array) -> Array:
    """1/x, or 0. The division need not wait for the test, and the derivative stays finite."""
    return jnp.where(ignored, 0, 1 / x)


@reciprocal_unless.defjvp
def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    value = reciprocal_unless(*primals)
    return value, -value * (value * tangents[1])


def semidefinite_root(covariance: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """A Cholesky factor that takes singular matrices, with finite gradients.

    A pivot at rounding level gives a zero column. No entry may claim more variance than its row
    has left, so rounding errors in a small pivot cannot grow.
    """
    info = jnp.finfo(covariance.dtype)
    diagonal = diagonal_of(covariance)
    live = diagonal > info.tiny / info.eps
    scale = jnp.sqrt(jnp.where(live, lax.stop_gradient(diagonal), 1))
    correlation = covariance / scale[:, None] / scale[None, :]
    rest = jnp.where(live[:, None] & live[None, :], correlation, 0)
    index = np.arange(len(covariance))

    def eliminate(rest: Array, j: Array | int) -> tuple[Array, Array]:
        usable = rest[j, j] > 16 * info.eps
        column = rest[j] * lax.rsqrt(jnp.where(usable, rest[j, j], 1))
        limit = lax.stop_gradient(jnp.sqrt(jnp.abs(diagonal_of(rest)) + 16 * info.eps))
        column = jnp.where(usable & (index >= j), jnp.clip(column, -limit, limit), 0)
        return rest - column[:, None] * column[None, :], column

    if len(index) > 4:
        return scale[:, None] * lax.scan(eliminate, rest, jnp.asarray(index))[1].T
    columns = []
    for j in range(len(index)):
        rest, column = eliminate(rest, j)
        columns.append(column)
    return scale[:, None] * jnp.stack(columns, axis=1)


def solve(M: Inexact[Array, "d d"], b: Inexact[Array, " d"]) -> Inexact[Array, " d"]:
    """M⁻¹b, real or complex, by pivoted elimination."""
    return _solve_dense(M, [b], jnp.ones(len(M), M.real.dtype), -1.0)[0]


def inverse(M: Float[Array, "d d"]) -> Float[Array, "d d"]:
    return _solve_dense(M, [jnp.eye(len(M), dtype=M.dtype)], jnp.ones(len(M), M.dtype), -1.0)[0]


def solve_shifted(
    X: Matrix,
    Y: Matrix,
    *sides: Vector | Matrix,
    tolerance: Tolerance = 0.0,
    rounding: Vector | None = None,
) -> list[PyTree]:
    """Solve (I + XY)Z = B, for symmetric X and Y and each B, a `Vector` or a `Matrix`.

    Pivots are compared in the units that give X a unit diagonal, so the result does not depend
    on how the state is scaled. One no larger than `tolerance` marks a direction that is known
    twice over; the solution is 0 along it. None promises that there is no such direction.

    `rounding` is the error in X's diagonal. Without it, a row of X that is nothing but rounding
    error, with a 0 on the diagonal, would have the largest unit and be taken as the pivot.
    """
    partition = X.partition
    sizes = jax.tree.map(jnp.abs, X.diagonal())
    sizes = sizes if rounding is None else sizes + rounding
    if any(partition) or len(partition) > LARGEST_UNROLLED_SOLVE:
        left = X.dense()
        M = product(left, Y.dense()) + jnp.eye(len(left), dtype=left.dtype)
        units = _units(sizes.dense())
        dense = [side.dense() for side in sides]
        given = M, dense, units, tolerance
        if isinstance(tolerance, float):
            solved = _solve_dense(*given)
        else:
            solved = lax.platform_dependent(
                *given, cpu=_solve_on_cpu, default=_solve_on_accelerator
            )
        return [
            Vector.split(Z, partition)
            if Z.ndim == 1
            else Matrix.split(Z, partition, symmetric=False)
            for Z in solved
        ]

    def entries(side: Vector | Matrix, i: int) -> list[Array]:
        return [side.parts[i]] if isinstance(side, Vector) else [side[i, j] for j in indices]

    # Each pivot reads all of M, and each later formula all of the solution.
    indices = range(len(partition))
    M = computed_once(X @ Y + Matrix.identity(partition, X[0, 0].dtype))
    rows = [[entry for side in (M, *sides) for entry in entries(side, i)] for i in indices]
    solved = computed_once(
        _solve_unrolled(
            rows, list(map(_units, sizes.parts)), 0.0 if tolerance is None else tolerance
        )
    )
    columns = iter(zip(*solved, strict=True))
    return [
        Vector(next(columns))
        if isinstance(side, Vector)
        else Matrix(tuple(next(columns) for _ in indices), False).T
        for side in sides
    ]


def _solve_on_cpu(
    M: Float[Array, "d d"], sides: list[Array], units: Float[Array, " d"], tolerance: Tolerance
) -> list[Array]:
    return _solve_dense(M, sides, units, 0.0 if tolerance is None else tolerance)


def _solve_on_accelerator(
    M: Float[Array, "d d"], sides: list[Array], units: Float[Array, " d"], tolerance: Tolerance
) -> list[Array]:
    """By the library, unless a pivot may have to be passed over."""
    if tolerance is None:
        return _solve_by_library(M, sides, units)
    eliminate = functools.partial(_solve_dense, tolerance=tolerance)
    return if_any(jnp.asarray(tolerance > 0), eliminate, _solve_by_library, M, sides, units)


def _solve_by_library(
    M: Float[Array, "d d"], sides: list[Array], units: Float[Array, " d"]
) -> list[Array]:
    """A few launches, where elimination would take several for each column."""
    columns = [side.reshape(len(M), -1) for side in sides]
    solved = jnp.linalg.solve(units[:, None] * M, units[:, None] * jnp.hstack(columns))
    pieces = lax.split(solved, [x.shape[1] for x in columns], axis=1)
    return [Z.reshape(side.shape) for Z, side in zip(pieces, sides, strict=True)]


def _units(diagonal: Array) -> Array:
    return lax.rsqrt(jnp.abs(lax.stop_gradient(diagonal)) + jnp.finfo(diagonal.dtype).tiny)


def _reciprocal(pivot: Array, relative_unit: Array, tolerance: Array | float) -> Array:
    return reciprocal_unless(jnp.abs(pivot) * relative_unit <= tolerance, pivot)


def _solve_unrolled(
    rows: list[list[Array]], units: list[Array], tolerance: Array | float
) -> list[list[Array]]:
    # Each row carries its unit at its end, and loses its first entry with each elimination.
    pending = [[*row, unit] for row, unit in zip(rows, units, strict=True)]
    upper = []
    for unit in units:
        best, *pending = pending
        for i, row in enumerate(pending):
            swap = lax.abs(row[0]) * row[-1] > lax.abs(best[0]) * best[-1]
            pairs = list(zip(best, row, strict=True))
            best = [lax.select(swap, b, a) for a, b in pairs]
            pending[i] = [lax.select(swap, a, b) for a, b in pairs]
        reciprocal = _reciprocal(best[0], best[-1] / unit, tolerance)
        upper.append([lax.mul(entry, reciprocal) for entry in best[1:-1]])
        pending = [[*_minus(row[1:-1], row[0], upper[-1]), row[-1]] for row in pending]
    solved: list[list[Array]] = []
    for row in reversed(upper):
        result = row[len(solved) :]
        for factor, known in zip(row, solved, strict=False):
            result = _minus(result, factor, known)
        solved.insert(0, result)
    return solved


def _minus(row: list[Array], factor: Array, other: list[Array]) -> list[Array]:
    return [lax.sub(a, lax.mul(factor, b)) for a, b in zip(row, other, strict=True)]


def _eliminate(
    M: Float[Array, "d d"], sides: list[Array], units: Float[Array, " d"], tolerance: Array | float
) -> tuple[list[Array], Float[Array, " d"]]:
    """M⁻¹ times each side, and the pivots, by Gauss-Jordan elimination."""
    index = jnp.arange(len(M))

    def eliminate(carry: PyTree, column: Array) -> tuple[PyTree, PyTree]:
        # The sides stay apart, so that `vmap` over one of them leaves the others unbatched.
        arrays, unused = carry
        entries = arrays[0][:, column]
        row = jnp.argmax(jnp.where(unused, jnp.abs(entries) * units, -1))
        reciprocal = _reciprocal(entries[row], units[row] / units[column], tolerance)

        def reduced(array: Array) -> Array:
            pivot_row = (array[row] * reciprocal)[None, :]
            return jnp.where(
                (index == row)[:, None], pivot_row, array - entries[:, None] * pivot_row
            )

        return ([reduced(array) for array in arrays], unused & (index != row)), (row, entries[row])

    arrays = [M, *(side.reshape(len(M), -1) for side in sides)]
    (arrays, _), (order, pivots) = lax.scan(
        eliminate, varying_like((arrays, index >= 0), (arrays, units)), index
    )
    pairs = zip(arrays[1:], sides, strict=True)
    return [Z[order].reshape(side.shape) for Z, side in pairs], pivots


def solve_with_log_determinant(
    M: Float[Array, "d d"], b: Float[Array, " d"]
) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """M⁻¹b and log |det M|."""
    (solved,), pivots = _eliminate(M, [b], _units(jnp.diagonal(M)), -1.0)
    return solved, jnp.log(jnp.abs(pivots)).sum()


@jax.custom_jvp
def _solve_dense(
    M: Float[Array, "d d"], sides: list[Array], units: Float[Array, " d"], tolerance: Array | float
) -> list[Array]:
    return _eliminate(M, sides, units, tolerance)[0]


@_solve_dense.defjvp
def _solve_dense_jvp(primals: PyTree, tangents: PyTree) -> tuple[list[Array], list[Array]]:
    M, sides, units, tolerance = primals
    M_inverse, *solved = _solve_dense(M, [jnp.eye(len(M), dtype=M.dtype), *sides], units, tolerance)
    pairs = zip(solved, tangents[1], strict=True)
    return solved, [matmul(M_inverse, dB - matmul(tangents[0], Z)) for Z, dB in pairs]

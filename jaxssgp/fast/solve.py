"""`solve_shifted` for tiles. A narrow state's is written out, so that a GPU fuses it."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._linalg import solve
from .._xla.hints import computed_once
from .tiles import Matrix, Vector

_LARGEST_UNROLLED = 3


def solve_shifted(
    X: Matrix,
    Y: Matrix,
    *sides: Vector | Matrix,
    tolerance: solve.Tolerance,
    rounding: Vector | None = None,
) -> list[PyTree]:
    """The solution of (I + XY)Z = B for each B. `rounding` is the error in X's diagonal."""
    partition = X.partition
    sizes = jax.tree.map(jnp.abs, X.diagonal())
    sizes = sizes if rounding is None else sizes + rounding
    if any(partition) or len(partition) > _LARGEST_UNROLLED:
        dense = [side.dense() for side in sides]
        solved = solve.solve_shifted(X.dense(), Y.dense(), dense, sizes.dense(), tolerance)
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
            rows, list(map(solve.units_of, sizes.parts)), 0.0 if tolerance is None else tolerance
        )
    )
    columns = iter(zip(*solved, strict=True))
    return [
        Vector(next(columns))
        if isinstance(side, Vector)
        else Matrix(tuple(next(columns) for _ in indices), False).T
        for side in sides
    ]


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
        reciprocal = solve.reciprocal_of_pivot(best[0], best[-1] / unit, tolerance)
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

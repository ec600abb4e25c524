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
from .products import matmul, product
from .trees import folding, frozen, namespace

Tolerance = Float[Array, ""] | float | None


@jax.custom_jvp
def reciprocal_unless(ignored: Bool[Array, "..."], x: Array) -> Array:
    """1/x, or 0. The division need not wait for the test, and the derivative stays finite."""
    return jnp.where(ignored, 0, 1 / x)


@reciprocal_unless.defjvp
def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    value = reciprocal_unless(*primals)
    return value, -value * (value * tangents[1])


def semidefinite_root(covariance: Float[Array, "*n d d"]) -> Float[Array, "*n d d"]:
    """A Cholesky factor that takes singular matrices, with finite gradients.

    A pivot at rounding level gives a zero column. No entry may claim more variance than its row
    has left, so rounding errors in a small pivot cannot grow.
    """
    xp = namespace(covariance)
    info = jnp.finfo(covariance.dtype)
    eps = float(info.eps)
    diagonal = xp.diagonal(covariance, 0, -2, -1)
    live = diagonal > float(info.tiny) / eps
    scale = xp.sqrt(xp.where(live, frozen(diagonal), 1))
    correlation = covariance / scale[..., :, None] / scale[..., None, :]
    rest = xp.where(live[..., :, None] & live[..., None, :], correlation, 0)
    index = xp.arange(diagonal.shape[-1])

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        pivot = rest[..., j, j, None]
        usable = (pivot > 16 * eps) & (index >= j).reshape(*[1] * (pivot.ndim - 1), -1)
        column = rest[..., j, :] / xp.sqrt(xp.where(pivot > 16 * eps, pivot, 1))
        limit = frozen(xp.sqrt(abs(xp.diagonal(rest, 0, -2, -1)) + 16 * eps))
        column = xp.where(usable, xp.clip(column, -limit, limit), 0)
        return rest - column[..., :, None] * column[..., None, :], column

    return scale[..., :, None] * xp.moveaxis(folding(eliminate, rest, index)[1], 0, -1)


def solve(M: Inexact[Array, "d d"], b: Inexact[Array, " d"]) -> Inexact[Array, " d"]:
    """M⁻¹b, real or complex, by pivoted elimination."""
    return _solve_dense(M, [b], jnp.ones(len(M), M.real.dtype), -1.0)[0]


def inverse(M: Float[Array, "d d"]) -> Float[Array, "d d"]:
    if isinstance(M, np.ndarray):
        return np.linalg.inv(M)  # pyright: ignore[reportReturnType]
    return _solve_dense(M, [jnp.eye(len(M), dtype=M.dtype)], jnp.ones(len(M), M.dtype), -1.0)[0]


def solve_shifted(
    X: Float[Array, "d d"],
    Y: Float[Array, "d d"],
    sides: list[Array],
    sizes: Float[Array, " d"],
    tolerance: Tolerance,
) -> list[Array]:
    """The solution of (I + XY)Z = B, for symmetric X and Y and each B of `sides`.

    Pivots are compared in units of `sizes`, so the result does not depend on how the state is
    scaled. Those are X's diagonal, but no less than its rounding error: a row of X that is nothing
    but error would otherwise be the best pivot. A pivot no larger than `tolerance` marks a
    direction that is known twice over, and the solution is 0 along it. None promises that there is
    no such direction.
    """
    given = product(X, Y) + jnp.eye(len(X), dtype=X.dtype), sides, units_of(sizes), tolerance
    return lax.platform_dependent(*given, cpu=_solve_on_cpu, default=_solve_on_accelerator)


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


def units_of(diagonal: Array) -> Array:
    return lax.rsqrt(jnp.abs(lax.stop_gradient(diagonal)) + jnp.finfo(diagonal.dtype).tiny)


def reciprocal_of_pivot(pivot: Array, relative_unit: Array, tolerance: Array | float) -> Array:
    return reciprocal_unless(jnp.abs(pivot) * relative_unit <= tolerance, pivot)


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
        reciprocal = reciprocal_of_pivot(entries[row], units[row] / units[column], tolerance)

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
    (solved,), pivots = _eliminate(M, [b], units_of(jnp.diagonal(M)), -1.0)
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


def root_and_whitening(K: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """L with LLᵀ = K to rounding, and its inverse, for a covariance that may be nearly singular.

    Without pivoting, a smooth kernel's later pivots are rounding error, and what is divided by them
    is far off. So the diagonal is raised by that error.
    """
    variances = jnp.diagonal(K)
    used = variances > 0
    floor = (len(K) + 8) * float(jnp.finfo(K.dtype).eps) * variances
    L = jnp.linalg.cholesky(K + jnp.diag(jnp.where(used, floor, 1)))
    whitening = jax.scipy.linalg.solve_triangular(L, jnp.eye(len(K), dtype=K.dtype), lower=True)
    both = used[:, None] & used[None]
    return jnp.where(both, L, 0), jnp.where(both, whitening, 0)

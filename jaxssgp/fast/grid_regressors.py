"""How a series departs from a full even grid and a stationary start, as a few regressors.

Each goes through the filter beside y, with the same gains, and its coefficient is then integrated
out by least squares (de Jong, 1991). There are three kinds:

- A gap is filled with 0, and gets an indicator with a flat prior.
- A time with c rows is filled with their mean, whose noise is less by σ²(1 − 1/c). So it gets an
  indicator with minus that as its variance.
- A trend starts from 0, and what its real start would have added is a straight line.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._linalg.products import matmul
from .._linalg.solve import solve_with_log_determinant
from .steps import Scalar
from .system import Rows

PerRow = Float[Array, " n"]
LARGEST_RANGE = {4: 1e3, 8: 1e6}
"""By the bytes in a float, the most standard deviations of an innovation that y may be from 0."""


class Design(NamedTuple):
    """A regression, with one row for each time of the grid."""

    columns: Float[Array, "n 1+k"]
    """y, and then the regressors."""
    inside: Bool[Array, " n"]
    """False after the last observation."""
    variances: Float[Array, " k"]
    """Of the coefficients; 1 for one that is `flat`."""
    flat: Bool[Array, " k"]
    rest: Scalar
    """Other terms of the log likelihood, such as that of rows about the mean at their time."""


def places_of(rows: Rows) -> tuple[Int[Array, " n"], Scalar]:
    """How many of the grid's steps each row is after the first, and the length of a step."""
    dt = rows.dt.at[0].set(0)
    order = jnp.arange(len(rows.y))
    shortest = jnp.where(dt > 0, dt, jnp.inf).min()
    # Rows after the last value may be too many steps away to count exactly.
    dt = jnp.where(order <= jnp.where(jnp.isnan(rows.y), 0, order).max(), dt, 0)
    strides = jnp.round(dt / shortest).astype(jnp.int32)
    mean = dt.sum() / jnp.maximum(strides.sum(), 1).astype(dt.dtype)
    return jnp.cumsum(strides), jnp.where(strides.any(), mean, shortest)


def without_gaps(y: PerRow) -> tuple[Design, Bool[Array, ""]]:
    """The design for rows that fill the grid, and whether their values do."""
    seen = ~jnp.isnan(y)
    none = jnp.zeros(0, y.dtype)
    design = Design(jnp.where(seen, y, 0)[:, None], seen, none, none > 0, none.sum())
    return design, ~(seen[1:] & ~seen[:-1]).any()


def with_gaps(
    y: PerRow, places: Int[Array, " n"], noise: Scalar, room: int
) -> tuple[Design, Bool[Array, ""]]:
    """The design with `room` indicators, and whether those serve."""
    seen = ~jnp.isnan(y)
    index = jnp.arange(len(y) + room, dtype=places.dtype)
    y = jnp.where(seen, y, 0)
    last = jnp.where(seen, places, -1).max()
    empty = jnp.zeros(len(index), y.dtype)
    counts, sums = (empty.at[places].add(x, mode="drop") for x in (seen.astype(y.dtype), y))
    means = sums / jnp.maximum(counts, 1)
    inside = index <= last
    unusual = inside & (counts != 1)
    where = jnp.flatnonzero(unusual, size=room, fill_value=len(index))
    count = counts.at[where].get(mode="fill", fill_value=1)
    flat = count == 0
    count = jnp.maximum(count, 1)
    indicators = (index[:, None] == where[None]).astype(y.dtype)
    variances = jnp.where(flat, 1, noise * (1 / count - 1))

    repeats = (count - 1).sum()
    serves = (unusual.sum() <= room) & (last < len(index)) & ((repeats == 0) | resolves(y, noise))
    noise = jnp.where(serves & (repeats > 0), noise, 1)
    squares = jnp.sum(jnp.where(seen, y - means.at[places].get(mode="clip"), 0) ** 2)
    rest = squares / noise + repeats * jnp.log(2 * math.pi * noise) + jnp.log(count).sum()
    columns = jnp.hstack([means[:, None], indicators])
    return Design(columns, inside, variances, flat, -rest / 2), serves


def with_line(design: Design, variances: Float[Array, " p"]) -> Design:
    """Plus an intercept, and perhaps a slope in each step, with these variances."""
    steps = jnp.arange(len(design.inside), dtype=variances.dtype)
    powers = jnp.stack([steps**j for j in range(len(variances))], 1)
    return design._replace(
        columns=jnp.hstack([design.columns, powers]),
        variances=jnp.concatenate([design.variances, variances]),
        flat=jnp.concatenate([design.flat, jnp.zeros(len(variances), bool)]),
    )


def resolves(y: PerRow, variance: Scalar) -> Bool[Array, ""]:
    """Whether a change of this variance shows in y, after a regressor takes all of y back out."""
    return jnp.max(y * y) < LARGEST_RANGE[y.dtype.itemsize] ** 2 * variance


def score(errors: Float[Array, "n 1+k"], S: PerRow, design: Design) -> Scalar:
    """The log likelihood, from each column's one-step errors and their common variance."""
    inside = design.inside
    V = design.variances
    flat = design.flat
    S = jnp.where(inside, S, 1)
    errors = jnp.where(inside[:, None], errors, 0)
    residuals = errors[:, 0]
    total = jnp.log(S).sum()
    if len(V):
        E = errors[:, 1:]
        products = matmul(E.T, errors / S[:, None])
        B = products[:, 1:] * V[None] + jnp.diag(jnp.where(flat, 0, jnp.ones_like(V)))
        gamma, log_determinant = solve_with_log_determinant(B, products[:, 0])
        # The residuals are formed, since a difference of two sums of squares would cancel.
        residuals -= matmul(E, V * gamma)
        total += jnp.sum(jnp.where(flat, 0, V * gamma**2)) + log_determinant
    count = inside.sum(dtype=S.dtype) - flat.sum(dtype=S.dtype)
    return design.rest - (total + jnp.sum(residuals**2 / S) + count * math.log(2 * math.pi)) / 2

"""The likelihood of a panel, which has the same S rows at every time, in O(S) a row.

Let the kernel be B·k(t, t′), where B is the covariance of one time's rows. In units of each row's
noise, B = UΛUᵀ. Then the entries of Uᵀy are S independent series, with the kernels λ·k and a noise
of 1 (Bruinsma and others, 2020). Each goes through the ordinary filter, with k's state alone.
"""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .. import fields
from .._linalg.tiles import matmul
from .._linalg.trees import at
from .._xla.batching import if_any
from ..kernels import Kernel
from ..kernels import reading as kernels
from ..rowvalues import Row
from ..series import ColumnSpec, Inputs, Table
from ..statespace.steps import Scalar
from .base import Model, observation_model_of
from .evaluation import OrderedTable, mean_at, rows_of

Evidence = Callable[[Model, Table | OrderedTable], Scalar]


def width_of(table: Table, length: int, specs: tuple[ColumnSpec, ...]) -> int:
    """How many rows each time has, if the host sees them repeat yerr and the columns; or 0."""
    if table.times.on_device:
        return 0
    times = table.times[:length]
    inputs = table.inputs
    width = int(np.sum(times - times[0] == 0))
    if not 1 < width < length or length % width:
        return 0
    columns = [(inputs.numbers if x.labels is None else inputs.codes)[x.column] for x in specs]
    columns += [] if table.yerr is None else [table.yerr]
    if not all(isinstance(column, np.ndarray) for column in columns):
        return 0
    alike = [column[:length].reshape(-1, width) for column in columns]
    alike += [part.reshape(-1, width).T for part in times.parts]
    # Gaps in a traced y are found by the compiled call, which then runs the ordinary filter.
    if isinstance(table.y, np.ndarray):
        alike.append(np.isnan(table.y[:length]).reshape(-1, width).T)
    return width if all((x == x[0]).all() for x in alike) else 0


def log_likelihood(model: Model, data: OrderedTable, ordinary: Evidence) -> Scalar:
    """Where the rotation would be inexact, or anything is amiss, the `ordinary` way decides."""
    across, along = cast(tuple[Kernel, Kernel], kernels.separated(model.kernel))
    table = data.table
    width = table.panel
    dtype = table.y.dtype
    seen = ~jnp.isnan(table.y)
    rows, _ = rows_of(table)
    count = len(table) // width

    def by_time(column: Array) -> Array:
        return column[: count * width].reshape(count, width)

    first = at(rows, slice(width))
    noise = observation_model_of(model).noise_at(first, jnp.ones(width, bool), dtype)
    noise += jnp.zeros(width, dtype) if table.yerr is None else table.yerr[:width] ** 2
    B, known = _covariance(across, first, dtype)
    y = by_time(jnp.where(seen, table.y - mean_at(model, rows, seen, dtype), 0))
    seen = by_time(seen)
    firsts = table.map(lambda column: column[: count * width : width])

    def rotated(model: Model, along: Kernel, B: Array, noise: Array, y: Array) -> Scalar:
        def one(z: Float[Array, " n"], noise: Scalar) -> Scalar:
            own = fields.altered(model, kernel=along, noise_variance=noise, mean=None)
            z = jnp.where(seen[:, 0], z, jnp.nan)
            return ordinary(own, firsts.replace(y=z, yerr=None, inputs=Inputs(), panel=0))

        values, U = jnp.linalg.eigh(_whitened(B, noise))
        # Each series is divided by √λ, so that they all share k's transitions.
        Z = matmul(y * lax.rsqrt(noise)[None], U) * lax.rsqrt(values)[None]
        jacobian = -0.5 * seen[:, 0].sum(dtype=dtype) * (jnp.log(noise) + jnp.log(values)).sum()
        return jax.vmap(one, (1, 0))(Z, 1 / values).sum() + jacobian

    valid = data.valid & known & fields.all_allowed(model) & jnp.isfinite(y).all()
    whole = jnp.all(seen == seen[:, :1])
    return if_any(
        ~(valid & whole & _is_sound(lax.stop_gradient(_whitened(B, noise)))),
        lambda model, *_: ordinary(model, data),
        rotated,
        model,
        along,
        B,
        noise,
        y,
    )


def _covariance(
    kernel: Kernel, rows: Row, dtype: np.dtype
) -> tuple[Float[Array, "S S"], Bool[Array, ""]]:
    """HPHᵀ, and whether all of the rows may be observed."""
    dynamics = kernels.dynamics_of(kernel, dtype)
    every = jnp.ones(len(rows.time), bool)
    H, known = kernels.observations(kernel, dynamics, rows, every)
    H = jax.vmap(lambda row: row.filled(dynamics.zeros()).dense())(H)
    B = matmul(matmul(H, dynamics.initial().covariance.dense()), H.T)
    return B, jnp.all(known & kernels.at_sites(kernel, rows.inputs))


def _whitened(B: Float[Array, "S S"], noise: Float[Array, " S"]) -> Float[Array, "S S"]:
    return B * jnp.outer(lax.rsqrt(noise), lax.rsqrt(noise))


def _is_sound(B: Float[Array, "S S"]) -> Bool[Array, ""]:
    """Whether the least eigenvalue is accurate, and no two are so near that U has no slope."""
    values = jnp.linalg.eigvalsh(jnp.where(jnp.isfinite(B).all(), B, 0))
    eps = float(jnp.finfo(B.dtype).eps)
    apart = jnp.diff(values) > eps ** (1 / 3) * values[1:]
    return apart.all() & (values[0] > eps**0.5 * jnp.maximum(values[-1], 1))

"""The likelihood of a panel, which has the same S rows at every time, in O(S) a row.

Let the kernel be B·k(t, t′), where B is the covariance of one time's rows. In units of each row's
noise, B = UΛUᵀ. Then the entries of Uᵀy are S independent series, with the kernels λ·k and a noise
of 1 (Bruinsma and others, 2020). Each goes through the ordinary filter, with k's state alone.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .. import fields
from .._linalg.tiles import matmul
from .._linalg.trees import at
from ..kernels import reading as kernels
from ..kernels.hooks import KernelHooks
from ..rowvalues import Row, rows_of
from ..solvers import likelihood
from ..solvers.base import Solver
from ..solvers.process import Process
from ..statespace.steps import Scalar
from .base import Model
from .evaluation import OrderedTable, mean_at


def without_mean(model: Model, data: OrderedTable) -> tuple[Model, OrderedTable, Bool[Array, ""]]:
    """With the mean taken from y, and whether it was finite at every observed row."""
    table = data.table
    seen = ~jnp.isnan(table.y)
    y = table.y - jnp.where(seen, mean_at(model, rows_of(table)[0], seen, table.y.dtype), 0)
    valid = jnp.all(jnp.isfinite(y) | ~seen) & fields.all_allowed(model)
    centred = fields.altered(model, mean=None, _constants=frozenset())
    return centred, data._replace(table=table.replace(y=y)), valid


def log_likelihood(solver: Solver, model: Model, data: OrderedTable) -> Scalar:
    """For a model with no mean. It is NaN where the rotation would be inexact."""
    of_inputs, of_time = cast(tuple[KernelHooks, KernelHooks], kernels.separated(model.kernel))
    table = data.table
    width = solver.plan.width
    count = len(table) // width
    dtype = table.y.dtype

    first_time = at(rows_of(table)[0], slice(width))
    noise = model._observation_model().noise_at(first_time, jnp.ones(width, bool), dtype)
    noise += jnp.zeros(width, dtype) if table.yerr is None else table.yerr[:width] ** 2
    B, known = _covariance(of_inputs, first_time, dtype)
    y = table.y[: count * width].reshape(count, width)
    seen = ~jnp.isnan(y)
    whole = jnp.all(seen == seen[:, :1])
    sound = data.valid & known & whole & _is_sound(lax.stop_gradient(_whitened(B, noise)))
    # Harmless values stand in, so that not even a second derivative meets a NaN.
    B = jnp.where(sound, B, jnp.diag(jnp.arange(1, width + 1, dtype=dtype)))
    noise = jnp.where(sound, noise, 1)

    values, U = jnp.linalg.eigh(_whitened(B, noise))
    # Each series is divided by √λ, so that they all share k's transitions.
    Z = matmul(jnp.where(seen, y, 0) * lax.rsqrt(noise)[None], U) * lax.rsqrt(values)[None]
    jacobian = -0.5 * seen[:, 0].sum(dtype=dtype) * (jnp.log(noise) + jnp.log(values)).sum()
    each_time = slice(0, count * width, width)
    dt = data.timeline._replace(times=data.timeline.times[each_time]).steps(dtype)
    unpadded = at(table.unpadded, each_time)
    process = Process(kernels.dynamics_of(of_time, dtype), None, dt, unpadded=unpadded)

    def one_series(z: Float[Array, " n"], noise: Scalar) -> Scalar:
        observed = process.observed(jnp.where(seen[:, 0], z, jnp.nan), noise)
        return likelihood.log_likelihood(solver.by_rows().under_vmap(width), *observed)

    value = jax.vmap(one_series, (1, 0))(Z, 1 / values).sum() + jacobian
    return jnp.where(sound, value, jnp.nan)


def _covariance(
    kernel: KernelHooks, rows: Row, dtype: np.dtype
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

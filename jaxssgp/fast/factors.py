"""The likelihood of k factors, with each time's rows collapsed to k (Jungbacker and Koopman, 2015).

Given the factors g, a time's rows have the log density −gᵀJg/2 + bᵀg + c. With J = LLᵀ that is the
density of the k values L⁻¹b, which see Lᵀg with a noise of 1, times a constant. A missing cell only
leaves its term out of J and b.

The kernel must be one `Factors` whose factors read no inputs, and the times must be concrete. It
gives way if a row has no noise.
"""

import dataclasses
import math
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .. import fields, tracers
from .._linalg.products import matmul
from .._linalg.solve import semidefinite_root
from ..dynamics.process import Problem
from ..kernels import reading as kernels
from . import likelihood
from .cells import Cells
from .loops import Runner
from .steps import Scalar
from .system import system_of


def log_likelihood(runner: Runner, problem: Problem) -> Scalar:
    process = problem.process
    kernel, rows, *_ = cast(Any, process.H)
    dtype = problem.y.dtype
    loadings = kernel.loadings.astype(dtype)
    factors = loadings.shape[1]
    label = rows.inputs.place(kernel.column, kernel.labels)
    cells = Cells.of(runner.path, problem, label)
    loadings = loadings[label[: cells.shape[1]]] if runner.path.filled else loadings
    seen = ~jnp.isnan(problem.y)
    y = jnp.where(seen, problem.y, 0)
    # A noise that all rows share stays out of their sums, which then need no gradient.
    alike = problem.extra is None
    scale = problem.noise if alike else 1
    own_noise = jnp.ones((), dtype) if alike else jnp.where(seen, problem.noises(), 1)
    weight, weighted = (seen.astype(dtype), y) if alike else (seen / own_noise, y / own_noise)
    weights = cells.sums(weight)
    observed = weights.sum(0).sum() if alike else seen.sum(dtype=dtype)

    products = (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), -1)
    J = matmul(weights, products / scale).reshape(-1, factors, factors)
    L = jax.vmap(semidefinite_root)(J)
    z, used = jax.vmap(_solved)(L, matmul(cells.sums(weighted), loadings / scale))
    rest = matmul(weighted, y) / scale - jnp.sum(z * z)
    rest += jnp.log(own_noise).sum() + observed * jnp.log(scale)
    rest += math.log(2 * math.pi) * (observed - used.sum(dtype=dtype))

    own = block_diag(*(fields.cast(x, dtype).sde().H for x in kernel.factors))
    collapsed = dataclasses.replace(
        process,
        dt=jnp.pad(cells.dt[:, None], [(0, 0), (0, factors - 1)]).reshape(-1),
        H=matmul(L.mT.reshape(-1, factors), own),
        unpadded=None,
    )
    system, each = system_of(collapsed.observed(jnp.where(used, z, jnp.nan).reshape(-1), 1.0))
    value = likelihood.log_likelihood(runner, system, each) - rest / 2
    valid = cells.fits & (scale * own_noise > 0).all()
    # The two sums of squares cancel where the noise is far below y.
    eps = float(jnp.finfo(dtype).eps)
    accurate = eps * jnp.sum(z * z) < eps**0.6 * observed
    return tracers.nan_unless(
        value, valid & accurate & system.is_sound() & kernels.is_proper(kernel)
    )


def _solved(L: Float[Array, "k k"], b: Float[Array, " k"]) -> tuple[Array, Array]:
    """L⁻¹b, with 0 for each column of zeros; and which columns are not."""
    used = jnp.diagonal(L) > 0
    z: list[Array] = []
    for i in range(len(b)):
        rest = b[i] - sum(L[i, j] * z[j] for j in range(i))
        z.append(jnp.where(used[i], rest / jnp.where(used[i], L[i, i], 1), 0))
    return jnp.stack(z), used

"""The likelihood of k factors, with each time's rows collapsed to k (Jungbacker and Koopman, 2015).

Given the factors g, a time's rows have the log density −gᵀJg/2 + bᵀg + c. With J = LLᵀ that is the
density of the k values L⁻¹b, which see Lᵀg with a noise of 1, times a constant. A missing cell only
leaves its term out of J and b.

The kernel must be one `Factors` whose factors read no inputs, and the times must be concrete. It
gives way if a row has no noise.
"""

import dataclasses
import itertools
import math
from typing import Any, cast

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from .. import fields, tracers
from .._linalg.products import matmul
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

    # With the times along the last axis, each entry of J is a vector.
    pairs = [(i, j) for i in range(factors) for j in range(i + 1)]
    products = jnp.stack([loadings[:, i] * loadings[:, j] for i, j in pairs]) / scale
    J = dict(zip(pairs, matmul(products, weights.T), strict=True))
    L, z, used = _whitened(J, matmul(loadings.T / scale, cells.sums(weighted).T))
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
        value, valid & accurate & system.is_sound(each) & kernels.is_proper(kernel)
    )


def _whitened(
    J: dict[tuple[int, int], Float[Array, " times"]], b: Float[Array, "k times"]
) -> tuple[Float[Array, "times k k"], Float[Array, "times k"], Bool[Array, "times k"]]:
    """Cholesky's L, from J's lower triangle; L⁻¹b; and which columns of L are not left at 0.

    A pivot at rounding level is left out, as where a time has fewer rows than there are factors.
    """
    least = 16 * float(jnp.finfo(b.dtype).eps)
    indices = range(len(b))
    L = dict.fromkeys(itertools.product(indices, indices), jnp.zeros_like(b[0]))
    z, used = [], []
    for j in indices:
        rest = [J[i, j] - sum(L[i, s] * L[j, s] for s in range(j)) for i in indices[j:]]
        used.append(rest[0] > least * J[j, j])
        inverse = jnp.where(used[j], lax.rsqrt(jnp.where(used[j], rest[0], 1)), 0)
        L |= {(i, j): x * inverse for i, x in zip(indices[j:], rest, strict=True)}
        z.append((b[j] - sum(L[j, s] * z[s] for s in range(j))) * inverse)
    entries = jnp.stack(list(L.values()), -1).reshape(-1, len(b), len(b))
    return entries, jnp.stack(z, -1), jnp.stack(used, -1)

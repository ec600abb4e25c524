"""The likelihood of a panel, which has the same S rows at every time, in O(S) a row.

Let the kernel be B·k(t, t′), where B is the covariance of one time's rows. In units of each row's
noise, B = UΛUᵀ. Then the entries of Uᵀy are S independent series, with the kernels λ·k and a noise
of 1 (Bruinsma and others, 2020). Each goes through the ordinary filter, with k's state alone.

The times must be concrete, and a time may be missing only as a whole. The kernel must be a product
of `Groups`, `Spatial` or `Regression` with kernels of time alone, with no lag or duration, and each
row's noise the same at every time. The method gives way if two eigenvalues agree to a relative
eps^(1/3), as they do for a symmetric lattice of sites, or if the least is below √eps times the
larger of 1 and the greatest.
"""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._linalg.products import matmul
from .._linalg.trees import at
from .._xla.hints import first_true
from ..dynamics.process import Problem, Process
from ..kernels import reading as kernels
from ..kernels.hooks import KernelHooks
from ..rowvalues import Row
from . import likelihood
from .loops import Runner
from .steps import Scalar
from .system import system_of


def log_likelihood(runner: Runner, problem: Problem) -> Scalar:
    """It never builds H, which would cost as much as all the rest."""
    kernel, rows, *_ = cast(kernels.UnbuiltH, problem.process.H)
    of_inputs, of_time = cast(tuple[KernelHooks, KernelHooks], kernels.separated(kernel))
    width = runner.path.width
    count = len(problem.y) // width
    dtype = problem.y.dtype
    y = problem.y[: count * width].reshape(count, width)
    seen = ~jnp.isnan(y)
    noise = problem.noises()[: count * width].reshape(count, width)[first_true(seen[:, 0])]
    B, known = covariance_between(of_inputs, at(rows, slice(width)), dtype)
    whole = jnp.all(seen == seen[:, :1])
    sound = known & whole & _is_sound(lax.stop_gradient(_whitened(B, noise)))
    # Harmless values stand in, so that not even a second derivative meets a NaN.
    B = jnp.where(sound, B, jnp.diag(jnp.arange(1, width + 1, dtype=dtype)))
    noise = jnp.where(sound, noise, 1)
    values, U = jnp.linalg.eigh(_whitened(B, noise))
    # Each series is divided by √λ, so that they all share k's transitions.
    Z = matmul(jnp.where(seen, y, 0) * lax.rsqrt(noise)[None], U) * lax.rsqrt(values)[None]
    jacobian = -0.5 * seen[:, 0].sum(dtype=dtype) * (jnp.log(noise) + jnp.log(values)).sum()
    each_time = slice(0, count * width, width)
    dt, unpadded = at((problem.process.dt, problem.process.unpadded), each_time)
    process = Process(kernels.dynamics_of(of_time, dtype), dt, unpadded=unpadded)

    def one_series(z: Float[Array, " n"], noise: Scalar) -> tuple[Scalar, Bool[Array, ""]]:
        system, rows = system_of(process.observed(jnp.where(seen[:, 0], z, jnp.nan), noise))
        value = likelihood.log_likelihood(runner.under_vmap(width), system, rows)
        return value, system.is_sound()

    each, accurate = jax.vmap(one_series, (1, 0))(Z, 1 / values)
    return jnp.where(sound & accurate.all(), each.sum() + jacobian, jnp.nan)


def covariance_between(
    kernel: KernelHooks, rows: Row, dtype: np.dtype
) -> tuple[Float[Array, "S S"], Bool[Array, ""]]:
    """HPHᵀ, and whether all of the rows may be observed."""
    H, known = kernels.observations(kernel, dtype, rows, jnp.ones(len(rows.time), bool))
    dynamics = kernels.dynamics_of(kernel, dtype)
    H = matmul(H, dynamics.basis()[0])
    B = matmul(matmul(H, dynamics.initial()), H.T)
    return B, jnp.all(known & kernels.at_sites(kernel, rows.inputs))


def _whitened(B: Float[Array, "S S"], noise: Float[Array, " S"]) -> Float[Array, "S S"]:
    return B * jnp.outer(lax.rsqrt(noise), lax.rsqrt(noise))


def _is_sound(B: Float[Array, "S S"]) -> Bool[Array, ""]:
    """Whether the least eigenvalue is accurate, and no two are so near that U has no slope."""
    values = jnp.linalg.eigvalsh(jnp.where(jnp.isfinite(B).all(), B, 0))
    eps = float(jnp.finfo(B.dtype).eps)
    apart = jnp.diff(values) > eps ** (1 / 3) * values[1:]
    return apart.all() & (values[0] > eps**0.5 * jnp.maximum(values[-1], 1))

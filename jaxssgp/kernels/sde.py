"""A linear SDE in the textbook's form, and how one becomes a subsystem for the solvers."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Bool, Float

from .. import fields, tracers
from .._linalg.products import matmul
from ..dynamics.discretisation import GeneralSubsystem
from ..dynamics.subsystems import ClosedFormSubsystem, Subsystem


class SDE(eqx.Module):
    """dx = Fx dt + L dβ and f = Hx, where the white noise dβ/dt has spectral density Qc.

    Attributes:
        F: shape (d, d).
        L: shape (d, s).
        Qc: shape (s, s).
        H: shape (1, d).
        P0: shape (d, d), the covariance at the start; None means the stationary covariance.
    """

    F: Float[Array, "d d"] | Any = fields.field("constant")
    L: Float[Array, "d s"] | Any = fields.field("constant")
    Qc: Float[Array, "s s"] | Any = fields.field("constant")
    H: Float[Array, "1 d"] | Any = fields.field("constant")
    P0: Float[Array, "d d"] | Any = fields.field("constant", default=None)

    def __check_init__(self) -> None:
        given = {
            name: x
            for name in ("F", "L", "Qc", "H", "P0")
            if (x := getattr(self, name)) is not None
        }
        for name, matrix in given.items():
            if not fields.is_float_array(matrix):
                raise TypeError(f"{name} must be a matrix of real numbers, got {matrix!r}.")
        d, s = ((x.shape or (1,))[0] for x in (self.F, self.Qc))
        for name, shape in {
            "F": (d, d),
            "L": (d, s),
            "Qc": (s, s),
            "H": (1, d),
            "P0": (d, d),
        }.items():
            if name in given and given[name].shape != shape:
                raise ValueError(
                    f"{name} must have shape {shape}, got {given[name].shape}. The shapes are "
                    "F (d, d), L (d, s), Qc (s, s), H (1, d) and P0 (d, d)."
                )


def general_subsystem(sde: SDE) -> GeneralSubsystem:
    return GeneralSubsystem.of(sde.F, sde.L, sde.Qc, sde.H, sde.P0)


def initial_covariance(sde: SDE) -> Float[Array, "d d"]:
    """P0, or the stationary covariance."""
    if sde.P0 is not None:
        return sde.P0
    subsystem = general_subsystem(sde)
    return subsystem.P0 * subsystem.scales[:, None] * subsystem.scales[None, :]


def completed(sde: SDE) -> SDE:
    return SDE(sde.F, sde.L, sde.Qc, sde.H, initial_covariance(sde))


def product(left: SDE, right: SDE) -> SDE:
    """The SDE whose covariance is the product of the two."""
    I1, I2 = (jnp.eye(len(sde.F), dtype=sde.F.dtype) for sde in (left, right))
    P1 = initial_covariance(left)
    P2 = initial_covariance(right)
    return SDE(
        F=jnp.kron(left.F, I2) + jnp.kron(I1, right.F),
        L=jnp.hstack([jnp.kron(left.L, I2), jnp.kron(I1, right.L)]),
        Qc=block_diag(jnp.kron(left.Qc, P2), jnp.kron(P1, right.Qc)),
        H=jnp.kron(left.H, right.H),
        P0=jnp.kron(P1, P2),
    )


def chain(
    last_row: Float[Array, " d"], Qc: Array, P0: Array | None = None, H: Array | None = None
) -> SDE:
    """The SDE whose state is (f, f′, f″, …), with noise on the last derivative."""
    identity = jnp.eye(len(last_row), dtype=last_row.dtype)
    F = jnp.vstack([identity[1:], last_row[None]])
    return SDE(F, identity[:, -1:], jnp.reshape(Qc, (1, 1)), identity[:1] if H is None else H, P0)


def side_by_side(stacked: SDE) -> SDE:
    """The sum of SDEs of one size, which are stacked along a leading axis."""

    def diagonal(blocks: Array) -> Array:
        count, rows, columns = blocks.shape
        same = jnp.eye(count, dtype=bool)[:, None, :, None]
        return jnp.where(same, blocks[:, :, None, :], 0).reshape(count * rows, count * columns)

    F, L, Qc, P0 = map(diagonal, (stacked.F, stacked.L, stacked.Qc, initial_covariance(stacked)))
    return SDE(F, L, Qc, stacked.H.reshape(1, -1), P0)


def check_stable(F: ArrayLike, fix: str) -> None:
    if tracers.is_traced(F):
        return
    roots = np.linalg.eigvals(np.asarray(F, np.float64))
    worst = roots[np.argmax(roots.real + 1e-14 * np.abs(roots))]
    if worst.real >= -1e-14 * abs(worst):
        raise ValueError(
            f"F is not stable: it has the eigenvalue {worst:.4g}, whose real part is not "
            f"negative, so the process has no stationary covariance. {fix}"
        )


def concrete_sde(kernel: Any) -> SDE:
    """The kernel's SDE, with whatever does not depend on traced values left concrete."""
    with jax.ensure_compile_time_eval():
        sde = kernel.sde()
    if not isinstance(sde, SDE):
        raise TypeError(f"{type(kernel).__name__}.sde() must return a kernels.SDE, got {sde!r}.")
    return sde


def noise_stays_out(sde: SDE, order: int) -> Bool[Array, ""] | bool:
    """Whether white noise stays out of f and its derivatives below `order`, so that one exists."""
    xp, times = (jnp, matmul) if tracers.is_traced(sde) else (np, np.matmul)
    F, L, Qc, (row,) = map(xp.asarray, (sde.F, sde.L, sde.Qc, sde.H))
    size = xp.abs(row)
    smooth = True
    slack = 100 * float(jnp.finfo(sde.F.dtype).eps)
    for _ in range(order):
        leak = times(times(row, L), Qc)
        scale = times(times(size, xp.abs(L)), xp.abs(Qc))
        smooth &= ~xp.any(xp.abs(leak) > slack * scale)
        row = times(row, F)
        size = times(size, xp.abs(F))
    return smooth


def is_driven(kernel: Any) -> bool:
    sde = concrete_sde(kernel)
    return all(tracers.is_traced(x) or np.any(np.asarray(x)) for x in (sde.L, sde.Qc))


def check_own_sde(kernel: Any) -> None:
    """What can be told of a user's own kernel before it is used."""
    sde = concrete_sde(kernel)
    if sde.P0 is None and not kernel.stationary:
        raise ValueError(f"{type(kernel).__name__} is not stationary, so its SDE must give P0.")
    if sde.P0 is None:
        check_stable(sde.F, "Give P0, and in a subclass set stationary = False.")
    elif kernel.stationary and not tracers.is_traced(sde):
        F, L, Qc, P0 = (np.asarray(x, np.float64) for x in (sde.F, sde.L, sde.Qc, sde.P0))
        noise = L @ Qc @ L.T
        std = np.sqrt(np.abs(np.diag(P0)))
        size = np.outer(np.abs(F) @ std, std)
        if (np.abs(F @ P0 + P0 @ F.T + noise) > 1e-3 * (size + size.T + np.abs(noise))).any():
            raise ValueError(
                f"{type(kernel).__name__}'s P0 is not its stationary covariance, so the process "
                "has a start. Set stationary = False in the class, or leave P0 out."
            )


def subsystem_of(kernel: Any, *, closed_form: bool) -> Subsystem:
    sde = kernel.sde()
    if closed_form:
        diffusion = matmul(matmul(sde.L, sde.Qc), sde.L.T)
        return ClosedFormSubsystem(kernel, initial_covariance(sde), sde.H, sde.F, diffusion)
    return general_subsystem(sde)

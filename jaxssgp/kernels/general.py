"""Kernels given by their equations: a rational spectrum, or any linear SDE."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import fields
from ..dynamics.stacks import Stack
from .base import Kernel
from .hooks import Traits, check_state_dim
from .scales import Extent
from .sde import SDE, chain, check_stable, completed, general_subsystem


class CARMA(Kernel):
    """The spectrum |Σⱼ maⱼ(iω)ʲ|² / |(iω)ᵖ + Σⱼ arⱼ(iω)ʲ|², with j from 0.

    Its state is (x, x′, …) for the autoregression x, and f = Σⱼ maⱼx⁽ʲ⁾.

    Args:
        ar: shape (p,). The polynomial's roots must have negative real parts.
        ma: shape (q,), with 1 ≤ q ≤ p.
    """

    ar: Float[Array, " p"] | Any = fields.vector(strict=True)
    ma: Float[Array, " q"] | Any = fields.vector("real")

    def __check_init__(self) -> None:
        if not 1 <= len(self.ma) <= len(self.ar):
            raise ValueError(
                f"CARMA needs 1 <= len(ma) <= len(ar), got {len(self.ma)} and {len(self.ar)}."
            )
        check_state_dim(self.state_dim)
        if not fields.is_traced(self.ar):
            F = np.vstack([np.eye(self.state_dim)[1:], -np.asarray(self.ar)])
            check_stable(F, "Choose `ar` so that every root of its polynomial is stable.")

    @property
    def state_dim(self) -> int:
        return self.ar.shape[-1]

    def _traits(self) -> Traits:
        return Traits(driven=True, derivatives=self.state_dim - self.ma.shape[-1])

    def _equations(self) -> SDE:
        H = jnp.pad(self.ma, (0, self.state_dim - len(self.ma)))[None]
        return chain(-self.ar, jnp.ones((), self.ar.dtype), H=H)

    def sde(self) -> SDE:
        return completed(self._equations())

    def _stacks(self) -> list[Stack]:
        return [Stack.single(general_subsystem(self._equations()))]

    def _real_units(self, extent: Extent) -> dict[str, Array]:
        rate = self.ar[0] ** (1 / len(self.ar))
        powers = rate ** extent.xp.arange(len(self.ma), dtype=rate.dtype)
        return {"ma": extent.xp.max(abs(self.ma) * powers) / powers}


class LinearSDE(Kernel):
    """The process f = Hx, where dx = Fx dt + L dβ and dβ/dt has spectral density Qc.

    The matrices are constants. To fit them, subclass `Kernel`.

    Args:
        F: shape (d, d).
        L: shape (d, s).
        Qc: shape (s, s).
        H: shape (1, d).
        P0: shape (d, d), the covariance at the start. Without it the process is stationary, and F
            must be stable.
    """

    F: Float[Array, "d d"] | Any = fields.field("constant")
    L: Float[Array, "d s"] | Any = fields.field("constant")
    Qc: Float[Array, "s s"] | Any = fields.field("constant")
    H: Float[Array, "1 d"] | Any = fields.field("constant")
    P0: Float[Array, "d d"] | Any = fields.field("constant", default=None)

    def __check_init__(self) -> None:
        self._equations()
        check_state_dim(self.state_dim)
        for name, matrix in ("Qc", self.Qc), ("P0", self.P0):
            if matrix is not None:
                fields.check_covariance(name, matrix)
        if self.P0 is None:
            check_stable(self.F, "Give P0, the covariance at the start.")

    @property
    def stationary(self) -> bool:
        return self.P0 is None

    @property
    def state_dim(self) -> int:
        return self.F.shape[-1]

    def _traits(self) -> Traits:
        return Traits(driven=True, derivatives=None)

    def _equations(self) -> SDE:
        return SDE(self.F, self.L, self.Qc, self.H, self.P0)

    def sde(self) -> SDE:
        return completed(self._equations())

    def _stacks(self) -> list[Stack]:
        return [Stack.single(general_subsystem(self._equations()))]

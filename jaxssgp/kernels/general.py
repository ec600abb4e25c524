"""Kernels given by their equations: a rational spectrum, or any linear SDE."""

import functools
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import fields, tracers
from ..dynamics.stacks import Stack
from ..rowvalues import Row, check_column_name
from ..series import ColumnSpec
from .base import Kernel
from .forcing import Forcing, read_forcing, state_mean
from .hooks import Traits, check_state_dim
from .scales import Extent, positive_or_one
from .sde import SDE, chain, check_stable, completed, general_subsystem, noise_stays_out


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
        if not tracers.is_traced(self.ar):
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

    With a known input u, dx = (Fx + Bu) dt + L dβ. B is fitted, and the other matrices are
    constants. To fit those, subclass `Kernel`.

    Args:
        F: shape (d, d).
        L: shape (d, s).
        Qc: shape (s, s).
        H: shape (1, d); or with `output`, (p, d).
        P0: shape (d, d), the covariance at the start. Without it the process is stationary, and F
            must be stable.
        output: the name of a column of `inputs`, whose whole number says which row of H a row sees.
        B: shape (d, k).
        forcing: u, as (times, values) of shapes (m,) and (m, k). Each row holds from its time to
            the next, and the last for ever. Before the first, u is 0.
    """

    F: Float[Array, "d d"] | Any = fields.field("constant")
    L: Float[Array, "d s"] | Any = fields.field("constant")
    Qc: Float[Array, "s s"] | Any = fields.field("constant")
    H: Float[Array, "1 d"] | Any = fields.field("constant")
    P0: Float[Array, "d d"] | Any = fields.field("constant", default=None)
    output: str | None = eqx.field(static=True, default=None, kw_only=True)
    B: Float[Array, "d k"] | Any = fields.field("real", default=None, kw_only=True)
    forcing: Forcing | Any = fields.field(
        "constant", default=None, kw_only=True, converter=read_forcing
    )

    def __check_init__(self) -> None:
        if self.output is not None:
            check_column_name(self.output, "output")
            fields.check(self)
            if self.H.ndim != 2 or not len(self.H) or self.H.shape[1:] != self.F.shape[-1:]:
                shape = f"(outputs, {self.state_dim})"
                raise ValueError(f"With output, H must have shape {shape}, got {self.H.shape}.")
        self._equations()
        if (self.B is None) != (self.forcing is None):
            raise ValueError("B and forcing go together: give both, or neither.")
        if self.B is not None and np.shape(self.B) != (
            shape := (self.state_dim, self.forcing.values.shape[-1])
        ):
            raise ValueError(f"B must have shape (d, inputs) = {shape}, got {np.shape(self.B)}.")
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

    @property
    def _reads_rows(self) -> bool:
        return self.output is not None

    def _equations(self, output: int = 0) -> SDE:
        H = self.H if self.output is None else self.H[output : output + 1]
        return SDE(self.F, self.L, self.Qc, H, self.P0)

    def sde(self) -> SDE:
        sde = completed(self._equations())
        return sde if self.output is None else fields.altered(sde, H=jnp.nan * sde.H)

    def _stacks(self) -> list[Stack]:
        sde = self._equations()
        # The solvers skip the entries of the state that this H does not see.
        sde = sde if self.output is None else fields.altered(sde, H=jnp.ones_like(sde.H))
        return [Stack.single(general_subsystem(sde))]

    def _has_derivative(self, order: int) -> Bool[Array, ""] | bool:
        with jax.ensure_compile_time_eval():
            each = map(self._equations, range(len(self.H)))
            return functools.reduce(operator.and_, (noise_stays_out(x, order) for x in each))

    def _column_specs(self) -> list[ColumnSpec]:
        return [] if self.output is None else [ColumnSpec(self.output, tuple(range(len(self.H))))]

    def _observation(self, row: Row) -> Float[Array, " d"]:
        (spec,) = self._column_specs() or [None]
        return jnp.asarray(self.H)[
            0 if spec is None else row.inputs.place(spec.column, spec.labels or ())
        ]

    def _is_forced(self) -> bool:
        return self.forcing is not None

    def _state_mean(self, row: Row) -> Float[Array, " d"]:
        return state_mean(self.F, self.B, self.forcing, row.time)

    def _real_units(self, extent: Extent) -> dict[str, Array]:
        if self.B is None:
            return {}
        return {"B": positive_or_one(extent.xp, abs(self.B).max()) + 0 * self.B}

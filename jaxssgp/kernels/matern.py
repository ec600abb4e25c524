"""Matérn kernels of half-integer order, alone and as a spectral mixture."""

import math
import numbers
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import fields
from .._xla.elementary import exp
from ..dynamics.special import incomplete_gammas, poisson_terms
from ..dynamics.stacks import Stack
from ..dynamics.subsystems import (
    LARGEST_UNROLLED,
    ProductSubsystem,
    Scalar,
    Small,
    Subsystem,
    as_array,
)
from .base import Kernel
from .hooks import Traits, check_state_dim
from .periodic import RotationSubsystem, rotation_sde
from .scales import Extent, period_unit
from .sde import SDE, chain, product, side_by_side

_LARGEST_NU = 100.5


class MaternSubsystem(Subsystem):
    """A cascade of p + 1 equal first-order filters, dxᵢ/dt = λ(xᵢ₊₁ − xᵢ), with f = x₀.

    In these coordinates A is triangular, and each entry of Q is its stationary value times an
    incomplete gamma function, so nothing cancels.
    """

    rate: Scalar
    variance: Scalar
    order: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.order + 1

    def _stationary(self, i: int, j: int) -> float:
        p = self.order
        return math.comb(2 * p - i - j, p - i) * 2 ** (i + j) / math.comb(2 * p, p)

    def _matrix(
        self, values: list[Array], pick: Callable[[int, int], int], weight: Callable[..., float]
    ) -> Small:
        """The matrix of weight(i, j)·values[pick(i, j)]."""
        grid = [[(pick(i, j), weight(i, j)) for j in range(self.size)] for i in range(self.size)]
        if self.size > LARGEST_UNROLLED:
            picks, weights = np.moveaxis(np.array(grid), -1, 0)
            return jnp.stack(values)[picks.astype(int)] * weights.astype(self.dtype)
        return [
            [None if w == 0 else values[n] if w == 1 else w * values[n] for n, w in row]
            for row in grid
        ]

    def transition(self, dt: Scalar) -> tuple[Small, Small]:
        x = self.rate * dt
        decay = exp(-x)
        terms = poisson_terms(self.size, x, decay)
        gammas = incomplete_gammas(2 * self.order + 1, 2 * x, decay * decay)
        noise = [self.variance * gamma for gamma in gammas[::-1]]
        A = self._matrix(terms, lambda i, j: abs(j - i), lambda i, j: float(j >= i))
        return A, self._matrix(noise, lambda i, j: i + j, self._stationary)

    def initial(self) -> Small:
        return self._matrix([self.variance], lambda i, j: 0, self._stationary)

    def basis(self) -> tuple[Small, Small]:
        n = range(self.size)
        pascal = np.array([[float(math.comb(i, j)) for j in n] for i in n])
        signed = pascal * (-1.0) ** np.add.outer(n, n)
        powers = jnp.stack([self.rate**i for i in n])
        return powers[:, None] * signed.astype(self.dtype), pascal.astype(self.dtype) / powers[None]


def _order_of(nu: object) -> int:
    if not isinstance(nu, numbers.Real):
        raise TypeError(f"nu must be a plain number, since it sets the state's size; got {nu!r}.")
    if not (0 < float(nu) <= _LARGEST_NU and float(nu) % 1 == 0.5):
        raise ValueError(
            f"nu must be a half-integer (0.5, 1.5, 2.5, …, {_LARGEST_NU}), got {nu}. No other has "
            "a finite state. For nu = infinity, use SquaredExponential."
        )
    return int(float(nu))


def _subsystem(lengthscale: Array, variance: Array, nu: float) -> MaternSubsystem:
    return MaternSubsystem(math.sqrt(2 * nu) / lengthscale, variance, _order_of(nu))


def _sde(subsystem: MaternSubsystem) -> SDE:
    p = subsystem.order
    rate = subsystem.rate
    last_row = jnp.stack([-float(math.comb(p + 1, i)) * rate ** (p + 1 - i) for i in range(p + 1)])
    Qc = subsystem.variance * (2 * rate) ** (2 * p + 1) / float(math.comb(2 * p, p))
    # Cov(f⁽ⁱ⁾, f⁽ʲ⁾) is ± the spectrum's moment of order i + j, and 0 if that is odd.
    moments = [subsystem.variance]
    for n in range(1, p + 1):
        moments.append(moments[-1] * rate**2 * ((2 * n - 1) / (2 * (p - n) + 1)))
    P0 = [
        [
            None if (i + j) % 2 else (-1) ** (abs(i - j) // 2) * moments[(i + j) // 2]
            for j in range(p + 1)
        ]
        for i in range(p + 1)
    ]
    return chain(last_row, Qc, as_array(P0, subsystem.dtype))


class AbstractMatern(Kernel):
    """What the Matérn kernels share."""

    lengthscale: fields.Number = fields.scalar(strict=True)
    variance: fields.Number = fields.scalar(default=1.0)
    nu: eqx.AbstractVar[float]  # pyright: ignore[reportGeneralTypeIssues]
    _transition_work: ClassVar[int | None] = 0

    @property
    def state_dim(self) -> int:
        return _order_of(self.nu) + 1

    def _traits(self) -> Traits:
        return Traits(driven=True, derivatives=_order_of(self.nu))

    def sde(self) -> SDE:
        return _sde(_subsystem(self.lengthscale, self.variance, self.nu))

    def _stacks(self) -> list[Stack]:
        return [Stack.single(_subsystem(self.lengthscale, self.variance, self.nu))]

    def _coherence_time(self, extent: Extent) -> Array:
        return self.lengthscale


class Matern(AbstractMatern):
    """σ²·2¹⁻ᵛ/Γ(ν)·xᵛKᵥ(x) with x = √(2ν)·τ/ℓ, for a half-integer ν.

    The process has ν − 1/2 derivatives, and its state is (f, f′, …) up to that one.

    Args:
        lengthscale: ℓ, a scalar.
        variance: σ², a scalar.
        nu: ν, which is not fitted.
    """

    nu: float = eqx.field(static=True, kw_only=True)

    def __check_init__(self) -> None:
        _order_of(self.nu)


class Matern12(AbstractMatern):
    """σ²·exp(−τ/ℓ), the Ornstein-Uhlenbeck process.

    Args:
        lengthscale: ℓ, a scalar.
        variance: σ², a scalar.
    """

    nu: ClassVar[float] = 0.5


class Matern32(AbstractMatern):
    """σ²(1 + x)·exp(−x) with x = √3·τ/ℓ.

    Args:
        lengthscale: ℓ, a scalar.
        variance: σ², a scalar.
    """

    nu: ClassVar[float] = 1.5


class Matern52(AbstractMatern):
    """σ²(1 + x + x²/3)·exp(−x) with x = √5·τ/ℓ.

    Args:
        lengthscale: ℓ, a scalar.
        variance: σ², a scalar.
    """

    nu: ClassVar[float] = 2.5


class Matern72(AbstractMatern):
    """σ²(1 + x + 2x²/5 + x³/15)·exp(−x) with x = √7·τ/ℓ.

    Args:
        lengthscale: ℓ, a scalar.
        variance: σ², a scalar.
    """

    nu: ClassVar[float] = 3.5


class SpectralMatern(Kernel):
    """Σᵢ Matern(τ; ℓᵢ, σᵢ²)·cos(2πτ/pᵢ), a mixture of peaks (Kom Samo and Roberts, 2015).

    Args:
        period: the pᵢ, of shape (components,).
        lengthscale: the ℓᵢ, of shape (components,).
        variance: the σᵢ², of shape (components,).
        nu: the half-integer order that the components share.
    """

    period: Float[Array, " components"] | Any = fields.vector(strict=True)
    lengthscale: Float[Array, " components"] | Any = fields.vector(strict=True)
    variance: Float[Array, " components"] | Any = fields.vector()
    nu: float = eqx.field(static=True, default=2.5, kw_only=True)
    _transition_work: ClassVar[int | None] = 0

    def __check_init__(self) -> None:
        lengths = len(self.period), len(self.lengthscale), len(self.variance)
        if len(set(lengths)) > 1 or not lengths[0]:
            raise ValueError(
                "period, lengthscale and variance must each have one entry for each component, "
                f"and at least one; got lengths {lengths}."
            )
        check_state_dim(self.state_dim)

    @property
    def state_dim(self) -> int:
        return 2 * (_order_of(self.nu) + 1) * self.period.shape[-1]

    def _traits(self) -> Traits:
        return Traits(driven=True, derivatives=_order_of(self.nu))

    def _subsystems(self) -> tuple[MaternSubsystem, RotationSubsystem]:
        rotation = RotationSubsystem(1 / self.period, jnp.ones_like(self.period))
        return _subsystem(self.lengthscale, self.variance, self.nu), rotation

    def sde(self) -> SDE:
        components = jax.vmap(lambda a, b: product(_sde(a), rotation_sde(b)))(*self._subsystems())
        return side_by_side(components)

    def _stacks(self) -> list[Stack]:
        return [Stack.in_a_row(ProductSubsystem(*self._subsystems(), True, True))]

    def _subsystem_sizes(self) -> set[int]:
        return {2 * (_order_of(self.nu) + 1)}

    def _own_period_units(self, extent: Extent, time: Array) -> dict[str, Array]:
        return {
            "period": period_unit(extent, self.period, extent.xp.minimum(time, self.lengthscale))
        }

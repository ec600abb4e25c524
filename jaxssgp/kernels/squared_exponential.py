"""The squared exponential, by spectral factorisation (Hartikainen and Särkkä, 2010)."""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import fields
from ..dynamics.discretisation import TaylorSeries
from ..dynamics.stacks import Stack
from ..dynamics.subsystems import Scalar, Small, Subsystem, scaled
from .base import Kernel
from .hooks import Traits
from .scales import Extent
from .sde import SDE, chain

_LARGEST_ORDER = 20


class UnitModel(NamedTuple):
    """The model for ℓ = σ² = 1."""

    denominator: np.ndarray
    """The stable factor's coefficients, lowest first, without the leading 1."""
    Qc: float
    root: np.ndarray
    """The Cholesky factor of the stationary covariance of (f, f′, …)."""


@functools.cache
def _unit_model(order: int) -> UnitModel:
    # With s = iω, the spectrum's denominator is a polynomial in −s²/2.
    roots = np.roots([1 / math.factorial(n) for n in range(order, -1, -1)])
    stable = -np.sqrt(-2 * roots.astype(complex))
    Qc = math.sqrt(2 * math.pi) * math.factorial(order) * 2.0**order
    # The covariances of the derivatives are the spectrum's moments. The substitution makes the
    # integrand decay exponentially at both ends, where the trapezoid rule is exact to rounding.
    step = 1 / 256
    u = np.arange(-40, 40, step)
    omega = np.sinh(u)
    n = np.arange(order)
    log_density = -2 * np.log(np.abs(1j * omega[:, None] - stable[None, :])).sum(1)
    weights = np.exp(0.5 * (log_density + np.log(Qc * np.cosh(u) * step / (2 * math.pi))))
    powers = weights[:, None] * omega[:, None] ** n[None, :]
    # A QR factorisation squares nothing, and iⁿ only flips signs.
    upper = np.asarray(np.linalg.qr(powers, mode="r"))
    signs = np.real(1j ** np.subtract.outer(n, n))
    root = (upper * np.sign(np.diag(upper))[:, None]).T * signs
    return UnitModel(np.poly(stable).real[:0:-1], Qc, root)


class SquaredExponentialSubsystem(Subsystem):
    """In coordinates with P∞ = σ²k(0)·I, where F is tridiagonal and only its corner decays."""

    rate: Scalar
    variance: Scalar
    series: TaylorSeries

    @staticmethod
    def of(lengthscale: Scalar, variance: Scalar, order: int) -> "SquaredExponentialSubsystem":
        unit = _unit_model(order)
        couplings = np.diag(unit.root)[1:] / np.diag(unit.root)[:-1]
        corner = np.diag(np.eye(order)[-1] * unit.denominator[-1])
        F = np.diag(couplings, 1) - np.diag(couplings, -1) - corner
        series = TaylorSeries.of(*(jnp.asarray(x, variance.dtype) for x in (F, 2 * corner)))
        return SquaredExponentialSubsystem(
            1 / lengthscale, variance * float(unit.root[0, 0] ** 2), series
        )

    @property
    def size(self) -> int:
        return self.series.drift.shape[-1]

    def transition(self, dt: Scalar) -> tuple[Small, Small]:
        A, Q = self.series(self.rate * dt)
        return A, self.variance * Q

    def initial(self) -> Small:
        return scaled(self.variance, np.eye(self.size))

    def basis(self) -> tuple[Small, Small]:
        root = _unit_model(self.size).root
        T = root / root[0, 0]
        powers = jnp.stack([self.rate**n for n in range(self.size)])
        inverse = np.tril(np.linalg.inv(T)).astype(self.dtype)
        return powers[:, None] * T.astype(self.dtype), inverse / powers[None, :]


class SquaredExponential(Kernel):
    """Close to σ²·exp(−τ²/2ℓ²): the spectrum σ²ℓ√(2π) / Σₙ (ℓ²ω²/2)ⁿ/n!, for n = 0…order.

    The largest error is 3e-3·σ² at order 6, and falls about fivefold with every two orders.

    Args:
        lengthscale: ℓ, a scalar.
        variance: σ², a scalar.
        order: even. The state is f and its first order − 1 derivatives.
    """

    lengthscale: fields.Number = fields.scalar(strict=True)
    variance: fields.Number = fields.scalar(default=1.0)
    order: int = eqx.field(static=True, default=6, kw_only=True)

    def __check_init__(self) -> None:
        fields.check_count("order", self.order, 2)
        if self.order % 2 or self.order > _LARGEST_ORDER:
            raise ValueError(f"order must be even and at most {_LARGEST_ORDER}, got {self.order}.")

    @property
    def state_dim(self) -> int:
        return self.order

    def _traits(self) -> Traits:
        return Traits(driven=True, derivatives=self.order - 1)

    def sde(self) -> SDE:
        unit = _unit_model(self.order)
        rate = 1 / self.lengthscale
        dtype = self.lengthscale.dtype
        powers = jnp.stack([rate**n for n in range(self.order + 1)])
        last_row = -powers[:0:-1] * unit.denominator.astype(dtype)
        moments = (unit.root @ unit.root.T).astype(dtype)
        P0 = self.variance * powers[:-1, None] * moments * powers[None, :-1]
        return chain(last_row, self.variance * unit.Qc * rate ** (2 * self.order - 1), P0)

    def _stacks(self) -> list[Stack]:
        subsystem = SquaredExponentialSubsystem.of(self.lengthscale, self.variance, self.order)
        return [Stack.single(subsystem)]

    def _coherence_time(self, extent: Extent) -> Array:
        return self.lengthscale

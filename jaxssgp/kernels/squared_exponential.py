"""The squared exponential, by spectral factorisation (Hartikainen and Särkkä, 2010)."""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import fields
from ..dynamics.discretisation import TaylorSeries
from ..dynamics.stacks import Stack
from ..dynamics.subsystems import Scalar, Small, Subsystem, scaled
from .base import Kernel
from .hooks import Traits
from .scales import Extent
from .sde import SDE, chain

_LARGEST_ORDER = 20
# Of the default spectrum, for ℓ = 1, from scripts/fit_squared_exponential.py.
_POLES = np.array(
    [
        -1.6443705682 + 4.3400073278j,
        -1.7868023277 + 3.1267265125j,
        -1.8814760064 + 2.1473167875j,
        -1.9373202186 + 1.2610009913j,
        -1.9633764312 + 0.4162657897j,
    ]
)
_ZEROS = np.array([7.3155402217, 7.3156050198])


class UnitModel(NamedTuple):
    """The model for ℓ = σ² = 1, in coordinates with P∞ = variance·I and f in the first entry."""

    F: np.ndarray
    """Each entry drives only the one before it and those after, so noise reaches f last."""
    L: np.ndarray
    variance: float
    T: np.ndarray
    """To the textbook's coordinates: f, its derivatives, and then any entries that are neither."""
    derivatives: int


class _AllPoles(NamedTuple):
    denominator: np.ndarray
    """The stable factor's coefficients, lowest first, without the leading 1."""
    Qc: float
    root: np.ndarray
    """The Cholesky factor of the stationary covariance of (g, g′, …)."""


def _all_poles(stable: np.ndarray, Qc: float) -> _AllPoles:
    """The process g whose spectrum is Qc / Π|iω − pole|²."""
    order = len(stable)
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
    return _AllPoles(np.poly(stable).real[:0:-1], Qc, root)


def _whitened(model: _AllPoles) -> tuple[np.ndarray, np.ndarray]:
    """F and L where P∞ = I. F is then tridiagonal, and only its corner decays."""
    couplings = np.diag(model.root)[1:] / np.diag(model.root)[:-1]
    last = np.eye(len(model.root))[-1]
    F = np.diag(couplings, 1) - np.diag(couplings, -1) - np.diag(last * model.denominator[-1])
    return F, last * math.sqrt(2 * model.denominator[-1])


@functools.cache
def _taylor(order: int) -> _AllPoles:
    # With s = iω, the spectrum's denominator is a polynomial in −s²/2.
    roots = np.roots([1 / math.factorial(n) for n in range(order, -1, -1)])
    Qc = math.sqrt(2 * math.pi) * math.factorial(order) * 2.0**order
    return _all_poles(-np.sqrt(-2 * roots.astype(complex)), Qc)


@functools.cache
def _unit_model(order: int | None) -> UnitModel:
    if order is not None:
        root = _taylor(order).root
        return UnitModel(*_whitened(_taylor(order)), root[0, 0] ** 2, root / root[0, 0], order - 1)
    inner = _all_poles(np.concatenate([_POLES, _POLES.conj()]), 1.0)
    F, L = _whitened(inner)
    # f = Π(D² + z²)g. Rotate to the orthonormal basis that f, f′, f″, … span in turn.
    numerator = np.poly(np.concatenate([1j * _ZEROS, -1j * _ZEROS])).real[::-1]
    h = numerator @ inner.root[: len(numerator)]
    rows = np.array([h @ np.linalg.matrix_power(F, n) for n in range(len(F))])
    rotation, upper = np.linalg.qr(rows.T)
    rotation = rotation * np.sign(np.diag(upper))
    derivatives = len(F) - len(numerator)
    smooth = np.arange(len(F)) <= derivatives
    F = np.tril(rotation.T @ F @ rotation, 1)
    L = np.where(np.arange(len(F)) < derivatives, 0, L @ rotation)
    T = np.array([np.linalg.matrix_power(F, n)[0] for n in range(len(F))])
    return UnitModel(F, L, 1.0, np.where(smooth[:, None], T, np.eye(len(F))), derivatives)


def _powers(rate: Scalar, unit: UnitModel) -> Float[Array, " d"]:
    """How each entry of the textbook's state scales with 1/ℓ."""
    return jnp.stack([rate ** min(n, unit.derivatives) for n in range(len(unit.F))])


class SquaredExponentialSubsystem(Subsystem):
    """In the coordinates of a `UnitModel`."""

    rate: Scalar
    variance: Scalar
    series: TaylorSeries
    order: int | None = eqx.field(static=True)

    @staticmethod
    def of(lengthscale: Scalar, variance: Scalar, order: int | None) -> Subsystem:
        unit = _unit_model(order)
        equations = (jnp.asarray(x, variance.dtype) for x in (unit.F, np.outer(unit.L, unit.L)))
        series = TaylorSeries.of(*equations)
        variance = variance * float(unit.variance)
        return SquaredExponentialSubsystem(1 / lengthscale, variance, series, order)

    @property
    def size(self) -> int:
        return self.series.drift.shape[-1]

    def transition(self, dt: Scalar) -> tuple[Small, Small]:
        A, Q = self.series(self.rate * dt)
        return A, self.variance * Q

    def initial(self) -> Small:
        return scaled(self.variance, np.eye(self.size))

    def basis(self) -> tuple[Small, Small]:
        unit = _unit_model(self.order)
        powers = _powers(self.rate, unit)
        inverse = np.tril(np.linalg.inv(unit.T)).astype(self.dtype)
        return powers[:, None] * unit.T.astype(self.dtype), inverse / powers[None, :]


class SquaredExponential(Kernel):
    """σ²·exp(−τ²/2ℓ²), to within 4e-7·σ², by a rational spectrum with 10 states.

    Args:
        lengthscale: ℓ, a scalar.
        variance: σ², a scalar.
        order: an even number asks for the spectrum σ²ℓ√(2π) / Σₙ (ℓ²ω²/2)ⁿ/n!, for n = 0…order.
            Its state is f and order − 1 derivatives, where the default has five. Its error is
            3e-3·σ² at order 6, and falls about fivefold with every two orders.
    """

    lengthscale: fields.Number = fields.scalar(strict=True)
    variance: fields.Number = fields.scalar(default=1.0)
    order: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if self.order is None:
            return
        fields.check_count("order", self.order, 2)
        if self.order % 2 or self.order > _LARGEST_ORDER:
            raise ValueError(f"order must be even and at most {_LARGEST_ORDER}, got {self.order}.")

    @property
    def state_dim(self) -> int:
        return self.order or 2 * len(_POLES)

    def _traits(self) -> Traits:
        return Traits(driven=True, derivatives=_unit_model(self.order).derivatives)

    def sde(self) -> SDE:
        unit = _unit_model(self.order)
        rate = 1 / self.lengthscale
        dtype = self.lengthscale.dtype
        powers = _powers(rate, unit)
        moments = (unit.variance * unit.T @ unit.T.T).astype(dtype)
        P0 = self.variance * powers[:, None] * moments * powers[None]
        if self.order is not None:
            denominator, Qc, _ = _taylor(self.order)
            last_row = -rate * powers[::-1] * denominator.astype(dtype)
            return chain(last_row, self.variance * Qc * rate ** (2 * self.order - 1), P0)
        identity = np.eye(len(unit.F))
        F = unit.T @ unit.F @ np.linalg.inv(unit.T)
        F[: unit.derivatives] = identity[1 : unit.derivatives + 1]
        F = rate * powers[:, None] * F.astype(dtype) / powers[None]
        L = powers * (unit.T @ unit.L).astype(dtype)
        H = jnp.asarray(identity[:1], dtype)
        return SDE(F, L[:, None], (rate * self.variance).reshape(1, 1), H, P0)

    def _stacks(self) -> list[Stack]:
        subsystem = SquaredExponentialSubsystem.of(self.lengthscale, self.variance, self.order)
        return [Stack.single(subsystem)]

    def _coherence_time(self, extent: Extent) -> Array:
        return self.lengthscale

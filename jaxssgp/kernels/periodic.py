"""Kernels with no driving noise: a constant, a cosine, and a periodic sum of cosines."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .. import fields
from .._xla.elementary import cos_sin
from ..statespace.stacks import Stack
from ..statespace.subsystems import Scalar, Small, Subsystem, as_array, zeros
from ..warning import warn
from .base import Kernel
from .hooks import Traits, check_state_dim
from .scales import Extent, Scale, period_unit
from .sde import SDE, chain, side_by_side


class ConstantSubsystem(Subsystem):
    variance: Scalar
    size: ClassVar[int] = 1
    is_polynomial: ClassVar[bool] = True

    def transition(self, dt: Scalar) -> tuple[Small, Small]:
        return [[1.0]], zeros(1)

    def initial(self) -> Small:
        return [[self.variance]]


class RotationSubsystem(Subsystem):
    frequency: Scalar
    variance: Scalar
    size: ClassVar[int] = 2

    def transition(self, dt: Scalar) -> tuple[Small, Small]:
        cos, sin = cos_sin(self.frequency * dt)
        return [[cos, -sin], [sin, cos]], zeros(2)

    def initial(self) -> Small:
        return [[self.variance, None], [None, self.variance]]


def rotation_sde(subsystem: RotationSubsystem) -> SDE:
    omega = 2 * jnp.pi * subsystem.frequency
    identity = jnp.eye(2, dtype=subsystem.dtype)
    F = as_array([[None, -omega], [omega, None]], subsystem.dtype)
    Qc = jnp.zeros((1, 1), subsystem.dtype)
    return SDE(F, identity[:, 1:], Qc, identity[:1], subsystem.variance * identity)


class Constant(Kernel):
    """σ²: an unknown offset.

    Args:
        variance: σ², a scalar.
    """

    variance: fields.Number = fields.scalar(default=1.0)
    state_dim: ClassVar[int] = 1
    _transition_work: ClassVar[int | None] = 0

    def _traits(self) -> Traits:
        return Traits(driven=False)

    def sde(self) -> SDE:
        zero = jnp.zeros(1, self.variance.dtype)
        return chain(zero, zero, self.variance.reshape(1, 1))

    def _stacks(self) -> list[Stack]:
        return [Stack.single(ConstantSubsystem(self.variance))]


class Cosine(Kernel):
    """σ²·cos(2πτ/p): a sinusoid of unknown amplitude and phase.

    Args:
        period: p, a scalar.
        variance: σ², a scalar.
    """

    period: fields.Number = fields.scalar(strict=True)
    variance: fields.Number = fields.scalar(default=1.0)
    state_dim: ClassVar[int] = 2
    _transition_work: ClassVar[int | None] = 0

    def _traits(self) -> Traits:
        return Traits(driven=False)

    def sde(self) -> SDE:
        return rotation_sde(RotationSubsystem(1 / self.period, self.variance))

    def _stacks(self) -> list[Stack]:
        return [Stack.single(RotationSubsystem(1 / self.period, self.variance))]

    def _own_period_units(self, extent: Extent, time: Array) -> dict[str, Array]:
        return {"period": period_unit(extent, self.period, time)}


_HANKEL = np.cumprod(
    [[1, *(((2 * k - 1) ** 2 - 4 * j**2) / (8 * k) for k in range(1, 16))] for j in (0, 1)], axis=1
)
"""For large z, √(2πz)·exp(−z)·Iⱼ(z) has these coefficients in 1/z, for j = 0 and 1."""


def _scaled_bessels(last: int, z: Scalar) -> Float[Array, " last+1"]:
    """exp(−z)·Iⱼ(z) for j = 0…last, each to full relative accuracy.

    The ratios Iⱼ/Iⱼ₋₁ obey a recurrence that is stable downward, and upward while j² < z.
    """
    crossover = last**2 + 40.0
    low = jnp.minimum(z, crossover)
    high = jnp.maximum(z, crossover)

    def down(later: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Array]:
        ratio = low / (2 * j + low * later[0])
        return (ratio, ratio * (1 + later[1])), ratio

    def up(ratio: Array, j: Array) -> tuple[Array, Array]:
        return 1 / ratio - 2 * j / high, ratio

    orders = jnp.arange(1, 9 * last + 60, dtype=z.dtype)
    (_, rest), downward = lax.scan(down, (0 * low, 0 * low), orders, reverse=True)
    powers = jnp.exp(-jnp.log(high) * np.arange(_HANKEL.shape[1], dtype=z.dtype))
    series = (_HANKEL.astype(z.dtype) * powers[None]).sum(1)
    _, upward = lax.scan(up, series[1] / series[0], orders[:last])
    ratios = jnp.where(z < crossover, downward[:last], upward)
    # exp(z) = I₀ + 2·Σ Iⱼ. JAX's own i0e and i1e would take a second to compile.
    first = jnp.where(z < crossover, 1 / (1 + 2 * rest), series[0] * lax.rsqrt(2 * np.pi * high))
    _, values = lax.scan(lambda value, ratio: (value * ratio, value * ratio), first, ratios)
    return jnp.concatenate([first[None], values])


def _harmonics_needed(lengthscale: float) -> int:
    """The fewest harmonics that hold 99% of the variance."""
    if lengthscale < 1e-3:
        return int(np.ceil(2.576 / lengthscale))  # The weights are Gaussian in j.
    angles = np.linspace(0, np.pi, 64 + int(16 / lengthscale), endpoint=False)
    weights = np.fft.rfft(np.exp(-2 * (np.sin(angles) / lengthscale) ** 2)).real / len(angles)
    return int(np.argmax(2 * np.cumsum(weights) - weights[0] >= 0.99))


class Periodic(Kernel):
    """σ²·exp(−2sin²(πτ/p)/ℓ²), cut to its first harmonics (Solin and Särkkä, 2014).

    That is σ²·Σⱼ cⱼ·exp(−1/ℓ²)·Iⱼ(1/ℓ²)·cos(2πjτ/p) for j = 0…harmonics, with c₀ = 1 and
    cⱼ = 2. It warns if the cut leaves out over 1% of the variance.

    Args:
        period: p, a scalar.
        lengthscale: ℓ, a scalar with no unit.
        variance: σ², a scalar.
        harmonics: the state has 2·(harmonics + 1) entries.
    """

    period: fields.Number = fields.scalar(strict=True)
    lengthscale: fields.Number = fields.scalar(strict=True, default=1.0)
    variance: fields.Number = fields.scalar(default=1.0)
    harmonics: int = eqx.field(static=True, default=6, kw_only=True)
    _transition_work: ClassVar[int | None] = 0

    def _traits(self) -> Traits:
        return Traits(driven=False)

    def __check_init__(self) -> None:
        fields.check_count("harmonics", self.harmonics, 0)
        check_state_dim(self.state_dim)
        if fields.is_traced(self.lengthscale):
            return
        lengthscale = float(np.asarray(self.lengthscale))
        if (needed := _harmonics_needed(lengthscale)) > self.harmonics:
            warn(
                f"Periodic with lengthscale {lengthscale:.3g} leaves out over 1% of its variance "
                f"at harmonics={self.harmonics}. It needs harmonics={needed}."
            )

    @property
    def state_dim(self) -> int:
        return 2 * (self.harmonics + 1)

    def _rotations(self) -> RotationSubsystem:
        j = jnp.arange(self.harmonics + 1, dtype=self.period.dtype)
        weights = _scaled_bessels(self.harmonics, self.lengthscale**-2) * jnp.minimum(j + 1, 2)
        return RotationSubsystem(j / self.period, self.variance * weights)

    def sde(self) -> SDE:
        return side_by_side(jax.vmap(rotation_sde)(self._rotations()))

    def _stacks(self) -> list[Stack]:
        return [Stack.in_a_row(self._rotations())]

    def _largest_subsystem(self) -> int:
        return 2

    def _length_scales(self, extent: Extent) -> dict[str, Scale]:
        return {"lengthscale": Scale("length", 1.0, 0.1, 30.0)}

    def _own_period_units(self, extent: Extent, time: Array) -> dict[str, Array]:
        return {"period": period_unit(extent, self.period, time)}

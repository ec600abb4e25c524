"""Kernels with no driving noise: a constant, a cosine, and a periodic sum of cosines."""

import functools
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jaxtyping import Array, Bool, Float

from .. import fields, tracers
from .._xla.elementary import cos_sin
from ..dynamics.stacks import Stack
from ..dynamics.subsystems import Scalar, Small, Subsystem, as_array, zeros
from ..warning import warn
from .base import Kernel
from .hooks import Traits, check_state_dim
from .scales import Extent, Scale, period_unit
from .sde import SDE, chain, side_by_side

_NODES = 32
"""Of the midpoint rule for the harmonics' weights, which is then exact to rounding."""
FEWEST_HARMONICS = 6
_SHARE_LEFT_OUT = 2e-6
"""Of the variance, by default. Six harmonics reach it down to a lengthscale of 0.96."""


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
        variance: σ², a scalar; infinite for a flat prior.
    """

    variance: fields.Number = fields.prior_variance(default=1.0)
    state_dim: ClassVar[int] = 1
    _has_coefficients: ClassVar[bool] = True
    _transition_work: ClassVar[int | None] = 0

    def _traits(self) -> Traits:
        return Traits(driven=False)

    def sde(self) -> SDE:
        zero = jnp.zeros(1, self.variance.dtype)
        return chain(zero, zero, self.variance.reshape(1, 1))

    def _stacks(self) -> list[Stack]:
        return [Stack.single(ConstantSubsystem(fields.finite_part(self.variance)))]

    def _flat(self) -> Bool[Array, " d"]:
        return fields.is_infinite(self.variance)[None]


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


def _scaled_bessels(last: int, z: Scalar) -> Float[Array, " last+1"]:
    """exp(−z)·Iⱼ(z) for j = 0…last, each to full relative accuracy, and with no loop.

    Bessel's integral is taken along the line through its saddle point, where nothing cancels. With
    R² = z² + j², it is exp(R − z − j·asinh(j/z)) times the mean over θ in (0, π) of
    exp(R(cos θ − 1))·cos(j(θ − sin θ)).
    """
    j = jnp.arange(last + 1, dtype=z.dtype)[:, None]
    z = jnp.maximum(z, jnp.finfo(z.dtype).tiny ** 0.25)
    R = jnp.hypot(z, j)
    # Beyond this angle the integrand is below exp(−40).
    reach = lax.stop_gradient(2 * jnp.arcsin(jnp.minimum(jnp.sqrt(20 / R), 1)))
    angle = reach * ((np.arange(_NODES) + 0.5) / _NODES).astype(z.dtype)[None]
    integrand = jnp.exp(-2 * R * jnp.sin(angle / 2) ** 2) * jnp.cos(j * (angle - jnp.sin(angle)))
    height = jnp.exp(j * (j / (R + z) - jnp.log1p((j + j * j / (R + z)) / z)))
    return (height * reach / np.pi * integrand).mean(1)


@functools.lru_cache(maxsize=256)
def _harmonics_for(lengthscale: float, share: float) -> int:
    """The fewest harmonics that leave out at most this share of the variance."""
    if lengthscale < 1e-3:  # The weights are Gaussian in j.
        return math.ceil(-scipy.special.ndtri(share / 2) / lengthscale)
    weights = scipy.special.ive(np.arange(16 + int(8 / lengthscale)), lengthscale**-2)
    return int(np.argmax(2 * np.cumsum(weights) - weights[0] >= 1 - share))


class Periodic(Kernel):
    """σ²·exp(−2sin²(πτ/p)/ℓ²), as a sum of harmonics (Solin and Särkkä, 2014).

    That is σ²·Σⱼ cⱼ·exp(−1/ℓ²)·Iⱼ(1/ℓ²)·cos(2πjτ/p) for j = 0…harmonics, with c₀ = 1 and cⱼ = 2.

    Args:
        period: p, a scalar.
        lengthscale: ℓ, a scalar with no unit.
        variance: σ², a scalar.
        harmonics: the state has 2·(harmonics + 1) entries. By default there are at least six, and
            as many as leave out under 2e-6 of the variance, which is about 4.8/ℓ. A number cuts
            the sum there, with a warning if that leaves out over 1%.
    """

    period: fields.Number = fields.scalar(strict=True)
    lengthscale: fields.Number = fields.scalar(strict=True, default=1.0)
    variance: fields.Number = fields.scalar(default=1.0)
    harmonics: int | Any = eqx.field(static=True, default=None, kw_only=True)
    _automatic: bool = eqx.field(static=True, default=False, init=False)
    _transition_work: ClassVar[int | None] = 0

    def _traits(self) -> Traits:
        return Traits(driven=False)

    def __check_init__(self) -> None:
        fields.check(self)
        if self.harmonics is None:
            object.__setattr__(self, "_automatic", True)
            object.__setattr__(self, "harmonics", self._harmonics_needed())
        fields.check_count("harmonics", self.harmonics, 0)
        check_state_dim(self.state_dim)
        if self._automatic or tracers.is_traced(self.lengthscale):
            return
        lengthscale = float(np.asarray(self.lengthscale))
        if (needed := _harmonics_for(lengthscale, 0.01)) > (self.harmonics or 0):
            warn(
                f"Periodic with lengthscale {lengthscale:.3g} leaves out over 1% of its variance "
                f"at harmonics={self.harmonics}. It needs harmonics={needed}, or leave that out."
            )

    def _harmonics_needed(self) -> int:
        """By default; the fewest there may be, if the lengthscale is hidden or not valid."""
        value: Any = self.lengthscale
        value = value.to_concrete_value() if tracers.is_traced(value) else value
        least = math.nan if value is None else float(np.min(np.asarray(value)))
        needed = _harmonics_for(least, _SHARE_LEFT_OUT) if 0 < least < math.inf else 0
        return max(needed, FEWEST_HARMONICS)

    def _share_left_out(self) -> Scalar:
        return 1 - self._shares().sum()

    def _shares(self) -> Float[Array, " harmonics+1"]:
        j = jnp.arange(self.harmonics + 1, dtype=self.period.dtype)
        return _scaled_bessels(self.harmonics, self.lengthscale**-2) * jnp.minimum(j + 1, 2)

    @property
    def state_dim(self) -> int:
        return 2 * (self.harmonics + 1)

    def _rotations(self) -> RotationSubsystem:
        j = jnp.arange(self.harmonics + 1, dtype=self.period.dtype)
        return RotationSubsystem(j / self.period, self.variance * self._shares())

    def sde(self) -> SDE:
        rotations = self._rotations()
        if self._automatic:
            # A user's own kernel may build on this, where nothing else would see it cut short.
            variance = tracers.nan_unless(rotations.variance, self._share_left_out() < 1e-3)
            rotations = RotationSubsystem(rotations.frequency, variance)
        return side_by_side(jax.vmap(rotation_sde)(rotations))

    def _stacks(self) -> list[Stack]:
        return [Stack.in_a_row(self._rotations())]

    def _subsystem_sizes(self) -> set[int]:
        return {2}

    def _length_scales(self, extent: Extent) -> dict[str, Scale]:
        return {"lengthscale": Scale("length", 1.0, 0.1, 30.0)}

    def _own_period_units(self, extent: Extent, time: Array) -> dict[str, Array]:
        return {"period": period_unit(extent, self.period, time)}

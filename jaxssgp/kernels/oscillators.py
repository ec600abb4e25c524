"""The damped harmonic oscillator, driven by white noise: stationary, or from a start."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .. import fields
from .._xla.elementary import cos_sin, factorial_series
from ..dynamics.stacks import Stack
from ..dynamics.subsystems import Scalar, Small, Subsystem, as_array
from .base import Kernel
from .hooks import Traits
from .scales import Extent, Scale, time_scale
from .sde import SDE, chain

_SERIES_BOUND = 0.25


def _oscillation_and_slopes(cycles: Scalar, a: Scalar) -> tuple[tuple[Scalar, ...], ...]:
    """`_oscillation`, and its derivatives in x and in a."""
    x = (2 * jnp.pi) * cycles
    square = (1 - a) * (1 + a)
    divisor = jnp.where(square == 0, 1, square)
    root = jnp.sqrt(jnp.abs(divisor))
    z = square * x * x
    near = jnp.abs(z) < _SERIES_BOUND
    overdamped = z <= -_SERIES_BOUND
    slow = jnp.exp(-x * jnp.where(overdamped, 1 / (a + root), a))
    fast = jnp.exp(-x * jnp.where(overdamped, a + root, a))
    u = (2 * a) * x
    decay = slow * fast

    z = jnp.where(near, z, 0)
    cos_series = 0.5 * factorial_series(2, 2, _SERIES_BOUND, -z)
    sinc_series = (1 / 6) * factorial_series(3, 2, _SERIES_BOUND, -z)
    cos_gap, sinc_gap = z * cos_series, z * sinc_series
    cos, sin = cos_sin(cycles * root)
    c = jnp.where(overdamped, 0.5 * (slow + fast), slow * jnp.where(near, 1 - cos_gap, cos))
    far = jnp.where(overdamped, 0.5 * (slow - fast), slow * sin) * (1 / root)
    s = jnp.where(near, slow * x * (1 - sinc_gap), far)
    above = c + a * s
    # With heavy damping c − as would cancel.
    below = 0.5 * ((a + root) * fast - slow * (1 / (a + root))) * (1 / root)
    below = jnp.where(overdamped, below, c - a * s)

    # tail = (1 − exp(−u)·(1 + u + u²/2))/u, and mean = (1 − exp(−u))/u.
    head = decay * (1 + 0.5 * u)
    short, inverse = jnp.minimum(u, 0.5), 1 / jnp.maximum(u, 0.25)
    series = decay * (short * (1 / 6)) * factorial_series(3, 1, 0.5, short)
    tail = jnp.where(u < 0.5, series * short, (1 - decay) * inverse - head)
    mean = tail + head
    gaps = cos_gap + sinc_gap * (1 - cos_gap + 0.5 * u * (2 - sinc_gap))
    position = jnp.where(near, x * (tail + decay * gaps), x * mean - s * above)
    values = above, s, below, position, x * mean + s * below

    in_x = -s, below, -s - 2 * a * below, 2 * s * s, 2 * below * below
    series_in_a = slow * x * x * x * (cos_series - sinc_series)
    above_in_a = jnp.where(near, series_in_a, (s - x * c) * (1 / divisor))
    far_in_a = (a * s - x * (a * below + s)) * (1 / divisor)
    s_in_a = jnp.where(near, a * series_in_a - x * s, far_in_a)
    below_in_a = -x * below - s - a * s_in_a
    # Of x·mean.
    fall = x * x * (2 * jnp.where(u < 0.5, series, tail * inverse) + decay)
    in_Q = -fall - s_in_a * above - s * above_in_a, -fall + s_in_a * below + s * below_in_a
    return values, in_x, (above_in_a, s_in_a, below_in_a, *in_Q)


@jax.custom_jvp
def _oscillation(cycles: Scalar, a: Scalar) -> tuple[Scalar, ...]:
    """c + as, s and c − as, and Q's diagonal over half the intensity; see `OscillatorSubsystem`."""
    return _oscillation_and_slopes(cycles, a)[0]


@_oscillation.defjvp
def _(primals: tuple[Scalar, Scalar], tangents: tuple[Scalar, Scalar]) -> tuple[Any, Any]:
    """In closed form, which takes a third of the time that differentiating the series does."""
    values, in_x, in_a = _oscillation_and_slopes(*primals)
    # As a value of each row, its gradient is one sum over the rows and not one for each term.
    dx, da = (2 * jnp.pi) * tangents[0], jnp.where(jnp.isnan(primals[0]), 0, tangents[1])
    return values, tuple(p * dx + q * da for p, q in zip(in_x, in_a, strict=True))


class OscillatorSubsystem(Subsystem):
    """f″ + 2a·f′ + f = noise in the time x = ω₀t, with the state (f, df/dx).

    With z = (1 − a²)x², let c = exp(−ax)·cos√z and s = exp(−ax)·x·sin√z/√z. Then
    A = [[c + as, s], [−s, c − as]]. Both are power series in z, which are used near z = 0, so
    values and gradients pass smoothly through critical damping, a = 1.
    """

    frequency: Scalar
    damping: Scalar
    intensity: Scalar
    initial_variance: Scalar
    unit: Scalar
    """The textbook's second entry over this subsystem's."""
    size: ClassVar[int] = 2

    def transition(self, dt: Scalar) -> tuple[Small, Small]:
        above, s, below, position, velocity = _oscillation(self.frequency * dt, self.damping)
        half = 0.5 * self.intensity
        cross = half * s * s
        return [[above, s], [-s, below]], [[half * position, cross], [cross, half * velocity]]

    def initial(self) -> Small:
        return [[self.initial_variance, None], [None, self.initial_variance]]

    def basis(self) -> tuple[Small, Small]:
        return [[1.0, None], [None, self.unit]], [[1.0, None], [None, 1 / self.unit]]


class SHO(Kernel):
    """The stationary oscillator f″ + (ω₀/Q)·f′ + ω₀²f = noise, with ω₀ = 2π/p and k(0) = σ².

    Its state is (f, f′). It rings if Q > 1/2, and at Q = 1/2 it is a Matérn-3/2.

    Args:
        period: p, the undamped period; a scalar.
        quality: Q > 0, a scalar.
        variance: σ², a scalar.
    """

    period: fields.Number = fields.scalar(strict=True)
    quality: fields.Number = fields.scalar(strict=True)
    variance: fields.Number = fields.scalar(default=1.0)
    state_dim: ClassVar[int] = 2
    _transition_work: ClassVar[int | None] = 200

    def _traits(self) -> Traits:
        return Traits(driven=True, derivatives=1)

    def sde(self) -> SDE:
        omega = 2 * jnp.pi / self.period
        last_row = jnp.stack([-(omega**2), -omega / self.quality])
        P0 = jnp.diag(jnp.stack([self.variance, self.variance * omega**2]))
        return chain(last_row, 2 * self.variance * omega**3 / self.quality, P0)

    def _stacks(self) -> list[Stack]:
        frequency = 1 / self.period
        intensity = 2 * self.variance / self.quality
        subsystem = OscillatorSubsystem(
            frequency, 0.5 / self.quality, intensity, self.variance, 2 * jnp.pi * frequency
        )
        return [Stack.single(subsystem)]

    def _length_scales(self, extent: Extent) -> dict[str, Scale]:
        return {"period": time_scale(extent)._replace(leads=False)}


class Resonator(Kernel):
    """An oscillation whose amplitude and phase wander from a start.

    F = [[0, ω], [−ω, −damping]] with ω = 2π/period, L = (0, 1), Qc = diffusion, H = (1, 0) and
    P₀ = initial_variance·I.

    Args:
        period: a scalar.
        diffusion: a scalar.
        damping: a scalar, which may be 0.
        initial_variance: a scalar; infinite for a flat prior.
    """

    period: fields.Number = fields.scalar(strict=True)
    diffusion: fields.Number = fields.scalar()
    damping: fields.Number = fields.scalar(default=0.0)
    initial_variance: fields.Number = fields.prior_variance(default=1.0)
    stationary: ClassVar[bool] = False
    state_dim: ClassVar[int] = 2
    _transition_work: ClassVar[int | None] = 200

    def _traits(self) -> Traits:
        return Traits(driven=True, derivatives=1)

    def sde(self) -> SDE:
        omega = 2 * jnp.pi / self.period
        identity = jnp.eye(2, dtype=self.period.dtype)
        F = as_array([[None, omega], [-omega, -self.damping]], omega.dtype)
        Qc = self.diffusion.reshape(1, 1)
        return SDE(F, identity[:, 1:], Qc, identity[:1], jnp.diag(self.initial_variance.repeat(2)))

    def _stacks(self) -> list[Stack]:
        omega = 2 * jnp.pi / self.period
        subsystem = OscillatorSubsystem(
            1 / self.period,
            0.5 * self.damping / omega,
            self.diffusion / omega,
            fields.finite_part(self.initial_variance),
            jnp.ones_like(omega),
        )
        return [Stack.single(subsystem)]

    def _flat(self) -> Bool[Array, " d"]:
        return fields.is_infinite(self.initial_variance).repeat(2)

    def _variance_per_unit(self, extent: Extent) -> dict[str, Array | float]:
        return {"diffusion": extent.span}

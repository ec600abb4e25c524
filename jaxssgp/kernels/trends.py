"""Trends that grow from a start: integrated Brownian motion, and a straight line."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import fields
from ..dynamics.special import poisson_terms
from ..dynamics.stacks import Stack
from ..dynamics.subsystems import Scalar, Small, Subsystem, as_array
from .base import Kernel
from .hooks import Traits, check_state_dim
from .scales import Extent
from .sde import SDE, chain


class IntegratorSubsystem(Subsystem):
    """(f, f′, …, f⁽ᵖ⁾), where f⁽ᵖ⁾ is Brownian motion."""

    diffusion: Scalar
    initial_variances: Float[Array, " size"]
    is_polynomial: ClassVar[bool] = True

    @property
    def size(self) -> int:
        return self.initial_variances.shape[-1]

    def transition(self, dt: Scalar) -> tuple[Small, Small]:
        n = range(self.size)
        p = self.size - 1
        terms = poisson_terms(self.size, dt, jnp.ones_like(dt))
        # The diffusion goes in first, so that its units cancel those of dt before any overflow.
        noise = poisson_terms(2 * p + 2, dt, self.diffusion)
        A = [[terms[j - i] if j >= i else None for j in n] for i in n]
        Q = [
            [float(math.comb(2 * p - i - j, p - i)) * noise[2 * p + 1 - i - j] for j in n]
            for i in n
        ]
        return A, Q

    def initial(self) -> Small:
        n = range(self.size)
        return [[self.initial_variances[i] if i == j else None for j in n] for i in n]


def _sde(subsystem: IntegratorSubsystem) -> SDE:
    P0 = as_array(subsystem.initial(), subsystem.dtype)
    return chain(jnp.zeros(subsystem.size, subsystem.dtype), subsystem.diffusion, P0)


class Wiener(Kernel):
    """Brownian motion, integrated any number of times. Its state is (f, f′, …).

    With no integration it is the local level, and with one the cubic smoothing spline.

    Args:
        diffusion: the variance that the last derivative gains in a unit of time; a scalar.
        initial_variance: P₀ = initial_variance·I; a scalar, which is infinite for a flat prior.
        integrations: how many derivatives the process has.
    """

    diffusion: fields.Number = fields.scalar()
    initial_variance: fields.Number = fields.prior_variance(default=0.0)
    integrations: int = eqx.field(static=True, default=0, kw_only=True)
    stationary: ClassVar[bool] = False
    _transition_work: ClassVar[int | None] = 0

    def __check_init__(self) -> None:
        fields.check_count("integrations", self.integrations, 0)
        check_state_dim(self.state_dim)

    @property
    def state_dim(self) -> int:
        return self.integrations + 1

    def _traits(self) -> Traits:
        return Traits(driven=True, derivatives=self.integrations)

    def _subsystem(self, variance: Scalar) -> IntegratorSubsystem:
        return IntegratorSubsystem(self.diffusion, jnp.full(self.state_dim, variance))

    def sde(self) -> SDE:
        return _sde(self._subsystem(self.initial_variance))

    def _stacks(self) -> list[Stack]:
        return [Stack.single(self._subsystem(fields.finite_part(self.initial_variance)))]

    def _flat(self) -> Bool[Array, " d"]:
        return fields.is_infinite(self.initial_variance).repeat(self.state_dim)

    def _trend_dim(self) -> int | None:
        return self.state_dim if self.integrations <= 1 else None

    def _variance_per_unit(self, extent: Extent) -> dict[str, Array | float]:
        return {"diffusion": extent.span ** (2 * self.integrations + 1)}


class Linear(Kernel):
    """σ²(t − start)(t′ − start): a line through 0 at the start, whose slope has variance σ².

    Its state is (f, f′). Add `Constant` for an intercept.

    Args:
        variance: σ², a scalar; infinite for a flat prior.
    """

    variance: fields.Number = fields.prior_variance(default=1.0)
    stationary: ClassVar[bool] = False
    state_dim: ClassVar[int] = 2
    _transition_work: ClassVar[int | None] = 0

    def _traits(self) -> Traits:
        return Traits(driven=False)

    def _subsystem(self, variance: Scalar) -> IntegratorSubsystem:
        zero = jnp.zeros_like(variance)
        return IntegratorSubsystem(zero, jnp.stack([zero, variance]))

    def sde(self) -> SDE:
        return _sde(self._subsystem(self.variance))

    def _stacks(self) -> list[Stack]:
        return [Stack.single(self._subsystem(fields.finite_part(self.variance)))]

    def _flat(self) -> Bool[Array, " d"]:
        return fields.is_infinite(self.variance)[None] & np.array([False, True])

    def _trend_dim(self) -> int:
        return 2

    def _variance_per_unit(self, extent: Extent) -> dict[str, Array | float]:
        return {"variance": extent.span**2}

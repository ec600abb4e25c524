"""Averages over windows of time, by adding integrals of the state to the state.

A slot holds z, the integral of x since its window opened, and is 0 while no window is open in it.
Over a step, z gains Bx and noise, where B = ∫A. That noise has the covariance V, and the
covariance C with the noise of x.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .discretisation import TaylorSeries
from .stacks import Stack
from .subsystems import LARGEST_UNROLLED, Scalar, Small, Subsystem, as_array, identity, kron, plus

Open = Float[Array, " slots"] | None
"""1 for each slot whose window is open during a step, and otherwise 0."""


class WindowSubsystem(Subsystem):
    """A subsystem whose state x is followed by its integral in each slot."""

    subsystem: Subsystem
    series: TaylorSeries
    """For the pair (x, rate·z), in which both halves change on one time scale."""
    rate: Scalar
    slots: int = eqx.field(static=True)

    @staticmethod
    def of(subsystem: Subsystem, slots: int) -> "WindowSubsystem":
        F, diffusion = subsystem.equations()
        norm = lax.stop_gradient(jnp.abs(F).sum(1).max())
        rate = jnp.where(norm > 0, norm, 1)
        zero = jnp.zeros_like(F)
        drift = jnp.block([[F, zero], [rate * jnp.eye(len(F), dtype=F.dtype), zero]])
        series = TaylorSeries.of(drift, jnp.block([[diffusion, zero], [zero, zero]]))
        return WindowSubsystem(subsystem, series, rate, slots)

    @staticmethod
    def stack_of(stack: Stack, slots: int, dim: int) -> Stack:
        """The stack with its integrals, which follow a whole state of `dim` entries."""
        copies = dim * np.arange(slots + 1)[:, None]
        places = (np.array(stack.places)[:, None, :] + copies).reshape(len(stack), -1)
        return Stack.at(stack.map(lambda each: WindowSubsystem.of(each, slots)), places)

    @property
    def size(self) -> int:
        return self.subsystem.size * (self.slots + 1)

    def _corner(self) -> Small:
        """The matrix over (x, z₁, …) that picks out x."""
        return [[1.0 if i == j == 0 else None for j in self._copies] for i in self._copies]

    @property
    def _copies(self) -> range:
        return range(self.slots + 1)

    def transition(self, dt: Scalar, open: Open = None) -> tuple[Small, Small]:
        assert open is not None
        size = self.subsystem.size
        dtype = self.dtype
        copies = self._copies
        A, Q = self.subsystem.transition(dt)
        both_A, both_Q = self.series(dt)
        B = both_A[size:, :size] / self.rate
        C = both_Q[size:, :size] / self.rate
        V = both_Q[size:, size:] / self.rate / self.rate
        if self.size <= LARGEST_UNROLLED:
            B, C, Ct, V = ([list(row) for row in matrix] for matrix in (B, C, C.T, V))
            gains = [[open[i - 1] if i and not j else None for j in copies] for i in copies]
            keeps = [[open[i - 1] if i and i == j else None for j in copies] for i in copies]
            pairs = [
                [open[i - 1] * open[j - 1] if i and j else None for j in copies] for i in copies
            ]
            gains_t = [list(column) for column in zip(*gains, strict=True)]
        else:
            flags = jnp.pad(open, (1, 0))
            first = as_array(self._corner(), dtype)[0]
            gains = jnp.outer(flags, first)
            keeps = jnp.diag(flags)
            pairs = jnp.outer(flags, flags)
            gains_t = gains.T
            Ct = C.T

        def sum_of_krons(*factors: tuple[Small, Small]) -> Small:
            terms = [kron(pattern, matrix, dtype) for pattern, matrix in factors]
            return functools.reduce(lambda a, b: plus(a, b, dtype), terms)

        return (
            sum_of_krons((self._corner(), A), (gains, B), (keeps, identity(size))),
            sum_of_krons((self._corner(), Q), (gains, C), (gains_t, Ct), (pairs, V)),
        )

    def initial(self) -> Small:
        return kron(self._corner(), self.subsystem.initial(), self.dtype)

    def basis(self) -> tuple[Small, Small]:
        copies = identity(self.slots + 1)
        return jax.tree.map(
            lambda T: kron(copies, T, self.dtype),
            self.subsystem.basis(),
            is_leaf=lambda node: isinstance(node, list),
        )

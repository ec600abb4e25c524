"""Many series, one after another. The step from one to the next has A = 0 and Q = P₀.

That step is marked by its sign. Its size is the time from the start to the series' first row.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._linalg.products import matmul
from .stacks import Stack
from .subsystems import Scalar, Small, Subsystem, as_array

_SHORTEST = 1e-30


def marked(elapsed: Float[Array, " n"]) -> Float[Array, " n"]:
    """The steps to the first rows of series, which come so long after their start."""
    return -jnp.maximum(elapsed, _SHORTEST)


def _chosen(flag: Bool[Array, ""], a: Small, b: Small, like: Scalar) -> Small:
    """`a` where the flag is set, and otherwise `b`. Zeros that both have stay known."""
    if not (isinstance(a, list) and isinstance(b, list)):
        return jnp.where(flag, as_array(a, like.dtype), as_array(b, like.dtype))

    def entry(x: Small, y: Small) -> Small:
        pair = (jnp.asarray(0 if each is None else each, like.dtype) for each in (x, y))
        return None if x is None and y is None else jnp.where(flag, *pair)

    return [list(map(entry, *rows)) for rows in zip(a, b, strict=True)]


class RestartingSubsystem(Subsystem):
    """A subsystem that each series has its own copy of."""

    subsystem: Subsystem
    stationary: bool = eqx.field(static=True)

    @staticmethod
    def stack_of(stack: Stack, *, stationary: bool) -> Stack:
        return Stack(RestartingSubsystem(stack.subsystems, stationary), stack.places)

    @property
    def size(self) -> int:
        return self.subsystem.size

    @property
    def has_fixed_observation(self) -> bool:
        return self.subsystem.has_fixed_observation

    def transition(self, dt: Scalar) -> tuple[Small, Small]:
        restarts = dt < 0
        A, Q = self.subsystem.transition(abs(dt))
        P = self.subsystem.initial()
        if not self.stationary:
            dense_A, dense_Q, P = (as_array(x, dt.dtype) for x in (A, Q, P))
            P = matmul(matmul(dense_A, P), dense_A.T) + dense_Q
        zeros = [[None] * self.size] * self.size
        return _chosen(restarts, zeros, A, dt), _chosen(restarts, P, Q, dt)

    def initial(self) -> Small:
        return self.subsystem.initial()

    def observation(self) -> Small:
        return self.subsystem.observation()

    def basis(self) -> tuple[Small, Small]:
        return self.subsystem.basis()

"""When a descent has come to rest.

It rests when the slopes vanish, or when several steps in a row gain nothing. One entry can stall
all the others: a period that rounding keeps from its optimum, or a value at the edge of a prior's
support. So at a stall the steepest entries are held, and the rest get one more turn.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._linalg.trees import namespace
from .coordinates import Mask
from .line_search import Flag, Point, Scalar

_PATIENCE = 4


class Stall(NamedTuple):
    idle: Int[Array, ""]
    """How many steps in a row have gained nothing."""
    bracketed: Mask
    """The entries whose slope changed sign in those steps: their optimum is within rounding."""
    held: Mask
    """The entries that are kept still while the others get their turn."""

    @staticmethod
    def none(size: int) -> "Stall":
        return Stall(np.zeros((), np.int32), np.zeros(size, bool), np.zeros(size, bool))  # pyright: ignore

    def seeing(self, here: Point, trial: Point) -> "Stall":
        return self._replace(bracketed=self.bracketed | (trial.gradient * here.gradient < 0))

    def after_step(
        self, gradient: Float[Array, " p"], gains: Flag, observations: Scalar, *, holds: bool
    ) -> tuple["Stall", Flag, Flag]:
        """The new stall, whether the descent rests, and whether it is then at an optimum."""
        xp = namespace(gradient)
        tolerance = max(1e-5, 2 * float(jnp.finfo(observations.dtype).eps) ** 0.5) * xp.sqrt(
            observations
        )
        idle = xp.where(gains, 0, self.idle + 1)
        bracketed = self.bracketed & ~gains
        slopes = xp.abs(gradient)
        holding = self.held.any()
        # The curvature grows with the observations, so a lesser slope promises a gain under 0.001.
        steep = slopes > 0.03 * xp.sqrt(observations)
        flat = xp.where(self.held, 0, slopes).max() <= tolerance
        turn_over = flat | (idle == _PATIENCE) | (idle >= 2 * _PATIENCE)
        hold = turn_over & ~holding & steep.any() & holds
        release = turn_over & holding & (idle <= _PATIENCE)
        steepest = steep & (bracketed | (2 * slopes >= slopes.max()))
        held = xp.where(hold, steepest, self.held & ~release)
        stall = Stall(xp.where(release, 0, idle), bracketed, held)
        rests = turn_over & ~hold & ~release
        optimal = (~steep | (bracketed & held)).all()
        return stall, rests, optimal

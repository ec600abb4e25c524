"""When a fit is done, and what it tries before it gives up.

One entry can stall all the others: a period that rounding keeps from its optimum, or a value at
the edge of a prior's support. Such an entry is held while the rest go on, and then tried again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .line_search import Flag, Point, Scalar

_PATIENCE = 4


class Watch(NamedTuple):
    idle: Int[Array, ""]
    """How many steps in a row have gained nothing."""
    pinned: Bool[Array, " p"]
    """The entries whose slope was seen to change sign during those steps."""
    held: Bool[Array, " p"]
    gained: Flag
    """Whether the others have gained anything since an entry was held."""
    converged: Flag
    finished: Flag

    @staticmethod
    def fresh(size: int) -> "Watch":
        none, no = jnp.zeros(size, bool), jnp.asarray(False)
        return Watch(jnp.zeros((), jnp.int32), none, none, no, no, no)

    def seeing(self, here: Point, trial: Point) -> "Watch":
        return self._replace(pinned=self.pinned | (trial.gradient * here.gradient < 0))

    def unless(self, lost: Flag) -> "Watch":
        return self._replace(converged=self.converged & ~lost, finished=self.finished | lost)

    def after(
        self,
        gradient: Float[Array, " p"],
        gains: Flag,
        count: Scalar,
        *,
        searches: bool,
        holds: bool,
    ) -> "Watch":
        """After a step, on `count` observations.

        Args:
            searches: whether the optimizer can be trusted to find any gain that there is.
            holds: whether it keeps the held entries still.
        """
        tolerance = max(1e-5, 2 * float(jnp.finfo(count.dtype).eps) ** 0.5) * jnp.sqrt(count)
        slopes, holding = jnp.abs(gradient), self.held.any()
        moving = jnp.where(self.held, 0, slopes)
        idle, pinned = jnp.where(gains, 0, self.idle + 1), self.pinned & ~gains
        gained, stalled = self.gained | (gains & holding), searches & (idle >= _PATIENCE)
        # Where rounding hides any further gain, a modest slope is as good as it gets.
        modest = 0.05 * count
        hold = holds & stalled & (moving.max() > modest)
        rests = ~hold & (stalled | (moving.max() <= tolerance))
        release, finished = rests & gained, rests & ~gained
        return Watch(
            jnp.where(hold | release, 0, idle),
            pinned,
            ~release & (self.held | (hold & (2 * moving >= moving.max()))),
            gained & ~release,
            finished & ((slopes <= modest) | (pinned & self.held)).all(),
            finished,
        )

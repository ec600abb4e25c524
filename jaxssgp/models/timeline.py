"""Ordered times turned into the steps between them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, DTypeLike, Float, Int

from ..dynamics import restarts
from ..series import Times


def finite_or_zero(values: Array, dtype: DTypeLike) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0).astype(dtype)


class Timeline(NamedTuple):
    """Ordered times, with any NaN last, and the model's start if it has one.

    With many series they are ordered within each, and the start is the earliest of all.
    """

    times: Times
    start: Times | None

    @property
    def timed(self) -> Bool[Array, " n"]:
        return jnp.isfinite(self.times.value)

    def steps(self, dtype: DTypeLike) -> Float[Array, " n"]:
        first = self.times[0] if self.start is None else self.start
        dt = finite_or_zero(self.times.since_previous(first), dtype)
        # Rounding can put a time just before the start.
        return dt if self.start is None else jnp.where(dt < 0, 0, dt)

    def steps_between_series(
        self, series: Int[Array, " n"], dtype: DTypeLike, *, from_the_start: bool
    ) -> Float[Array, " n"]:
        """The steps, of which each that leads to a series' first row is marked."""
        within = finite_or_zero(self.times.since_previous(self.times[0]), dtype)
        elapsed = jnp.zeros_like(within)
        if from_the_start and self.start is not None:
            elapsed = jnp.maximum(finite_or_zero(self.times - self.start, dtype), 0)
        begins = jnp.append(False, series[1:] != series[:-1]) & self.timed
        later = jnp.where(begins, restarts.marked(elapsed), within)
        return jnp.where(jnp.arange(len(later)) == 0, elapsed, later)

    def allows(self, times: Times) -> Bool[Array, "..."]:
        """Whether each time is finite and not before the start."""
        finite = jnp.isfinite(times.value)
        return finite if self.start is None else finite & ~times.precedes(self.start)

    def begins_in_time(self) -> Bool[Array, ""]:
        return self.allows(self.times[0]) | ~self.timed[0]

    def filled(self, times: Times) -> Times:
        """With the first time there is in place of any that is not allowed."""
        first = self.times[0] if self.start is None else self.start
        harmless = first.map(lambda part: finite_or_zero(part, part.dtype))
        return times.where(self.allows(times), harmless)

    def anchored_at(self, earliest: Times) -> "Timeline":
        """With no data and no start of its own, a model starts at the first time asked of it."""
        if self.start is None:
            return self
        return self._replace(start=self.start.where(jnp.isfinite(self.start.value), earliest))

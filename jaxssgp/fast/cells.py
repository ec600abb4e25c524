"""Rows as a table, with a cell for each time and each label or site."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..dynamics.process import Problem
from .plan import Path


class Cells(NamedTuple):
    """Where each row lies in the table."""

    shape: tuple[int, int]
    """Times and labels. There may be room for more times than there are."""
    places: Int[Array, " n"] | None
    """None if the rows fill the table in order."""
    dt: Float[Array, " times"]
    fits: Bool[Array, ""]

    @staticmethod
    def of(path: Path, problem: Problem, label: Int[Array, " n"]) -> "Cells":
        """If the rows fill the table, a cell's label is that of its row at the first time."""
        dt, shape = problem.process.dt, (path.times, path.width)
        known = ((label >= 0) | jnp.isnan(problem.y)).all()
        if path.filled:
            shape = len(dt) // path.width, path.width
            return Cells(shape, None, dt[: shape[0] * path.width : path.width], known)
        time = jnp.cumsum((dt != 0).at[0].set(False), dtype=jnp.int32)
        steps = jnp.zeros(path.times, dt.dtype).at[time].add(dt, indices_are_sorted=True)
        fits = (time[-1] < path.times) & known
        return Cells(shape, time * path.width + jnp.maximum(label, 0), steps, fits)

    def sums(self, values: Float[Array, " n"]) -> Float[Array, "times labels"]:
        size = self.shape[0] * self.shape[1]
        if self.places is None:
            return values[:size].reshape(self.shape)
        return jnp.zeros(size, values.dtype).at[self.places].add(values).reshape(self.shape)


def distinct(
    columns: list[Array], wanted: Bool[Array, " n"], count: int
) -> tuple[Int[Array, " n"], Int[Array, " count"]]:
    """A label for each wanted row, alike for rows that are alike, or −1; and a row of each label.

    With fewer than `count` kinds of row, the spare labels repeat the first.
    """
    arrays = lax.stop_gradient([x.reshape(len(wanted), -1) for x in columns])

    def next_label(labels: Array, label: Array) -> tuple[Array, Array]:
        left = wanted & (labels < 0)
        row = jnp.argmax(jnp.where(left.any(), left, wanted))
        alike = jnp.stack([(x == x[row][None]).all(1) for x in arrays]).all(0)
        return jnp.where(left & alike, label, labels), row

    unlabelled = jnp.full(len(wanted), -1, jnp.int32)
    return lax.scan(next_label, unlabelled, jnp.arange(count, dtype=jnp.int32))

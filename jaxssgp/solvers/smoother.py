"""The smoother's result, and the O(1) questions that it answers about any time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..statespace import steps, two_filter
from ..statespace.linear_solve import LARGEST_UNROLLED_SOLVE
from ..statespace.special import settled
from ..statespace.steps import Gaussian, Message, Scalar
from ..statespace.tiles import Vector, matmul
from . import passes
from .base import Solver
from .system import Rows, System, at


class Belief(NamedTuple):
    """The two halves of what is known about one time: from before it, and from after."""

    filtered: Gaussian
    message: Message
    softness: Scalar

    def moments(self, row: Vector) -> tuple[Scalar, Scalar]:
        """The smoothed mean and variance of row·x."""
        shift, cross = two_filter.smooth(*self, self.filtered.covariance.apply(row))
        return row.dot(self.filtered.mean) + shift, jnp.maximum(row.dot(cross), 0)

    def correction(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """`two_filter.smooth` as a row and a matrix, which act on a filtered covariance."""
        mean = self.filtered.mean.dense()
        return self._corrected(jnp.eye(len(mean), dtype=mean.dtype))

    def smoothed(self) -> Gaussian:
        mean, covariance = self.filtered.dense()
        shift, covariance = self._corrected(covariance)
        return Gaussian.split(mean + shift, covariance, self.filtered.mean.cut)

    def _corrected(self, columns: Array) -> tuple[Array, Array]:
        def one(column: Array) -> tuple[Array, Array]:
            shift, cross = two_filter.smooth(*self, Vector.split(column, self.filtered.mean.cut))
            return shift, cross.dense()

        return jax.vmap(one, in_axes=1, out_axes=(0, 1))(columns)


class Smoother(NamedTuple):
    """For each row, its filtered state and the message from the rows after it."""

    system: System
    rows: Rows
    filtered: Gaussian
    messages: Message
    floors: Float[Array, " n"]

    @staticmethod
    def run(solver: Solver, system: System, rows: Rows) -> tuple["Smoother", Scalar]:
        """The smoother, and the log likelihood."""
        if system.dynamics.dim > LARGEST_UNROLLED_SOLVE:
            # Each step holds a dense solve, so the blocks would save little but compile slowly.
            system = system.in_one_tile()
        _, value, kept = solver._backward(passes.smooth, system, rows, system.softness)
        return Smoother(system, rows, *kept), value

    def map(self, solver: Solver, function: Any, items: Any) -> Any:
        return solver._map(function, items, 4 * self.system.dynamics.dim**2)

    def at_each_row(self, solver: Solver, function: Any) -> Any:
        """Map a function of a `Belief` over the rows."""
        softness = self.system.softness
        items = self.filtered, self.messages
        return self.map(solver, lambda pair: function(Belief(pair[0], pair[1], softness)), items)

    def _before(self, index: Int[Array, ""]) -> Gaussian:
        previous = at(self.filtered, jnp.maximum(index - 1, 0))
        return jax.tree.map(lambda a, b: jnp.where(index > 0, a, b), previous, self.system.initial)

    def between(self, index: Int[Array, ""], since: Scalar, until: Scalar) -> Belief:
        """At a time `since` after row index − 1 (or the start), and `until` before row `index`."""
        dynamics, softness = self.system.dynamics, self.system.softness
        state = settled(steps.predict(self._before(index), *dynamics.transition(since)))
        last = len(self.floors) - 1
        row, after, message, floor = at(self[1:], jnp.minimum(index, last))
        # The last row's message is empty, so with that row ignored it stands for the far future.
        observation = self.system.observations(row)._replace(
            floor=jnp.where(index > last, jnp.inf, floor)
        )
        references = after.narrowed(softness), state.narrowed(softness)
        transition, H = dynamics.transition(until), dynamics.observation()
        message = two_filter.step_back(message, *references, transition, H, observation)
        return Belief(state, settled(message), softness)

    def without(self, index: Int[Array, ""]) -> Belief:
        """At a row, from all the other rows."""
        dynamics, softness = self.system.dynamics, self.system.softness
        row, after, message, _ = at(self[1:], index)
        state = steps.predict(self._before(index), *dynamics.transition(row.dt))
        message = two_filter.refer(message, after.narrowed(softness), state.narrowed(softness))
        return Belief(state, message, softness)

    def closed_loop(self, index: Int[Array, ""]) -> Float[Array, "d d"]:
        """(I − kH)A, which carries a covariance with the past over one row of the filter."""
        dynamics, (row, *_, floor) = self.system.dynamics, at(self[1:], index)
        (A, Q), H = dynamics.transition(row.dt), dynamics.observation()
        observation = self.system.observations(row)._replace(floor=floor)
        ahead = steps.predict(self._before(index), A, Q)
        gain = steps.update(ahead, H, observation, refine=False)[1].gain.dense()
        dense = dynamics.written_out(A)
        return dense - gain[:, None] * matmul(dynamics.dense_observation(), dense)[None, :]

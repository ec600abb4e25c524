"""The backward passes that smooth one chunk: a quick one, and one that survives a vague belief."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._xla.batching import with_shortcut
from ..statespace import steps, two_filter
from ..statespace.dynamics import Dynamics
from ..statespace.steps import Belief, Innovation, Message, Observation, Scalar
from .filtering import (
    FilteredRow,
    Step,
    log_densities,
    run_filter,
    scan_rows,
    steps_of,
)
from .passes import BackwardPass
from .system import Rows, System, in_one_tile

PerRow = Float[Array, " n"]


def largest_cancellation(dtype: np.dtype) -> float:
    """How much larger than a variance the terms that it is a difference of may be.

    Its relative error is then 2e-9 at most, or 1e-4 in float32.
    """
    return 1e7 if dtype == np.float64 else 1e3


class Estimate(NamedTuple):
    """The smoothed mean and variance of Hx at each row."""

    mean: PerRow
    variance: PerRow
    unsmoothed: PerRow
    """The variance that the later rows cut down to `variance`."""


class Marginals(NamedTuple):
    """For each row, the prediction of Hx from the earlier rows, and what the later ones add."""

    mean: PerRow
    variance: PerRow
    precision: PerRow
    """As in `Innovation`."""
    shift: PerRow
    reduction: PerRow
    """As in `SmoothingTerms`."""

    def weights(self, observation: Observation) -> PerRow:
        """K⁻¹y."""
        return (observation.y - self.mean - self.shift) * self.precision

    def share_kept(self, observation: Observation) -> PerRow:
        """noise/S, the share of c that a row's update keeps; 1 if there is no update."""
        return jnp.where(self.precision == 0, 1, observation.noise * self.precision)

    def smoothed(self, observation: Observation) -> Estimate:
        """Given all the rows. Only the share that an update keeps enters, so nothing vague does."""
        kept = self.share_kept(observation)
        learnt = self.variance * self.precision * (observation.y - self.mean)
        filtered = self.variance * kept
        variance = jnp.maximum(filtered - self.reduction * kept * kept, 0)
        return Estimate(self.mean + learnt + kept * self.shift, variance, filtered)

    def at_missing_rows(self) -> Estimate:
        """The same, where no row was observed."""
        variance = jnp.maximum(self.variance - self.reduction, 0)
        return Estimate(self.mean + self.shift, variance, self.variance)

    def left_out(self, observation: Observation) -> Estimate:
        """Given all the other rows."""
        pull = self.reduction * self.precision
        kept = self.share_kept(observation)
        mean = self.mean + (pull * (observation.y - self.mean) + self.shift) / (1 + pull)
        variance = jnp.maximum((self.variance - self.reduction * kept) / (1 + pull), 0)
        # Only the share noise/S of the variance is lost by subtraction.
        return Estimate(mean, variance, variance + self.reduction * kept / (1 + pull))

    @property
    def vagueness(self) -> PerRow:
        """How much vaguer the earlier rows leave an observation than all the others do."""
        return jnp.abs(self.variance * self.precision * (1 + self.reduction * self.precision))


class RowStates(NamedTuple):
    """What each row tells the gaps on either side of it."""

    after: Belief
    """From this row and the earlier ones."""
    before: Message
    """From this row and the later ones, at its time."""


def _innovations(
    system: System, state: Belief, rows: Rows, *, states: bool = False
) -> tuple[Belief, PyTree]:
    chunk = steps_of(system, rows)
    state, kept = run_filter(
        system,
        state,
        chunk,
        lambda filtered: (filtered.innovation, filtered.after if states else None),
    )
    return state, (chunk.A, *kept)


def _marginals(
    system: System, kept: PyTree, message: Message, rows: Rows
) -> tuple[Message, Scalar, Marginals | tuple[Marginals, RowStates]]:
    A, innovation, after = kept

    def backward(
        dynamics: Dynamics, later: Message, step: Step, innovation: Innovation
    ) -> tuple[Message, PyTree]:
        H = step.observed_by(dynamics)
        updated, terms = steps.update_backward(later, H, step.observation, innovation)
        outputs = (terms.shift, terms.reduction), None if after is None else updated

        def predict_backward(message: Message, A: PyTree) -> Message:
            return steps.predict_backward(message, A)[0]

        if step.moves is None:
            return predict_backward(updated, step.A), outputs
        return with_shortcut(step.moves, predict_backward, lambda x, _: x, updated, step.A), outputs

    # Going back never reads Q, so A stands in for it.
    chunk = steps_of(system, rows, (A, A))
    message, (later, before) = scan_rows(
        backward, (system.dynamics,), message, (chunk, innovation), reverse=True
    )
    value = log_densities(chunk.observation, innovation.mean, innovation.variance).sum()
    found = Marginals(*innovation[:3], *later)
    return message, value, found if after is None else (found, RowStates(after, before))


marginals = BackwardPass(_innovations, _marginals, keeps_covariances=False)
"""The log likelihood and the `Marginals`, for O(d²) a row and with no solve."""

marginals_and_states = BackwardPass(
    functools.partial(_innovations, states=True), _marginals, keeps_covariances=True
)
"""The same, and the `RowStates`, which hold O(d²) numbers a row."""

Reader = Callable[[System, Step, FilteredRow, Message], PyTree]
"""What to make of a row, from the filter's beliefs and the message from the rows after it."""


def two_filters(read: Reader | None) -> BackwardPass:
    """O(d³) a row. Messages are referred to the filtered states, scaled by `reference_scale`."""
    return BackwardPass(_beliefs, functools.partial(_two_filters, read=read))


def _beliefs(system: System, state: Belief, rows: Rows) -> tuple[Belief, tuple[Step, FilteredRow]]:
    chunk = steps_of(system, rows)._replace(moves=None)
    state, filtered = run_filter(system.refining(), state, chunk, lambda filtered: filtered)
    return state, (chunk, filtered)


def _two_filters(
    system: System,
    kept: tuple[Step, FilteredRow],
    message: Message,
    rows: Rows,
    *,
    read: Reader | None,
) -> tuple[Message, None, PyTree]:
    def backward(
        dynamics: Dynamics, scale: Scalar, later: Message, step: Step, before: Belief, after: Belief
    ) -> tuple[Message, Message | None]:
        references = (after.scaled(scale), before.scaled(scale))
        H = step.observed_by(dynamics)
        earlier = two_filter.step_back(later, *references, (step.A, step.Q), H, step.observation)
        return earlier, read and later

    chunk, filtered = kept
    # The narrower filter must ignore the rows that the true filter did, and no others.
    threshold = jnp.where(filtered.innovation.precision == 0, jnp.inf, 0).astype(rows.dt.dtype)
    chunk = chunk._replace(observation=chunk.observation._replace(threshold=threshold))
    constants = (system.dynamics, system.reference_scale)
    each = (chunk, filtered.before, filtered.after)
    message, messages = scan_rows(backward, constants, message, each, reverse=True)
    if read is None:
        return message, None, None
    return message, None, jax.vmap(read, (None, 0, 0, 0))(system, chunk, filtered, messages)


def for_solves(system: System, rows: Rows) -> tuple[System, Rows]:
    """In one tile unless narrow: with a dense solve in each step, tiles only slow the compiler."""
    return (system, rows) if system.is_narrow else in_one_tile(system, rows)


def read_smoothed(
    system: System, step: Step, filtered: FilteredRow, later: Message
) -> tuple[Scalar, Scalar]:
    H = step.observed_by(system.dynamics)
    return two_filter.moments(filtered.after, later, system.reference_scale, H)


def read_left_out(
    system: System, step: Step, filtered: FilteredRow, later: Message
) -> tuple[Scalar, Scalar]:
    scale = system.reference_scale
    H = step.observed_by(system.dynamics)
    later = two_filter.refer(later, filtered.after.scaled(scale), filtered.predicted.scaled(scale))
    return two_filter.moments(filtered.predicted, later, scale, H)


def read_state(
    system: System, step: Step, filtered: FilteredRow, later: Message
) -> tuple[Array, Array]:
    """In the textbook's coordinates."""
    m, P = filtered.after.dense()
    shift, P = two_filter.correct_columns(filtered.after, later, system.reference_scale, P)
    return system.dynamics.to_textbook(Belief.split(m + shift, P, system.dynamics.partition))

"""The Kalman filter over one chunk, a row at a time, and the forward passes that are made of it."""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._linalg.trees import at
from .._xla.batching import varying_like, with_shortcut
from .._xla.native import native_call
from ..kalman.steps import log_densities
from . import steps, summaries
from .block_diagonal import BlockDiagonal
from .steps import Belief, Correction, Innovation, Observation, Scalar
from .summaries import Summary
from .system import Rows, System
from .tiled_dynamics import TiledDynamics
from .tiles import Vector

Carry = TypeVar("Carry")
Transition = tuple[BlockDiagonal, BlockDiagonal]
Refine = bool | Literal["if it cancels"]


class Step(NamedTuple):
    """What the filter needs for one row."""

    A: BlockDiagonal
    Q: BlockDiagonal
    H: Vector | None
    observation: Observation
    moves: Bool[Array, ""] | None
    """Whether time has passed; None where a branch would cost more than the prediction."""

    def observed_by(self, dynamics: TiledDynamics) -> Vector:
        """H. The dynamics' own is fetched inside the loop, where its 0s and 1s drop out."""
        return dynamics.observation() if self.H is None else self.H


class FilteredRow(NamedTuple):
    """What the filter made of one row."""

    before: Belief
    predicted: Belief
    after: Belief
    innovation: Innovation


def filter_row(
    dynamics: TiledDynamics, state: Belief, step: Step, *, refine: Refine
) -> FilteredRow:
    """Predict, then update."""
    if step.moves is None:
        predicted = steps.predict(state, step.A, step.Q)
    else:
        predicted = with_shortcut(step.moves, steps.predict, _first, state, step.A, step.Q)
    H = step.observed_by(dynamics)
    noise = step.observation.noise
    after, innovation = steps.update(predicted, H, step.observation, refine=refine is True)
    if refine == "if it cancels":
        # The update keeps the share noise/S of HPHᵀ, and loses as many digits as that is small.
        least = 1e-3 if noise.dtype == jnp.float64 else 0.1
        cancels = (innovation.precision != 0) & (jnp.abs(noise * innovation.precision) < least)
        operands = after.covariance, H, innovation.gain, innovation.gain * noise
        after = after._replace(covariance=with_shortcut(cancels, steps.refined, _first, *operands))
    return FilteredRow(state, predicted, after, innovation)


def _first(first: Carry, *_: PyTree) -> Carry:
    return first


def transitions(dynamics: TiledDynamics, dt: Float[Array, " n"], open: Array | None) -> Transition:
    """A and Q for a whole chunk at once, where they vectorise."""
    return jax.vmap(dynamics.transition)(dt, open)


def steps_of(system: System, rows: Rows, pair: Transition | None = None) -> Step:
    """Every row's step. Rows with their own H often share a time, and then skip the prediction."""
    A, Q = transitions(system.dynamics, rows.dt, rows.open) if pair is None else pair
    may_skip = system.branches and rows.H is not None and rows.open is None
    return Step(A, Q, rows.H, system.observations(rows), rows.dt != 0 if may_skip else None)


def scan_rows(
    function: Callable[..., tuple[Carry, PyTree]],
    constants: tuple[PyTree, ...],
    carry: Carry,
    rows: tuple[Step, *tuple[PyTree, ...]],
    *,
    reverse: bool = False,
) -> tuple[Carry, PyTree]:
    """`lax.scan` of function(*constants, carry, *row), as one native loop where it can be."""
    if len(rows[0].observation.y) == 1:
        carry, outputs = function(*constants, carry, *at(rows, 0))
        return carry, at(outputs, None)

    def loop(constants: PyTree, carry: Carry, rows: PyTree) -> tuple[Carry, PyTree]:
        # A gradient then stores only each row's carry, and not every term of its step.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def one(carry: Carry, row: PyTree) -> tuple[Carry, PyTree]:
            return function(*constants, carry, *row)

        carry = varying_like(carry, (constants, rows))
        return lax.scan(one, carry, rows, reverse=reverse)

    return native_call(loop, constants, carry, rows)


def run_filter(
    system: System, state: Belief, chunk: Step, keep: Callable[[FilteredRow], PyTree]
) -> tuple[Belief, PyTree]:
    """The state after a chunk, and what `keep` picks at each row."""
    if (
        system.is_narrow
        and system.dynamics.all_scalars
        and not system.refine
        and len(chunk.observation.y) > 1
    ):
        return _run_predictor(system.dynamics, state, chunk, keep)
    refine: Refine = system.refine
    if refine and system.branches:
        refine = "if it cancels"
        # Refining also clears the asymmetry that rounding leaves, which nothing else damps.
        state = state._replace(covariance=state.covariance.symmetrised())

    def one(dynamics: TiledDynamics, state: Belief, step: Step) -> tuple[Belief, PyTree]:
        filtered = filter_row(dynamics, state, step, refine=refine)
        return filtered.after, keep(filtered)

    return scan_rows(one, (system.dynamics,), state, (chunk,))


def _run_predictor(
    dynamics: TiledDynamics, state: Belief, chunk: Step, keep: Callable[[FilteredRow], PyTree]
) -> tuple[Belief, PyTree]:
    """`run_filter` in the one-step predictor's form, P ← APAᵀ + Q − (Ac)(Ac)ᵀ/S.

    A narrow state's loop only waits for its last step. Here APAᵀ need not wait for the division
    by S, which saves a quarter of the likelihood's time.
    """

    def one(dynamics: TiledDynamics, last: tuple[Belief, Correction], step: Step) -> PyTree:
        uncorrected, correction = last
        carried = correction._replace(cross=step.A.apply(correction.cross))
        predicted = carried.applied_to(steps.predict(uncorrected, step.A, step.Q))
        innovation = steps.innovation_of(predicted, step.observed_by(dynamics), step.observation)
        own = Correction.of(innovation, step.observation.y)
        before = correction.applied_to(uncorrected)
        filtered = FilteredRow(before, predicted, own.applied_to(predicted), innovation)
        return (predicted, own), keep(filtered)

    zero = jnp.zeros((), dynamics.dtype)
    first = state, Correction(dynamics.zeros(), zero, zero)
    (predicted, correction), kept = scan_rows(one, (dynamics,), first, (chunk,))
    return correction.applied_to(predicted), kept


def score(system: System, state: Belief, rows: Rows) -> tuple[Belief, Scalar, None]:
    """The log likelihood."""
    chunk = steps_of(system, rows)
    state, (mean, variance) = run_filter(
        system, state, chunk, lambda row: (row.innovation.mean, row.innovation.variance)
    )
    return state, log_densities(chunk.observation, mean, variance, system.rounding).sum(), None


def advance(system: System, state: Belief, rows: Rows) -> Belief:
    """Only the state after the chunk."""
    return run_filter(system, state, steps_of(system, rows), lambda _: None)[0]


def summarise(system: System, summary: Summary, rows: Rows) -> Summary:
    """Extend a summary by a chunk."""

    def one(dynamics: TiledDynamics, summary: Summary, step: Step) -> tuple[Summary, None]:
        filtered = filter_row(dynamics, summary.end, step, refine=system.refine)
        H = step.observed_by(dynamics)
        y = step.observation.y
        return summaries.extend(summary, filtered.after, step.A, H, y, filtered.innovation), None

    return scan_rows(one, (system.dynamics,), summary, (steps_of(system, rows),))[0]

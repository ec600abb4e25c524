"""The backward pass that gives the gradient of the log likelihood."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._xla.batching import varying_like, with_shortcut
from . import steps
from .block_diagonal import BlockDiagonal
from .filtering import (
    FilteredRow,
    Step,
    Transition,
    log_densities,
    run_filter,
    scan_rows,
    steps_of,
    transitions,
)
from .passes import BackwardPass, Gradient
from .steps import Belief, Innovation, Message, Scalar
from .system import Rows, System
from .tiled_dynamics import TiledDynamics
from .tiles import Vector


def _through_prediction(
    message: Message, before: Belief, A: BlockDiagonal, Q: BlockDiagonal
) -> tuple[Message, Transition]:
    """With (r, N) after a prediction from (m, P): ∂A = r(m + PAᵀr)ᵀ − NAP, ∂Q = (rrᵀ − N)/2."""
    m, P = before
    earlier, NA = steps.predict_backward(message, A)
    dA = A.entries_of_product(message.r, m + P.apply(earlier.r), NA, P)
    return earlier, (dA, Q.entries_of_symmetric(*message))


def _standing_still(
    message: Message, before: Belief, A: BlockDiagonal, Q: BlockDiagonal
) -> tuple[Message, Transition]:
    """Over a step of 0, no parameter changes A = I or Q = 0."""
    return message, jax.tree.map(jnp.zeros_like, (A, Q))


def _in_observation(message: Message, after: Belief, innovation: Innovation, u: Scalar) -> Vector:
    """With (m, P) and (r, N) just after an update: ∂H = um + P(ur + Nk) − k."""
    pull = message.r * u + message.N.apply(innovation.gain)
    return after.mean * u + after.covariance.apply(pull) - innovation.gain


def _seen_by(H: Vector, state: Belief) -> Belief:
    """Without the tiles that meet only structural zeros of H, which ∂H has no use for."""
    m, P = state
    seen = [part is not None for part in H.parts]
    kept = P.build(len(seen), lambda i, j: P[i, j] if seen[i] or seen[j] else None, P.symmetric)
    return Belief(m.masked(H), kept)


def adjoint(columns: tuple[str, ...]) -> BackwardPass:
    """Its totals are `Gradient`, and its outputs the gradient in the named columns of the rows."""
    forward = functools.partial(_forward_half, wants_H="H" in columns)
    backward = functools.partial(_backward_half, columns=columns)
    return BackwardPass(forward, backward, to_store=lambda kept: (None, kept[1]))


def _linearised(system: System, rows: Rows) -> tuple[Transition, Callable[..., PyTree]]:
    """The transitions, and what pulls a gradient in them back to the dynamics and the steps."""

    def pair_at(dynamics: TiledDynamics, dt: Float[Array, " n"]) -> Transition:
        return transitions(dynamics, dt, rows.open)

    return jax.vjp(pair_at, *varying_like((system.dynamics, rows.dt), (system, rows)))


def _forward_half(
    system: System, state: Belief, rows: Rows, *, wants_H: bool
) -> tuple[Belief, PyTree]:
    def keep(filtered: FilteredRow) -> tuple[Belief, Belief | None, Innovation]:
        after = _seen_by(rows.H, filtered.after) if wants_H and rows.H is not None else None
        return filtered.before, after, filtered.innovation

    pair, pull_back = _linearised(system, rows)
    state, kept = run_filter(system, state, steps_of(system, rows, pair), keep)
    return state, ((pair, pull_back), kept)


def _backward_half(
    system: System, kept: PyTree, message: Message, rows: Rows, *, columns: tuple[str, ...]
) -> tuple[Message, Gradient, dict[str, PyTree]]:
    linearised, (before, after, innovation) = kept
    pair, pull_back = linearised or _linearised(system, rows)
    wants_H = "H" in columns
    refine = system.refine_messages

    def backward(
        dynamics: TiledDynamics,
        later: Message,
        step: Step,
        before: Belief,
        after: Belief | None,
        innovation: Innovation,
    ) -> tuple[Message, tuple[Transition, Vector | None, Scalar, Scalar]]:
        H = step.observed_by(dynamics)
        updated, (_, _, u, D) = steps.update_backward(
            later, H, step.observation, innovation, refine=refine
        )
        through = _through_prediction
        if step.moves is not None and "dt" not in columns:
            through = functools.partial(with_shortcut, step.moves, through, _standing_still)
        earlier, d_transition = through(updated, before, step.A, step.Q)
        dH = None if after is None else _in_observation(later, after, innovation, u).masked(H)
        return earlier, (d_transition, dH, u, D)

    chunk = steps_of(system, rows, pair)
    message, (d_transitions, dH, u, D) = scan_rows(
        backward, (system.dynamics,), message, (chunk, before, after, innovation), reverse=True
    )
    d_dynamics, d_dt = pull_back(d_transitions)
    each = {"dt": d_dt, "y": -u, "noise": 0.5 * (u * u - D)}
    if wants_H:
        each["H"] = dH
    mean, variance, *_ = innovation
    value = log_densities(chunk.observation, mean, variance, system.rounding).sum()
    totals = Gradient(value, d_dynamics, each["noise"].sum())
    return message, totals, {name: each[name] for name in columns}

"""The loops over one chunk of rows. A solver only decides how chunks are cut and joined.

A forward pass maps (system, state, rows) to (state, totals, outputs), and a backward pass maps
(system, state, message, rows) to (message, totals, outputs). The state is the one before the
chunk. Totals are summed over the chunks, and outputs have one entry for each row.

Rows have shape (n,), or (n, lanes) for several stretches of the series side by side; the state
and the message then have a leading axis of lanes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..statespace import steps, summaries, two_filter
from ..statespace.dynamics import Dynamics
from ..statespace.special import log_magnitude
from ..statespace.steps import Gaussian, Innovation, Message, Observation, Scalar
from ..statespace.summaries import Summary
from .fusion import fused
from .system import Rows, System, stacked


class Step(NamedTuple):
    """What one step of the filter saw, for a pass to choose from."""

    before: Gaussian
    after: Gaussian
    innovation: Innovation


def _scan(
    step: Callable[..., Any],
    constants: tuple[Dynamics, ...] | tuple[Dynamics, Any],
    carry: Any,
    inputs: Any,
    *,
    reverse: bool = False,
) -> Any:
    """`lax.scan` of step(*constants, carry, row), as one native loop where that is possible."""
    lanes = jax.tree.leaves(carry)[0].ndim > len(constants[0].cut[0])

    def loop(constants: Any, carry: Any, inputs: Any) -> Any:
        bound = functools.partial(step, *constants)
        return lax.scan(jax.vmap(bound) if lanes else bound, carry, inputs, reverse=reverse)

    return fused(loop, constants, carry, inputs)


def _transitions(dynamics: Dynamics, dt: Float[Array, "n *lanes"]) -> Any:
    """Built for a whole chunk at once, where they vectorise."""
    return stacked(jax.vmap(dynamics.formulas)(dt.reshape(-1)), *dt.shape)


def _inputs(system: System, rows: Rows) -> Any:
    return _transitions(system.dynamics, rows.dt), system.observations(rows), rows.drift


def _advance(dynamics: Dynamics, state: Gaussian, row: Any, refine: bool) -> Step:
    (A, Q), observation, drift = row
    ahead = steps.predict(state, A, Q)
    if drift is not None:
        ahead = ahead._replace(mean=ahead.mean + drift)
    return Step(state, *steps.update(ahead, dynamics.observation(), observation, refine=refine))


def _filter(
    system: System, state: Gaussian, inputs: Any, keep: Callable[[Step], Any], *, refine: bool
) -> tuple[Gaussian, Any]:
    def step(dynamics: Dynamics, state: Gaussian, row: Any) -> Any:
        taken = _advance(dynamics, state, row, refine)
        return taken.after, keep(taken)

    return _scan(step, (system.dynamics,), state, inputs)


def log_densities(
    observation: Observation, mean: Float[Array, "..."], variance: Float[Array, "..."]
) -> Float[Array, "..."]:
    """log N(y; mean, variance + noise). A row that is missing or known already adds nothing."""
    y, noise, floor = observation
    residual, S = y - mean, variance + noise
    ignored = jnp.abs(S) <= floor
    silent = ignored & (noise == 0)
    S = jnp.where(silent, 1, jnp.where(ignored, noise, S))
    density = -0.5 * (residual * residual / S + log_magnitude((2 * math.pi) * S))
    slack = 1e3 * floor + (100 * float(jnp.finfo(y.dtype).eps) * y) ** 2
    contradicts = residual * residual > slack
    return jnp.where(silent, jnp.where(contradicts, jnp.nan, 0), density)


def _moments(step: Step) -> tuple[Scalar, Scalar]:
    return step.innovation.mean, step.innovation.variance


def propagate(system: System, state: Gaussian, rows: Rows) -> Gaussian:
    """The state after a chunk."""
    return _filter(system, state, _inputs(system, rows), lambda _: None, refine=system.refine)[0]


def score(system: System, state: Gaussian, rows: Rows) -> tuple[Gaussian, Scalar, None]:
    """Forward: the log likelihood."""
    inputs = _inputs(system, rows)
    state, moments = _filter(system, state, inputs, _moments, refine=system.refine)
    return state, log_densities(inputs[1], *moments).sum(), None


def forecast(system: System, state: Gaussian, rows: Rows) -> tuple[Gaussian, None, Array]:
    """Forward: each row's predicted mean."""
    inputs = _inputs(system, rows)
    state, means = _filter(system, state, inputs, lambda step: step.innovation.mean, refine=False)
    return state, None, means


def record(system: System, state: Gaussian, rows: Rows) -> tuple[Gaussian, Scalar, Any]:
    """Forward: the log likelihood, and each row's filtered state and innovation."""
    inputs = _inputs(system, rows)
    state, kept = _filter(system, state, inputs, lambda step: step[1:], refine=True)
    return state, log_densities(inputs[1], kept[1].mean, kept[1].variance).sum(), kept


def summarise(system: System, summary: Summary, rows: Rows) -> Summary:
    """Extend a summary by a chunk."""

    def step(dynamics: Dynamics, summary: Summary, row: Any) -> tuple[Summary, None]:
        (A, _), observation, _ = row
        _, end, innovation = _advance(dynamics, summary.end, row, refine)
        H = dynamics.observation()
        return summaries.extend(summary, end, A, H, observation.y, innovation), None

    refine = system.refine
    return _scan(step, (system.dynamics,), summary, _inputs(system, rows))[0]


def adjoint(
    system: System, state: Gaussian, message: Message, rows: Rows, *, columns: tuple[str, ...]
) -> tuple[Message, tuple[Scalar, Dynamics, Scalar], dict[str, Float[Array, " n"]]]:
    """Backward: the log likelihood, and its gradient in the dynamics, the noise and some columns.

    With (r, N) just after a prediction from (m, P), the gradient in Q is (rrᵀ − N)/2, and in A
    it is r(m + PAᵀr)ᵀ − NAP. In the noise it is (u² − D)/2, and in y it is −u.
    """
    dynamics, observations = system.dynamics, system.observations(rows)

    def parts(dynamics: Dynamics, dt: Array) -> Any:
        H = None if dynamics.has_fixed_observation else dynamics.observation()
        return _transitions(dynamics, dt), H

    def keep(step: Step) -> Step:
        return step._replace(after=None) if fixed else step

    def step(dynamics: Dynamics, message: Message, row: Any) -> Any:
        (A, Q), y, ((m, P), after, innovation) = row
        absorbed, u, D = steps.absorb(message, dynamics.observation(), y, innovation)
        earlier, NA = steps.retreat(absorbed, A)
        dA = A.entries_of_product(absorbed.r, m + P.apply(earlier.r), NA, P)
        dQ, dH = Q.entries_of_symmetric(*absorbed), None
        if not fixed:
            pull = message.r * u + message.N.apply(innovation.gain)
            dH = after.mean * u + after.covariance.apply(pull) - innovation.gain
        return earlier, ((dA, dQ), dH, u, D)

    fixed = dynamics.has_fixed_observation
    (transitions, H), pull_back = jax.vjp(parts, dynamics, rows.dt)
    _, kept = _filter(system, state, (transitions, observations, None), keep, refine=system.refine)
    inputs = transitions, observations.y, kept
    message, (d_transitions, dH, u, D) = _scan(step, (dynamics,), message, inputs, reverse=True)
    dH = jax.tree.map(lambda _, each: each.sum(tuple(range(rows.dt.ndim))), H, _like(H, dH))
    d_dynamics, d_dt = pull_back((d_transitions, dH))
    value = log_densities(observations, *_moments(kept)).sum()
    each = {"dt": d_dt, "y": -u, "noise": 0.5 * (u * u - D)}
    return message, (value, d_dynamics, each["noise"].sum()), {name: each[name] for name in columns}


def _like(H: Any, dH: Any) -> Any:
    """dH, without the parts where H has a structural zero."""
    if H is None:
        return None
    return type(H)(tuple(None if h is None else d for h, d in zip(H.parts, dH.parts, strict=True)))


class Marginals(NamedTuple):
    """For each observed row: the smoothed process, its predicted variance, and u."""

    mean: Float[Array, " n"]
    variance: Float[Array, " n"]
    predicted_variance: Float[Array, " n"]
    u: Float[Array, " n"]


def marginals(
    system: System, state: Gaussian, message: Message, rows: Rows
) -> tuple[Message, None, Marginals]:
    """Backward: the smoothed process at the observed rows alone, for O(d²) a row.

    The filtered covariance of the state with the process is k·noise, so nothing vague enters.
    """

    def step(dynamics: Dynamics, message: Message, row: Any) -> Any:
        A, (y, noise, _), innovation = row
        cross, share = innovation.gain * noise, innovation.variance * innovation.precision
        mean = innovation.mean + share * (y - innovation.mean) + cross.dot(message.r)
        variance = jnp.maximum(share * noise - cross.dot(message.N.apply(cross)), 0)
        absorbed, u, _ = steps.absorb(message, dynamics.observation(), y, innovation)
        return steps.retreat(absorbed, A)[0], Marginals(mean, variance, innovation.variance, u)

    (A, _), observations, _ = inputs = _inputs(system, rows)
    _, kept = _filter(system, state, inputs, lambda step: step.innovation, refine=system.refine)
    message, each = _scan(step, (system.dynamics,), message, (A, observations, kept), reverse=True)
    return message, None, each


def smooth(
    system: System, state: Gaussian, message: Message, rows: Rows
) -> tuple[Message, Scalar, tuple[Gaussian, Message, Float[Array, " n"]]]:
    """Backward: the log likelihood, and each row's filtered state, message and floor.

    Messages are referred to the filtered states narrowed by the system's softness.
    """

    def step(dynamics: Dynamics, softness: Scalar, message: Message, row: Any) -> Any:
        transition, observation, *states = row
        before, after = (state.narrowed(softness) for state in states)
        H = dynamics.observation()
        return two_filter.step_back(message, after, before, transition, H, observation), message

    transitions, observations, _ = inputs = _inputs(system, rows)
    _, (after, innovation) = _filter(system, state, inputs, lambda step: step[1:], refine=True)
    before = jax.tree.map(
        lambda first, rest: jnp.concatenate([first[None], rest[:-1]]), state, after
    )
    # The narrower filter must ignore the rows that the true filter did, and no others.
    floor = jnp.where(innovation.precision == 0, jnp.inf, 0).astype(rows.dt.dtype)
    inputs = transitions, observations._replace(floor=floor), before, after
    constants = system.dynamics, system.softness
    message, messages = _scan(step, constants, message, inputs, reverse=True)
    value = log_densities(observations, innovation.mean, innovation.variance).sum()
    return message, value, (after, messages, floor)

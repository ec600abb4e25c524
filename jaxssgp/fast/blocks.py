"""The passes that take a whole chunk of rows in one Kalman update.

A block's covariance is a difference of terms as large as the prior variance, so it is as accurate
as a dense Gaussian process is. A row's variance is a difference of terms as large as its variance
before the block. If that is over 1e7 times the result in any row, or 1e3 times in float32, the log
likelihood is NaN. That is what happens with tiny noise or a vague start.

Missing rows, error bars, inputs, lags and trends are all fine. A block evaluates each transition
eight times, so it suits wide states of small subsystems with cheap closed forms.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._linalg.products import matmul
from .._xla.batching import varying_like
from .._xla.native import native_call
from ..kalman.two_filter import largest_cancellation
from . import block_steps
from .block_prior import BlockPrior, block_prior, lags_of, propagate, pull_back
from .block_steps import Forecast, Innovations, Mean, PerRow, Square
from .passes import BackwardPass, Gradient, Passes
from .smoothing import Terms
from .steps import Belief, Message, Scalar
from .summaries import Summary
from .system import Rows, System
from .tiled_dynamics import TiledDynamics
from .tiles import Vector


class _Filtered(NamedTuple):
    """What the filter made of a block."""

    prior: BlockPrior
    before: tuple[Mean, Square]
    forecast: Forecast
    innovations: Innovations
    after: Belief

    @property
    def prior_variances(self) -> PerRow:
        """The size of the terms that each row's variance is a difference of."""
        own = jnp.diagonal(self.prior.G)
        return own + jnp.abs(jnp.diagonal(self.forecast.K) - own)

    @property
    def precisions(self) -> PerRow:
        return jnp.diagonal(self.innovations.whitening) ** 2


def _dense_H(rows: Rows) -> Float[Array, "n d"] | None:
    return None if rows.H is None else rows.H.parts[0]


def _filter(system: System, state: Belief, rows: Rows) -> _Filtered:
    dynamics = system.dynamics
    prior = block_prior(
        dynamics, native_call(propagate, dynamics, lags_of(rows.dt), _dense_H(rows))
    )
    m, P = state.dense()
    offset = 0 if system.stationary_covariance is None else system.stationary_covariance
    before = m, P - offset
    y, noise, _ = system.observations(rows)
    forecast = block_steps.forecast(prior, *before)
    innovations = block_steps.innovations(forecast, y, noise, ~jnp.isnan(rows.y))
    m, P = block_steps.update(prior, *before, innovations)
    after = Belief.split(m, P + offset, dynamics.partition)
    return _Filtered(prior, before, forecast, innovations, after)


def _is_accurate(filtered: _Filtered) -> Bool[Array, " n"]:
    losses = filtered.prior_variances * filtered.precisions
    return losses <= largest_cancellation(losses.dtype)


def _log_density(filtered: _Filtered) -> Scalar:
    precisions = filtered.precisions
    logs = jnp.log(jnp.where(precisions == 0, 1, precisions / (2 * math.pi)))
    terms = 0.5 * (logs - filtered.innovations.z**2)
    return jnp.where(_is_accurate(filtered), terms, jnp.nan).sum()


def _advance(system: System, state: Belief, rows: Rows) -> Belief:
    return _filter(system, state, rows).after


def _score(system: System, state: Belief, rows: Rows) -> tuple[Belief, Scalar, None]:
    filtered = _filter(system, state, rows)
    return filtered.after, _log_density(filtered), None


def _summarise(system: System, summary: Summary, rows: Rows) -> Summary:
    filtered = _filter(system, summary.end, rows)
    whitening, z, W = filtered.innovations
    partition = system.dynamics.partition
    sensitivity = summary.sensitivity.dense()
    seen = matmul(whitening, matmul(filtered.prior.U.T, sensitivity))
    seen = jnp.where(_is_accurate(filtered)[:, None], seen, jnp.nan)
    sensitivity = filtered.prior.Phi @ sensitivity - matmul(W, seen)
    r, N = summary.message
    message = Belief.split(r.dense() + matmul(z, seen), N.dense() + matmul(seen.T, seen), partition)
    sensitivity = summary.sensitivity.split(sensitivity, partition, symmetric=False)
    return Summary(filtered.after, sensitivity, Message(*message))


def _as_message(system: System, backward: block_steps.Backward) -> Message:
    return Message(*Belief.split(backward.r, backward.N, system.dynamics.partition))


def _adjoint_forward(system: System, state: Belief, rows: Rows) -> tuple[Belief, PyTree]:
    filtered = _filter(system, state, rows)
    return filtered.after, (filtered.before, filtered.innovations, _log_density(filtered))


def _adjoint_backward(
    system: System, kept: PyTree, message: Message, rows: Rows, *, columns: tuple[str, ...]
) -> tuple[Message, Gradient, dict[str, PyTree]]:
    before, innovations, value = kept

    def vectors_of(dynamics: TiledDynamics, dt: PerRow, H: Array | None) -> PyTree:
        return propagate(dynamics, lags_of(dt), H)

    given = varying_like((system.dynamics, rows.dt, _dense_H(rows)), (system, rows))
    propagated, to_parameters = jax.vjp(vectors_of, *given)
    prior = block_prior(system.dynamics, propagated)
    r = message.r.dense()
    N = message.N.dense()
    backward = block_steps.backward(prior.U, prior.Phi, innovations, r, N)
    in_prior = block_steps.gradient(prior, before[0], before[1], r, N, backward)
    in_vectors = pull_back(propagated, in_prior)
    in_dynamics, in_dt, in_H = to_parameters(in_vectors)
    # The noise adds to the diagonal of G.
    each = {"dt": in_dt, "y": -backward.u, "noise": in_vectors.variances, "H": Vector((in_H,))}
    totals = Gradient(value, in_dynamics, each["noise"].sum())
    return _as_message(system, backward), totals, {name: each[name] for name in columns}


def _adjoint(columns: tuple[str, ...]) -> BackwardPass:
    backward = functools.partial(_adjoint_backward, columns=columns)
    return BackwardPass(_adjoint_forward, backward, keeps_covariances=False)


def _marginals_forward(system: System, state: Belief, rows: Rows) -> tuple[Belief, PyTree]:
    filtered = _filter(system, state, rows)
    each = block_steps.row_by_row(filtered.forecast, filtered.innovations)
    marginals = Terms(each.mean, each.variance, filtered.precisions, each.shift, each.reduction)
    steps = filtered.prior.U, filtered.prior.Phi, filtered.innovations, each.cross
    return filtered.after, (steps, marginals, filtered.prior_variances, _log_density(filtered))


def _marginals_backward(
    system: System, kept: PyTree, message: Message, rows: Rows
) -> tuple[Message, Scalar, Terms]:
    (U, Phi, innovations, cross), marginals, prior_variances, value = kept
    r = message.r.dense()
    N = message.N.dense()
    marginals = marginals._replace(
        shift=marginals.shift + matmul(r, cross),
        reduction=marginals.reduction + jnp.sum(cross * matmul(N, cross), axis=0),
    )
    kept = system.observations(rows).noise * marginals.precision
    smoothed = kept * (marginals.variance - marginals.reduction * kept)
    accurate = prior_variances <= largest_cancellation(smoothed.dtype) * smoothed
    value = jnp.where(jnp.all(accurate | jnp.isnan(rows.y)), value, jnp.nan)
    backward = block_steps.backward(U, Phi, innovations, r, N)
    return _as_message(system, backward), value, marginals


BLOCKS = Passes(
    _advance,
    _summarise,
    _score,
    _adjoint,
    BackwardPass(_marginals_forward, _marginals_backward, keeps_covariances=False),
)

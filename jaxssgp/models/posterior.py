"""The process given the data, for either model."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .. import fields, means
from ..kernels.evaluation import check_not_before
from ..series import Series, Times, read_queries
from ..series.times import check_same_kind
from ..solvers import paths
from ..solvers.smoother import Smoother
from ..solvers.system import Rows
from . import readout
from .base import Frame, Model, read_shape
from .draws import posterior_draws
from .parameters import as_table
from .results import Prediction, State
from .timeline import Timeline

LARGEST_COVARIANCE = 20_000


class Posterior(fields.Module):
    """What `condition` returns. Every method takes time linear in the number of rows.

    Attributes:
        log_likelihood: the log evidence, a scalar; approximate for a latent model.
        converged: whether the approximation converged; always true for an exact model.
    """

    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    _model: Model
    _series: Series
    _start: Times | None
    _smoother: Smoother

    def predict(
        self,
        t: Any = None,
        *,
        noise: bool = False,
        derivative: int = 0,
        component: int | str | None = None,
        likelihood: Any = None,
    ) -> Prediction:
        """Marginals of shape (m,) at the times `t`, or by default at the data's.

        Args:
            noise: predict y rather than the process.
            derivative: the order of the derivative in time to predict.
            component: the index of a term of the kernel's sum, or the name of a kernel in that
                term. A component leaves out the mean.
            likelihood: for a latent model with `noise=True`, the likelihood at these times.
        """
        term = readout.find_term(self._model.kernel, component)
        readout.check_derivative(self._model.kernel, term, derivative)
        if noise and (derivative or term is not None):
            raise ValueError(
                "noise=True predicts y itself, so it takes no derivative or component."
            )
        if likelihood is not None and not noise:
            raise ValueError("A likelihood describes y, so it needs noise=True.")
        queries = self._read(t)
        if noise and likelihood is None and queries is not None:
            self._model._check_describes(self._series, queries)
        process = _predict(self, queries, term, int(derivative))
        return self._model._observed(process, likelihood) if noise else process

    def covariance(self, t: Any) -> Float[Array, "m m"]:
        """The joint covariance of the process at the times `t`, shape (m, m)."""
        queries = self._read(t)
        count = len(self._series if queries is None else queries)
        if count > LARGEST_COVARIANCE:
            raise ValueError(
                f"A dense covariance of {count} times is over the limit of {LARGEST_COVARIANCE}. "
                "Use predict for the variances, or sample for joint draws."
            )
        return _covariance(self, queries)

    def sample(
        self, key: PRNGKeyArray, t: Any = None, shape: int | tuple[int, ...] = ()
    ) -> Float[Array, "*shape m"]:
        """Joint draws of the process at `t`, or at the data's times, of shape `shape + (m,)`."""
        return _sample(self, key, self._read(t), read_shape(shape))

    def leave_one_out(self) -> Prediction:
        """The prediction of each y from all the others, noise included; shape (n,)."""
        return _leave_one_out(self)

    @property
    def states(self) -> State:
        """The smoothed states at the data's times, of shapes (n, d) and (n, d, d)."""
        return _states(self)

    def __repr__(self) -> str:
        shown = {"log likelihood": self.log_likelihood, "converged": self.converged}
        return f"Posterior\n{as_table(shown | self._model._shown())}"

    @staticmethod
    def _of(
        model: Model, frame: Frame, smoother: Smoother, value: Array, converged: Array
    ) -> "Posterior":
        value = fields.poisoned(value, frame.valid)
        return Posterior(value, converged, model, frame.series, frame.timeline.start, smoother)

    def _read(self, t: Any) -> Times | None:
        if t is None:
            return None
        queries = read_queries(t, self._model.time_unit)
        check_same_kind(self._series.times.dated, queries, "the data's times")
        if self._start is not None:
            check_not_before(queries, self._start, self._model.time_unit)
        return queries

    @property
    def _timeline(self) -> Timeline:
        return Timeline(self._series.times, self._start)

    def _placed(self, asked: Times | None) -> tuple[Timeline, Times, Bool[Array, " m"]]:
        """The timeline, the times asked for with harmless stand-ins, and which are allowed."""
        queries: Times = self._series.restore(self._series.times) if asked is None else asked
        timeline = self._timeline.anchored_for(queries) if len(queries) else self._timeline
        return timeline, timeline.filled(queries), timeline.allows(queries)

    def _checked(self, tree: Any, valid: Any = True) -> Any:
        return fields.poisoned(tree, valid & ~jnp.isnan(self.log_likelihood))

    def _at_rows(self, moments: tuple[Array, Array], mean: Array) -> Prediction:
        timed = self._timeline.timed
        process = (jnp.where(timed, x, jnp.nan) for x in (moments[0] + mean, moments[1]))
        return self._series.restore(Prediction(*process))

    def _mean(self, times: Times, derivative: int = 0) -> Array:
        return means.evaluate(self._model.mean, times, self._series.y.dtype, derivative)


@functools.partial(jax.jit, static_argnames=("term", "derivative"))
def _predict(posterior: Posterior, queries: Times | None, term: int | None, derivative: int) -> Any:
    smoother, model, timeline = posterior._smoother, posterior._model, posterior._timeline
    dtype = smoother.rows.dt.dtype
    row, exists = readout.readout(model.kernel, smoother.system.dynamics, term, derivative)

    def mean_at(times: Times) -> Array:
        return posterior._mean(times, derivative) if term is None else jnp.zeros((), dtype)

    if queries is None:
        moments = smoother.at_each_row(model._solver, lambda belief: belief.moments(row))
        process = posterior._at_rows(moments, mean_at(timeline.filled(timeline.times)))
        return posterior._checked(process, exists)

    def one(moment: Times) -> tuple[Array, Array]:
        return smoother.between(*timeline.locate(moment, dtype)).moments(row)

    padding = jnp.isnan(queries.value)
    timeline, queries, allowed = posterior._placed(queries)
    mean, variance = smoother.map(model._solver, one, queries)
    process = posterior._checked(
        Prediction(mean + mean_at(queries), variance), exists & (allowed | padding)
    )
    return jax.tree.map(lambda x: jnp.where(padding, jnp.nan, x), process)


@jax.jit
def _states(posterior: Posterior) -> State:
    smoother = posterior._smoother
    to_textbook = smoother.system.dynamics.to_textbook
    states = smoother.at_each_row(posterior._model._solver, lambda b: to_textbook(b.smoothed()))
    return posterior._checked(posterior._series.restore(State(*states)))


@jax.jit
def _leave_one_out(posterior: Posterior) -> Prediction:
    smoother, model, timeline = posterior._smoother, posterior._model, posterior._timeline
    H, index = smoother.system.dynamics.observation(), jnp.arange(len(smoother.floors))
    moments = smoother.map(model._solver, lambda i: smoother.without(i).moments(H), index)
    process = posterior._at_rows(moments, posterior._mean(timeline.filled(timeline.times)))
    return model._left_out(posterior._checked(process), posterior._series)


@jax.jit
def _covariance(posterior: Posterior, queries: Times | None) -> Array:
    (system, rows, *_), solver = posterior._smoother, posterior._model._solver
    timeline, queries, allowed = posterior._placed(queries)
    if not len(queries):
        return jnp.zeros((0, 0), rows.dt.dtype)
    merged, data, asked = timeline.merged_with(queries)
    dt = merged.steps(rows.dt.dtype)
    y, noise = jax.tree.map(lambda x: jnp.full_like(dt, jnp.nan).at[data].set(x), rows[1:3])
    smoother, _ = Smoother.run(solver, system, Rows(dt, y, noise))
    order = jnp.argsort(asked)
    rank = jnp.argsort(order)
    matrix = paths.joint_covariance(solver, smoother, asked[order])[rank][:, rank]
    return posterior._checked(matrix, allowed[:, None] & allowed[None, :])


@functools.partial(jax.jit, static_argnames="shape")
def _sample(
    posterior: Posterior, key: PRNGKeyArray, queries: Times | None, shape: tuple[int, ...]
) -> Array:
    timeline, queries, allowed = posterior._placed(queries)
    if not len(queries):
        return jnp.zeros((*shape, 0), posterior._series.y.dtype)
    sampler = functools.partial(
        posterior_draws, count=math.prod(shape), may_widen=posterior._model._may_widen
    )
    draws = posterior._model._solver._resolved(sampler, key, posterior._smoother, timeline, queries)
    process = jax.vmap(lambda draw: jnp.where(allowed, posterior._mean(queries) + draw, jnp.nan))
    return posterior._checked(process(draws).reshape(*shape, len(queries)))

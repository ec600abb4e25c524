"""The predictive distribution of y under a likelihood that is not Gaussian."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .. import fields
from .._linalg.trees import map_in_batches
from ..likelihoods import integrals
from ..likelihoods.base import Likelihood, supports
from ..likelihoods.rowwise import Rowwise
from ..series.padding import for_any_length
from .results import Prediction, elementwise, read_probability, standard_deviation, values_like

_ROWS_AT_ONCE = 1024


def _for_each_row(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """function(likelihood, mean, std, *entries), over the rows of a prediction."""

    @for_any_length
    def over_rows(shared: PyTree, rows: PyTree) -> PyTree:
        def one(row: PyTree) -> PyTree:
            process, constants, entries = row
            own = fields.cast(Rowwise(shared, constants), process.mean.dtype)
            std = standard_deviation(process.variance)
            return function(own.at(own.rows), process.mean, std, *entries)

        return map_in_batches(one, rows, _ROWS_AT_ONCE)

    def call(likelihood: Rowwise, process: Prediction, *columns: Array) -> PyTree:
        return over_rows(likelihood.shared, (process, likelihood.rows, columns))

    return call


class ObservedPrediction(fields.Module):
    """Like a `Prediction`, for y. Its interval runs between true quantiles, so counts are whole."""

    _process: Prediction
    _likelihood: Rowwise
    _moments: Prediction | None

    @property
    def mean(self) -> Float[Array, " n"]:
        """Shape (n,)."""
        return self._known_moments.mean

    @property
    def variance(self) -> Float[Array, " n"]:
        """Shape (n,)."""
        return self._known_moments.variance

    @property
    def std(self) -> Float[Array, " n"]:
        """Shape (n,)."""
        return self._known_moments.std

    @property
    def _known_moments(self) -> Prediction:
        if self._moments is None:
            raise TypeError(
                "log_prob alone does not say which values y can take. For the moments of y, give "
                "the likelihood a method moments(f) that returns its mean and variance given f."
            )
        return self._moments

    @property
    def median(self) -> Float[Array, " n"]:
        """Shape (n,)."""
        return self.quantile(0.5)

    def quantile(self, q: Float[ArrayLike, "*k"]) -> Float[Array, "*k n"]:
        """The least y with the mass `q` up to it: shape (n,), or (k, n) for `q` of shape (k,)."""
        if not isinstance(self._likelihood.shared, Likelihood):
            raise TypeError(
                "Intervals for y need a built-in likelihood. With your own, draw the process with "
                "posterior.sample, draw y given it, and take quantiles."
            )
        mass = read_probability(q, "q", 0.9)
        like = self._process.mean
        found = [_quantile(self._likelihood, self._process, _column(x, like)) for x in mass.ravel()]
        return elementwise(
            lambda xp, *rows: xp.stack(rows).reshape(mass.shape + like.shape), *found
        )

    def interval(self, level: float = 0.95) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The ends, each of shape (n,), of a central interval of mass at least `level`."""
        tail = (1 - read_probability(level, "level", 0.95)) / 2
        return self.quantile(tail), self.quantile(1 - tail)

    def log_prob(self, y: Float[ArrayLike, " n"]) -> Float[Array, " n"]:
        """The log density or mass of each value of `y`, shape (n,); NaN where `y` is missing."""
        like = self._process.mean
        return _log_prob(self._likelihood, self._process, _column(values_like(like, y), like))

    to_frame = Prediction.to_frame


def observe(likelihood: Rowwise, process: Prediction) -> ObservedPrediction:
    known = hasattr(likelihood.at(likelihood.rows), "moments")
    moments = Prediction(*_moments(likelihood, process)) if known else None
    return ObservedPrediction(process, likelihood, moments)


def _column(value: Any, like: Array) -> Any:
    return (jnp if fields.is_traced(value) else np).full(like.shape, value, like.dtype)


_moments = _for_each_row(integrals.predictive_moments)


@_for_each_row
def _quantile(likelihood: Likelihood, mean: Array, std: Array, probability: Array) -> Array:
    return integrals.quantile(likelihood, probability, mean, std)


@_for_each_row
def _log_prob(likelihood: object, mean: Array, std: Array, y: Array) -> Array:
    possible = supports(likelihood, y)
    value = integrals.predictive_log_prob(likelihood, jnp.where(possible, y, 1), mean, std)
    return jnp.where(possible, value, jnp.where(jnp.isnan(y), jnp.nan, -jnp.inf))

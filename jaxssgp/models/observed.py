"""The predictive distribution of y under a likelihood that is not Gaussian."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .. import fields
from ..likelihoods import integrals
from ..likelihoods.base import Likelihood
from ..likelihoods.rowwise import Rowwise
from ..solvers.base import map_in_batches
from .results import Prediction, tail_probability, values_like

_ROWS_AT_ONCE = 1024


def _each(function: Any, likelihood: Rowwise, *columns: Array) -> Any:
    def one(entries: Any) -> Any:
        return function(likelihood.at(entries[0]), *entries[1])

    return map_in_batches(one, (likelihood.rows, columns), _ROWS_AT_ONCE)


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

    def interval(self, level: float = 0.95) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The ends, each of shape (n,), of a central interval of mass at least `level`."""
        if not isinstance(self._likelihood.shared, Likelihood):
            raise TypeError(
                "Intervals for y need a built-in likelihood. With your own, draw the process with "
                "posterior.sample, draw y given it, and take quantiles."
            )
        return _interval(self, tail_probability(level, self._process.mean.dtype))

    def log_prob(self, y: Float[ArrayLike, " n"]) -> Float[Array, " n"]:
        """The log density or mass of each value of `y`, shape (n,); NaN where `y` is missing."""
        return _log_prob(self, values_like(self._process.mean, y))

    to_frame = Prediction.to_frame


@jax.jit
def observe(likelihood: Any, process: Prediction) -> ObservedPrediction:
    rowwise, moments = Rowwise.of(likelihood, len(process.mean), process.mean.dtype), None
    if hasattr(rowwise.at(rowwise.rows), "moments"):
        moments = Prediction(
            *_each(integrals.predictive_moments, rowwise, process.mean, process.std)
        )
    return ObservedPrediction(process, rowwise, moments)


@jax.jit
def _interval(prediction: ObservedPrediction, tail: Array) -> tuple[Array, Array]:
    def ends(likelihood: Any, mean: Array, std: Array) -> Array:
        probabilities = jnp.stack([tail, 1 - tail])
        return jax.vmap(integrals.quantile, (None, 0, None, None))(
            likelihood, probabilities, mean, std
        )

    both = _each(ends, prediction._likelihood, prediction._process.mean, prediction._process.std)
    return both[:, 0], both[:, 1]


@jax.jit
def _log_prob(prediction: ObservedPrediction, y: Array) -> Array:
    def one(likelihood: Any, y: Array, mean: Array, std: Array) -> Array:
        possible = likelihood._supports(y) if isinstance(likelihood, Likelihood) else ~jnp.isnan(y)
        value = integrals.predictive_log_prob(likelihood, jnp.where(possible, y, 1), mean, std)
        return jnp.where(possible, value, jnp.where(jnp.isnan(y), jnp.nan, -jnp.inf))

    process = prediction._process
    y = jnp.broadcast_to(y, process.mean.shape)
    return _each(one, prediction._likelihood, y, process.mean, process.std)

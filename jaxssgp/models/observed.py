"""The predictive distribution of y under a likelihood that is not Gaussian."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .. import fields, precision, tracers
from .._linalg.trees import map_in_batches
from ..compiling import Use, compiled
from ..likelihoods import integrals, rowwise
from ..likelihoods.base import Likelihood, is_built_in, supports, traits_of
from ..likelihoods.discrete import Bernoulli
from ..likelihoods.rowwise import Rowwise
from ..series import lengths, padding, placement
from ..series.placement import is_traced_or_split
from ..statics import reveal_static
from .results import (
    Prediction,
    check_not_a_batch,
    elementwise,
    read_probability,
    standard_deviation,
    values_like,
)

_ROWS_AT_ONCE = 1024


def _for_each_row(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """function(likelihood, mean, std, *entries), over the rows of a prediction."""

    @compiled(lambda shared, _: rowwise.uses_of(shared))
    def over_rows(shared: PyTree, rows: PyTree) -> PyTree:
        def one(row: PyTree) -> PyTree:
            process, constants, entries = row
            own = fields.cast(Rowwise(shared, constants), process.mean.dtype)
            std = standard_deviation(process.variance)
            mean = tracers.nan_unless(process.mean, own.allows())
            return function(own.at(own.rows), mean, std, *entries)

        return map_in_batches(one, rows, _ROWS_AT_ONCE)

    def call(likelihood: Rowwise, process: Prediction, *columns: Array) -> PyTree:
        check_not_a_batch("The distribution of y", process.mean)
        rows = process, likelihood.rows, columns
        length = len(process.mean)
        on_device = any(map(is_traced_or_split, jax.tree.leaves(rows)))
        if not length or on_device or placement.is_being_compiled(likelihood.shared):
            return over_rows(likelihood.shared, rows)
        size = lengths.standard_length(length, lengths.FINE)
        rows = jax.tree.map(lambda x: padding.padded(x, size, x[-1]), jax.device_get(rows))
        return padding.trimmed(over_rows(likelihood.shared, rows), length)

    return call


class ObservedPrediction(Prediction):
    """A `Prediction` of y. Its interval runs between true quantiles, so counts are whole."""

    # Not fields here, since a likelihood need not have moments.
    mean: ClassVar[Any]  # pyright: ignore[reportRedeclaration]
    variance: ClassVar[Any]  # pyright: ignore[reportRedeclaration]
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
    def outlier(self) -> Bool[Array, " n"]:
        """All False, shape (n,): only a stream's gate sets values aside."""
        return self._process.outlier

    @property
    def median(self) -> Float[Array, " n"]:
        """Shape (n,)."""
        return self.quantile(0.5)

    @precision.follows_self
    def quantile(self, q: Float[ArrayLike, "*k"]) -> Float[Array, "*k n"]:
        """The least y with the mass `q` up to it: shape (n,), or (k, n) for `q` of shape (k,)."""
        self._check_has_cdf()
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

    @precision.follows_self
    def log_prob(self, y: Float[ArrayLike, " n"]) -> Float[Array, " n"]:
        """The log density or mass of each value of `y`, shape (n,); NaN where `y` is missing."""
        like = self._process.mean
        return _log_prob(self._likelihood, self._process, _column(values_like(like, y), like))

    @precision.follows_self
    def cdf(self, y: Float[ArrayLike, " n"]) -> Float[Array, " n"]:
        """The mass up to and at each value of `y`, shape (n,); NaN where `y` is missing."""
        self._check_has_cdf()
        like = self._process.mean
        return _cdf(self._likelihood, self._process, _column(values_like(like, y), like))

    def __repr__(self) -> str:
        if self._moments is None:
            return f"Prediction of y, with no moments, given the process's {self._process}"
        return repr(self._moments)

    @precision.follows_self
    def _moments_or_nan(self) -> Prediction:
        if self._moments is not None:
            return self._moments
        unknown = elementwise(lambda xp, mean: xp.full_like(mean, np.nan), self._process.mean)
        return Prediction(unknown, unknown)

    def _check_has_cdf(self) -> None:
        if not hasattr(reveal_static(self._likelihood.shared), "cdf"):
            raise TypeError(
                "Intervals for y need a built-in likelihood, or one with a method cdf(y, f). "
                "Without one, draw the process with posterior.sample, draw y given it, and take "
                "quantiles."
            )

    def _uses(self) -> Iterator[Use]:
        return rowwise.uses_of(self._likelihood.shared)

    def _is_discrete(self) -> bool:
        likelihood = self._likelihood.shared
        return traits_of(likelihood).counts or is_built_in(likelihood, Bernoulli)


def observe(likelihood: Rowwise, process: Prediction) -> ObservedPrediction:
    return ObservedPrediction(process, likelihood, observed_moments(likelihood, process))


def observed_moments(likelihood: Rowwise, process: Prediction) -> Prediction | None:
    known = hasattr(likelihood.at(likelihood.rows), "moments")
    return Prediction(*_moments(likelihood, process)) if known else None


def mean_given(prediction: Any, process: Float[Array, "*k n"]) -> Float[Array, "*k n"]:
    """The mean of y at an `ObservedPrediction`'s rows, for each of some values of the process."""
    likelihood = prediction._likelihood
    return likelihood.at(likelihood.rows).moments(process)[0]


def _column(value: Any, like: Array) -> Any:
    return (jnp if tracers.is_traced(value) else np).full(like.shape, value, like.dtype)


_moments = _for_each_row(integrals.predictive_moments)


@_for_each_row
def _quantile(likelihood: Likelihood, mean: Array, std: Array, probability: Array) -> Array:
    return integrals.quantile(likelihood, probability, mean, std)


@_for_each_row
def _cdf(likelihood: object, mean: Array, std: Array, y: Array) -> Array:
    mass = integrals.predictive_cdf(likelihood, y, mean, std)
    return jnp.where(jnp.isnan(y) | jnp.isnan(mean + std), jnp.nan, mass)


@_for_each_row
def _log_prob(likelihood: object, mean: Array, std: Array, y: Array) -> Array:
    possible = supports(likelihood, y)
    value = integrals.predictive_log_prob(likelihood, jnp.where(possible, y, 1), mean, std)
    return jnp.where(possible, value, jnp.where(jnp.isnan(y), jnp.nan, -jnp.inf))

"""Predictions of y in its own units, with joint paths and their total.

Each model's forecast is an increasing function of a standard normal u: the inverse of its transform
at mean + std·u. Their weighted sum, at one u for all, is y. So y's quantiles are the averages of
theirs, and its paths follow from paths of u, which are correlated as under the leading model.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import limits, precision, tracers
from ..models.base import read_shape
from ..models.posterior import Posterior, data_of
from ..models.results import Prediction, values_like
from ..series.alignment import check_order
from ..statics import Aside
from .averaging import Member
from .history import placed
from .member_forecast import WEIGHTS, MemberForecast
from .totals import Total
from .transforms import PowerTransform, array_module

# For so few times, a dense covariance gives many paths sooner than a pass over the data for each.
_MOST_DENSE = 512
_PATHS_FOR_A_TOTAL = 2**10, 2**15
_VALUES_FOR_A_TOTAL = 2**22
"""The fewest and the most paths, and between those, how many values they hold."""
_CLEAR_OF_THE_FLOOR = 5.0
"""In standard deviations. A total that is so far above it is Gaussian."""
_NEWTON_STEPS = 12
"""Enough for float64, from a start where y is at most a few times too large."""


@dataclasses.dataclass
class Source:
    """What was asked of which posterior. `t` is None for the data's own times."""

    posterior: Posterior
    t: Any
    inputs: Any
    times: Any
    placement: Any
    """As in `History`."""
    covariance: Any = None
    """Of the process at those times. It takes a pass over the data, so it is kept once found."""


def _stacked(arrays: Any) -> Any:
    return array_module(arrays).stack(arrays)


def _root_of(covariance: Any) -> Any:
    """R with RᵀR equal to it, even if it is singular."""
    xp = array_module(covariance)
    scale = xp.sqrt(xp.maximum(xp.diag(covariance), np.finfo(covariance.dtype).tiny))
    values, vectors = xp.linalg.eigh(covariance / xp.outer(scale, scale))
    return (vectors * xp.sqrt(xp.maximum(values, 0))[None]) @ vectors.T * scale[None]


@jax.jit
def _drawn(likelihood: Any, key: PRNGKeyArray, process: Array) -> Array:
    return likelihood.sample(jax.random.fold_in(key, 1), process)


class Forecast(Prediction):
    """A `Prediction` of y in its own units. It may be skewed, so `median` is not `mean`."""

    _parts: tuple[MemberForecast, ...]
    _source: Aside = eqx.field(static=True)

    @staticmethod
    def of(members: list[Member], source: Source, *, chosen: bool) -> "Forecast":
        """`chosen` is whether `autofit` chose the transforms."""
        parts = [
            MemberForecast(
                x.weight,
                x.transform,
                x.posterior.predict(source.t, inputs=source.inputs, noise=True),
                getattr(x.model, "noise_variance", 0.0),
                bent=chosen and not x.transform.power,
            )
            for x in members
        ]
        return Forecast(source, parts)

    def __init__(self, source: Source, parts: list[MemberForecast]) -> None:
        first = parts[0]
        self._source = Aside(source)
        if first.inner._is_discrete():
            self._parts = (MemberForecast(first.weight, PowerTransform(lowest=0.0), first.inner),)
            self.mean = self._result(first.inner.mean)
            self.variance = self._result(first.inner.variance)
            return
        self._parts = tuple(parts)
        mean = values = 0
        with np.errstate(over="ignore", invalid="ignore"):
            for part in parts:
                centre, std = part.normal()
                shift = part.departures(part.skewing_std()) @ WEIGHTS
                mean += part.weight * (part.transform.inverse(centre) + shift)
                values += part.weight * part.departures(std)
            variance = (values - (values @ WEIGHTS)[:, None]) ** 2 @ WEIGHTS
        xp = array_module(mean)
        self.mean = self._result(mean)
        self.variance = self._result(xp.where(xp.isinf(mean), np.inf, variance))

    def _averaged(self, transformed: Callable[[MemberForecast], Any]) -> Any:
        """y, from each model's value on its own scale."""
        return sum(x.weight * x.y(transformed(x)) for x in self._parts)

    def _result(self, values: Any) -> Array:
        values = values.astype(self._parts[0].inner.mean.dtype)
        return values if tracers.is_traced(values) else placed(values, self._source.value.placement)

    def _values(self, y: Any) -> Any:
        check_order(self.times, {"y": y}, exactly=True)
        return values_like(self.mean, y)

    def _is_discrete(self) -> bool:
        return self._parts[0].inner._is_discrete()

    @property
    def times(self) -> Any:
        """The n times that it is for, in the form that the data's came in."""
        return self._source.value.times

    @property
    @precision.follows_self
    def median(self) -> Float[Array, " n"]:
        """The median of y, shape (n,)."""
        return self._result(self._averaged(lambda x: x.inner.median))

    @precision.follows_self
    def quantile(self, q: Float[ArrayLike, "*k"]) -> Float[Array, "*k n"]:
        """The values with the mass `q` below them: shape (n,), or (k, n) for `q` of shape (k,)."""
        return self._result(self._averaged(lambda x: x.inner.quantile(q)))

    @precision.follows_self
    def interval(self, level: float = 0.95) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The lower and upper ends, each of shape (n,), of the central interval of mass `level`."""
        lower, upper = self._averaged(lambda x: _stacked(x.inner.interval(level)))
        return self._result(lower), self._result(upper)

    @precision.follows_self
    def log_prob(self, y: Float[ArrayLike, " n"]) -> Float[Array, " n"]:
        """The log density of each value of `y`, shape (n,); NaN where `y` is missing."""
        values = self._values(y)
        if self._is_discrete():
            return self._result(self._parts[0].inner.log_prob(values))
        xp = array_module((self, y))
        u, slope = self._scores(values)
        with np.errstate(all="ignore"):
            density = -0.5 * (u**2 + math.log(2 * math.pi)) - xp.log(slope)
        return self._result(xp.where(xp.isinf(u) | (slope == 0), -np.inf, density))

    @precision.follows_self
    def cdf(self, y: Float[ArrayLike, " n"]) -> Float[Array, " n"]:
        """The mass up to and at each value of `y`, shape (n,); NaN where `y` is missing."""
        values = self._values(y)
        if self._is_discrete():
            return self._result(self._parts[0].inner.cdf(values))
        u, _ = self._scores(values)
        return self._result((jax.scipy if tracers.is_traced(u) else scipy).special.ndtr(u))

    def _scores(self, y: Any) -> tuple[Any, Any]:
        """The largest u that gives y, which is −∞ below the floor; and dy/du there.

        y is convex in u, so Newton's steps from above do not overshoot.
        """
        parts = self._parts
        xp = array_module((self, y))
        y = xp.broadcast_to(xp.asarray(y, float), self.mean.shape)
        lowest = parts[0].transform.lowest
        outside = (y < lowest) | ~xp.isfinite(y)
        level = xp.where(outside, 1, y)

        def slope_at(u: Any) -> Any:
            return sum(x.weight * x.slope(u) for x in parts)

        with np.errstate(all="ignore"):
            u = _stacked([x.score_of(level) for x in parts]).max(0)
            if len(parts) > 1:
                if lowest == 0:
                    alone = [x.score_of(level / x.weight) for x in parts]
                    u = xp.minimum(u, _stacked(alone).min(0))
                for _ in range(_NEWTON_STEPS):
                    excess = self._averaged(lambda x, u=u: x.at(u)) - level
                    u = u - xp.where(level > lowest, excess / slope_at(u), 0)
            ends = xp.where(xp.isnan(y), np.nan, xp.where(y == np.inf, np.inf, -np.inf))
            return xp.where(outside, ends, u), slope_at(u)

    @precision.follows_self
    def sample(
        self, key: PRNGKeyArray, shape: int | tuple[int, ...] = ()
    ) -> Float[Array, "*shape n"]:
        """Joint paths of y, in its own units, noise included.

        Args:
            key: a JAX random key.
            shape: how many paths, as an int or a tuple.

        Returns:
            Shape `shape + (n,)`.
        """
        paths = self._paths(key, shape)
        if self._is_discrete():
            return self._result(paths)
        u = self._parts[0].scores(paths)
        return self._result(self._averaged(lambda x: x.at(u)))

    def _paths(self, key: PRNGKeyArray, shape: int | tuple[int, ...]) -> Any:
        """Joint paths under the leading model, on its scale."""
        source = self._source.value
        length = len(self.mean)
        if source.t is None or length > _MOST_DENSE:
            return source.posterior.sample(key, source.t, shape, inputs=source.inputs, noise=True)
        shape = (*read_shape(shape), length)
        limits.check_draws(math.prod(shape))
        white = jax.random.normal(key, shape, self.mean.dtype)
        centre, covariance = self._joint()
        xp = array_module((white, covariance))
        paths = xp.broadcast_to(centre, shape) + xp.asarray(white) @ _root_of(covariance)
        if self._is_discrete():
            return _drawn(data_of(source.posterior)[0].likelihood, key, paths)  # pyright: ignore
        return paths

    @precision.follows_self
    def total(self) -> Prediction:
        """The distribution of the sum of y over these times, as a prediction of shape ().

        It is exact if y is Gaussian. Otherwise its mean is, and the rest comes from up to 32,768
        paths with a fixed key.
        """
        if tracers.gives_traced(self):
            raise TypeError("total sorts its draws on the host, so call it outside jit and vmap.")
        length = len(self.mean)
        parts = self._parts
        mean = self._result(np.asarray(self.mean, float).sum())
        plain = all(x.transform.power == 1 for x in parts) and not self._is_discrete()
        if plain and self._source.value.t is not None and length <= _MOST_DENSE:
            centre, std = np.sum([x.weight * np.stack(x.normal()) for x in parts], axis=0)
            scales = std / parts[0].normal()[1]
            variance = scales @ self._joint()[1] @ scales
            lowest = parts[0].transform.lowest
            clear = centre.sum() - _CLEAR_OF_THE_FLOOR * np.sqrt(variance) > lowest
            if clear and (centre >= lowest).all():
                return Prediction(mean, self._result(variance))
        count = int(np.clip(_VALUES_FOR_A_TOTAL // max(length, 1), *_PATHS_FOR_A_TOTAL))
        paths = np.asarray(self._paths(jax.random.key(0), count), float)
        if self._is_discrete():
            sums = paths.sum(-1)
        else:
            u = parts[0].scores(paths)
            sums = np.asarray(sum(x.weight * x.totals(u) for x in parts))
        sums.sort()
        return Total(mean, self._result(sums.var()), self._result(sums), self._is_discrete())

    def _joint(self) -> tuple[Any, Any]:
        """The mean and the covariance of the transformed y; for counts, of their log rate."""
        source = self._source.value
        covariance = source.covariance
        if covariance is None:
            covariance = source.posterior.covariance(source.t, inputs=source.inputs)
            source.covariance = None if tracers.is_traced(covariance) else covariance
        gaussian = self._parts[0].inner
        if self._is_discrete():
            gaussian = source.posterior.predict(source.t, inputs=source.inputs)
        xp = array_module((covariance, gaussian))
        mean, variance, covariance = (
            xp.asarray(x, float) for x in (gaussian.mean, gaussian.variance, covariance)
        )
        return mean, xp.where(np.eye(len(mean), dtype=bool), variance[None], covariance)

    def to_frame(self, index: Any = None, *, levels: Any = None) -> Any:
        """The prediction as a table.

        Args:
            index: the rows' labels, shape (n,); by default `times`.
            levels: as for `Prediction.to_frame`.

        Returns:
            A pandas DataFrame as for `Prediction`, with the median too.
        """
        frame = super().to_frame(self.times if index is None else index, levels=levels)
        frame.insert(1, "median", np.asarray(self.median))
        return frame

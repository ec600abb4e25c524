"""Predictions of y in its own units, with joint paths and their total.

Each model's forecast is an increasing function of a standard normal u: the inverse of its transform
at centre + std·u. Their weighted sum, at one u for all, is y. So y's quantiles are the averages of
theirs, and its paths follow from paths of u, which are correlated as under the leading model.
"""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import precision, tracers
from ..models.results import Prediction, normal_quantile, read_probability, values_like
from ..series.alignment import check_order
from ..statics import Aside
from . import censoring
from .averaging import Member
from .history import placed
from .member_forecast import WEIGHTS, MemberForecast
from .paths import Source
from .totals import Total
from .transforms import array_module

_PATHS_FOR_A_TOTAL = 2**10, 2**15
_VALUES_FOR_A_TOTAL = 2**22
"""The fewest and the most paths, and between those, how many values they hold."""
_NEWTON_STEPS = 12
"""Enough for float64, from a start where y is at most a few times too large."""


def _stacked(arrays: Any) -> Any:
    return array_module(arrays).stack(arrays)


class Forecast(Prediction):
    """A `Prediction` of y in its own units. It may be skewed, so `median` is not `mean`."""

    _parts: tuple[MemberForecast, ...]
    _source: Aside = eqx.field(static=True)

    @staticmethod
    def of(members: list[Member], source: Source, *, chosen: bool) -> "Forecast":
        """`chosen` is whether `autofit` chose the transforms."""
        each = (x.posterior.predict(source.t, inputs=source.inputs, noise=True) for x in members)
        parts = map(functools.partial(MemberForecast, chosen=chosen), members, each)
        return Forecast(source, list(parts))

    def __init__(self, source: Source, parts: list[MemberForecast]) -> None:
        self._source = Aside(source)
        self._parts = tuple(parts)
        if self._is_discrete():
            self.mean = self._result(self._leader.mean)
            self.variance = self._result(self._leader.variance)
            return
        mean = sum(x.weight * x.mean for x in parts)
        with np.errstate(over="ignore", invalid="ignore"):
            values: Any = sum(x.weight * x.departures() for x in parts)
            variance = (values - (values @ WEIGHTS)[:, None]) ** 2 @ WEIGHTS
        xp = array_module(mean)
        self.mean = self._result(mean)
        self.variance = self._result(xp.where(xp.isinf(mean), np.inf, variance))

    @property
    def _leader(self) -> Prediction:
        """The leading model's own predictions. For counts they are the forecast."""
        return self._parts[0].inner

    def _y(self, u: Any) -> Any:
        return sum(x.weight * x.y(u) for x in self._parts)

    def _result(self, values: Any) -> Array:
        values = values.astype(self._leader.mean.dtype)
        return values if tracers.is_traced(values) else placed(values, self._source.value.placement)

    def _values(self, y: Any) -> Any:
        check_order(self.times, {"y": y}, exactly=True)
        return values_like(self.mean, y)

    def _is_discrete(self) -> bool:
        return self._leader._is_discrete()

    @property
    def times(self) -> Any:
        """The n times that it is for, in the form that the data's came in."""
        return self._source.value.times

    @property
    @precision.follows_self
    def median(self) -> Float[Array, " n"]:
        """The median of y, shape (n,)."""
        return self.quantile(0.5)

    @precision.follows_self
    def quantile(self, q: Float[ArrayLike, "*k"]) -> Float[Array, "*k n"]:
        """The values with the mass `q` below them: shape (n,), or (k, n) for `q` of shape (k,)."""
        if self._is_discrete():
            return self._result(self._leader.quantile(q))
        return self._result(self._y(normal_quantile(read_probability(q, "q", 0.9), self.mean)))

    @precision.follows_self
    def interval(self, level: float = 0.95) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The lower and upper ends, each of shape (n,), of the central interval of mass `level`."""
        if self._is_discrete():
            lower, upper = self._leader.interval(level)
        else:
            u = normal_quantile((1 - read_probability(level, "level", 0.95)) / 2, self.mean)
            lower, upper = self._y(u), self._y(-u)
        return self._result(lower), self._result(upper)

    @precision.follows_self
    def log_prob(self, y: Float[ArrayLike, " n"]) -> Float[Array, " n"]:
        """The log density of each value of `y`, shape (n,); NaN where `y` is missing.

        Where the forecast is cut off at 0, that of 0 is the log of the mass there.
        """
        values = self._values(y)
        if self._is_discrete():
            return self._result(self._leader.log_prob(values))
        xp = array_module((self, y))
        u, slope = self._scores(values)
        with np.errstate(all="ignore"):
            density = -0.5 * (u**2 + math.log(2 * math.pi)) - xp.log(slope)
        density = xp.where(xp.isinf(u) | (slope == 0), -np.inf, density)
        at_floor = values == self._parts[0].transform.lowest
        return self._result(xp.where(at_floor, censoring.special_for(u).log_ndtr(u), density))

    @precision.follows_self
    def cdf(self, y: Float[ArrayLike, " n"]) -> Float[Array, " n"]:
        """The mass up to and at each value of `y`, shape (n,); NaN where `y` is missing."""
        values = self._values(y)
        if self._is_discrete():
            return self._result(self._leader.cdf(values))
        u, _ = self._scores(values)
        return self._result(censoring.special_for(u).ndtr(u))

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
                    u = u - xp.where(level > lowest, (self._y(u) - level) / slope_at(u), 0)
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
        return self._result(self._paths(key, shape))

    def _paths(self, key: PRNGKeyArray, shape: int | tuple[int, ...]) -> Any:
        paths = self._source.value.paths(self._leader, key, shape)
        return paths if self._is_discrete() else self._y(self._parts[0].scores(paths))

    @precision.follows_self
    def total(self) -> Prediction:
        """The distribution of the sum of y over these times, as a prediction of shape ().

        It is exact if y is Gaussian. Otherwise its mean is, and the rest comes from up to 32,768
        paths with a fixed key.
        """
        if tracers.gives_traced(self):
            raise TypeError("total sorts its draws on the host, so call it outside jit and vmap.")
        source, parts = self._source.value, self._parts
        mean = self._result(np.asarray(self.mean, float).sum())
        if source.is_dense and not self._is_discrete() and all(x.is_gaussian for x in parts):
            scales = sum(x.weight * x.std for x in parts) / np.asarray(self._leader.std, float)
            return Prediction(mean, self._result(scales @ source.joint(self._leader)[1] @ scales))
        count = int(np.clip(_VALUES_FOR_A_TOTAL // max(len(self.mean), 1), *_PATHS_FOR_A_TOTAL))
        sums = np.sort(np.asarray(self._paths(jax.random.key(0), count), float).sum(-1))
        return Total(mean, self._result(sums.var()), self._result(sums), self._is_discrete())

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

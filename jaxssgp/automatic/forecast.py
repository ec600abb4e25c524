"""Predictions of y in its own units, with joint paths and their total."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .. import fields, limits, precision
from ..models.base import read_shape
from ..models.posterior import Posterior, data_of
from ..models.results import Prediction, read_probability, values_like
from ..series.alignment import check_order
from ..series.padding import to_device
from ..statics import Aside
from .history import placed
from .transforms import PowerTransform, array_module, departures, log_slope

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(40)
_WEIGHTS /= _WEIGHTS.sum()
# For so few times, a dense covariance gives many paths sooner than a pass over the data for each.
_MOST_DENSE = 512
_PATHS_FOR_A_TOTAL = 2**15
_VALUES_FOR_A_TOTAL = 2**22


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

    _inner: Any
    _transform: PowerTransform = eqx.field(static=True)
    _source: Aside = eqx.field(static=True)

    def __init__(self, source: Source, transform: PowerTransform, inner: Any = None) -> None:
        if inner is None:
            inner = source.posterior.predict(source.t, inputs=source.inputs, noise=True)
        self._inner = inner
        self._transform = PowerTransform(lowest=0.0) if inner._is_discrete() else transform
        self._source = Aside(source)
        if inner._is_discrete():
            self.mean = self._result(inner.mean)
            self.variance = self._result(inner.variance)
            return
        xp = array_module(inner)
        centre, std = (xp.asarray(x, float)[:, None] for x in (inner.mean, inner.std))
        values = departures(transform, centre, std * _NODES[None])
        with np.errstate(over="ignore", invalid="ignore"):
            shift = values @ _WEIGHTS
            mean = transform.inverse(centre[:, 0]) + shift
            variance = xp.where(xp.isinf(mean), np.inf, (values - shift[:, None]) ** 2 @ _WEIGHTS)
            # The model was fitted to y's own mean, which cutting off the lower tail would raise.
            mean = transform.inverse(centre[:, 0]) if transform.power == 1 else mean
            self.mean = self._result(mean)
            self.variance = self._result(variance)

    def _result(self, values: Any) -> Array:
        values = values.astype(self._inner.mean.dtype)
        return values if fields.is_traced(values) else placed(values, self._source.value.placement)

    def _values(self, y: Any) -> Any:
        check_order(self.times, {"y": y}, exactly=True)
        return values_like(self.mean, y)

    def _is_discrete(self) -> bool:
        return self._inner._is_discrete()

    @property
    def times(self) -> Any:
        """The n times that it is for, in the form that the data's came in."""
        return self._source.value.times

    @property
    @precision.follows_self
    def median(self) -> Float[Array, " n"]:
        """The median of y, shape (n,)."""
        return self._result(self._transform.inverse(self._inner.median))

    @precision.follows_self
    def quantile(self, q: Float[ArrayLike, "*k"]) -> Float[Array, "*k n"]:
        """The values with the mass `q` below them: shape (n,), or (k, n) for `q` of shape (k,)."""
        return self._result(self._transform.inverse(self._inner.quantile(q)))

    @precision.follows_self
    def interval(self, level: float = 0.95) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The lower and upper ends, each of shape (n,), of the central interval of mass `level`."""
        lower, upper = map(self._transform.inverse, self._inner.interval(level))
        return self._result(lower), self._result(upper)

    @precision.follows_self
    def log_prob(self, y: Float[ArrayLike, " n"]) -> Float[Array, " n"]:
        """The log density of each value of `y`, shape (n,); NaN where `y` is missing."""
        xp = array_module((self, y))
        values = xp.asarray(self._values(y))
        transform = self._transform
        density = xp.asarray(self._inner.log_prob(transform.forward(values)))
        finite_slope = (values + transform.shift != 0) | (transform.power == 1)
        possible = ~(values < transform.lowest) & finite_slope
        with np.errstate(invalid="ignore"):
            return self._result(xp.where(possible, density + log_slope(transform, values), -np.inf))

    @precision.follows_self
    def cdf(self, y: Float[ArrayLike, " n"]) -> Float[Array, " n"]:
        """The mass up to and at each value of `y`, shape (n,); NaN where `y` is missing."""
        xp = array_module((self, y))
        values = xp.asarray(self._values(y))
        mass = xp.asarray(self._inner.cdf(self._transform.forward(values)))
        return self._result(xp.where(values < self._transform.lowest, 0, mass))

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
        return self._result(self._transform.inverse(self._paths(key, shape)))

    def _paths(self, key: PRNGKeyArray, shape: int | tuple[int, ...]) -> Any:
        """Joint paths of the transformed y."""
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
        if fields.gives_traced(self):
            raise TypeError("total sorts its draws on the host, so call it outside jit and vmap.")
        length = len(self.mean)
        transform = self._transform
        mean = self._result(np.asarray(self.mean, float).sum())
        dense = self._source.value.t is not None and length <= _MOST_DENSE
        if dense and transform.power == 1 and not self._is_discrete():
            centre, covariance = self._joint()
            clear = centre.sum() - 5 * np.sqrt(covariance.sum()) > transform.lowest
            if clear and (centre >= transform.lowest).all():
                return Prediction(mean, self._result(covariance.sum()))
        count = min(max(_VALUES_FOR_A_TOTAL // max(length, 1), 1024), _PATHS_FOR_A_TOTAL)
        paths = np.asarray(self._paths(jax.random.key(0), count), float)
        if transform.power == 1 and not self._is_discrete():
            sums = transform.inverse(np.asarray(mean) + self._departures(paths).sum(-1))
        else:
            sums = transform.inverse(paths).sum(-1)
        sums.sort()
        return Total(mean, self._result(sums.var()), self._result(sums), self._is_discrete())

    def _departures(self, paths: np.ndarray) -> np.ndarray:
        """Of paths of an untransformed y from its mean, as they count in a total.

        As for the mean, cutting off each value's lower tail would raise the sum. But a value whose
        centre has fallen far below the floor stays on the floor, so its departures fade.
        """
        centre = np.asarray(self._inner.mean, float)
        std = np.asarray(self._inner.std, float)
        above = scipy.special.ndtr((centre - self._transform.lowest) / std)
        return (paths - centre) * np.minimum(2 * above, 1)

    def _joint(self) -> tuple[Any, Any]:
        """The mean and the covariance of the transformed y; for counts, of their log rate."""
        source = self._source.value
        covariance = source.covariance
        if covariance is None:
            covariance = source.posterior.covariance(source.t, inputs=source.inputs)
            source.covariance = None if fields.is_traced(covariance) else covariance
        gaussian = self._inner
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


class Total(Prediction):
    """The distribution of one number, from sorted draws of it."""

    _draws: Float[Array, " draws"]
    _whole: bool = eqx.field(static=True)

    def _is_discrete(self) -> bool:
        return self._whole

    def _like_mean(self, values: Any) -> Array:
        return to_device(np.asarray(values, self.mean.dtype))

    @property
    @precision.follows_self
    def median(self) -> Float[Array, ""]:
        """A scalar."""
        return self.quantile(0.5)

    @precision.follows_self
    def quantile(self, q: Float[ArrayLike, "*k"]) -> Float[Array, "*k"]:
        """The least sum with the mass `q` up to it, in the shape of `q`."""
        mass = read_probability(q, "q", 0.9)
        return self._like_mean(np.quantile(np.asarray(self._draws), mass, method="inverted_cdf"))

    @precision.follows_self
    def interval(self, level: float = 0.95) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The ends of the central interval of mass `level`."""
        tail = (1 - read_probability(level, "level", 0.95)) / 2
        return self.quantile(tail), self.quantile(1 - tail)

    @precision.follows_self
    def cdf(self, y: Float[ArrayLike, "*k"]) -> Float[Array, "*k"]:
        """The mass up to and at `y`, in its shape."""
        below = np.searchsorted(np.asarray(self._draws), np.asarray(y), "right")
        return self._like_mean(np.where(np.isnan(y), np.nan, below / len(self._draws)))

    @precision.follows_self
    def log_prob(self, y: Float[ArrayLike, "*k"]) -> Float[Array, "*k"]:
        """The log of the draws' smoothed density at `y`, in its shape."""
        draws = np.asarray(self._draws, float)
        # Silverman's rule, from the quartiles.
        width = 0.67 * np.ptp(np.quantile(draws, [0.25, 0.75])) * len(draws) ** -0.2 + 1e-300
        z = np.subtract.outer(np.asarray(y, float), draws) / width
        with np.errstate(divide="ignore", over="ignore"):
            if self._whole and width < 1:
                return self._like_mean(np.log(np.mean(z == 0, axis=-1)))
            total = np.logaddexp.reduce(-0.5 * z**2, axis=-1)
        return self._like_mean(total - math.log(len(draws) * width * math.sqrt(2 * math.pi)))

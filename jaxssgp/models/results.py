"""What a model gives back: beliefs about the process, and about its state."""

import functools
import math
import statistics
from collections.abc import Callable, Iterable, Mapping, Set
from types import ModuleType
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike, Bool, Float

from .. import fields, precision, tracers
from .._linalg.trees import frozen
from ..printing import as_call, as_table, formatted
from ..series import alignment, placement, read_column
from ..series.rounding import is_blurred
from ..series.units import refuse_unit
from . import mixture

Own = TypeVar("Own")


def elementwise(formula: Callable[..., Any], *arrays: Any) -> Any:
    """formula(xp, *arrays), by NumPy if they are concrete, since JAX compiles for each shape."""
    if any(map(placement.is_off_host, arrays)):
        return formula(jnp, *arrays)
    with np.errstate(all="ignore"), tracers.quiet_about_nans(), jax.ensure_compile_time_eval():
        return jax.device_put(formula(np, *map(np.asarray, arrays)), placement.device_of(*arrays))


def standard_deviation(variance: Any, xp: ModuleType = jnp) -> Any:
    """With a finite gradient at 0."""
    zero = variance == 0
    return xp.where(zero, 0, xp.sqrt(xp.where(zero, 1, variance)))


def read_probability(value: Any, name: str, example: float) -> Any:
    if tracers.is_traced(value):
        return tracers.nan_unless(value, (value > 0) & (value < 1))
    array = np.asarray(value, np.float64)
    if (array.ndim and name == "level") or not np.all((array > 0) & (array < 1)):
        kind = "one number" if name == "level" else "a number or numbers"
        raise ValueError(f"{name} must be {kind} between 0 and 1, such as {example}; got {value}.")
    return array


def _float_type(array: Array | np.ndarray) -> np.dtype:
    return array.dtype if fields.is_float_array(array) else fields.default_float()


def normal_quantile(probability: Any, like: Array | np.ndarray) -> Any:
    """Of the standard normal, with its axes before those of `like`."""
    inverse = np.vectorize(statistics.NormalDist().inv_cdf, otypes=[float])
    z = (ndtri if tracers.is_traced(probability) else inverse)(probability).astype(
        _float_type(like)
    )
    return z.reshape(z.shape + (1,) * like.ndim)


def values_like(mean: Array, y: Any) -> Any:
    """`y` with one value for each prediction."""
    alignment.check_against(mean, y, "y")
    refuse_unit(y, "y")
    as_it_is = placement.is_resident(y) and fields.is_float_array(y) and y.ndim == 1
    values = read_column(y, "y") if np.ndim(y) and mean.ndim == 1 and not as_it_is else y
    values = (jnp if placement.is_off_host(values) else np).asarray(values, _float_type(mean))
    if values.ndim and mean.ndim and values.shape != mean.shape:
        raise ValueError(f"y must have the predictions' shape, {mean.shape}; got {values.shape}.")
    return values


def labelled(prediction: Own, labels: Mapping[str, Any]) -> Own:
    """The same prediction, which now refuses values whose labels are for other rows."""
    if labels:
        for leaf in jax.tree.leaves(prediction):
            alignment.attach(leaf, labels)
    return prediction


def _shifted(xp: ModuleType, mean: Any, variance: Any, z: Any, sign: int = 1) -> Any:
    axes = (None,) * (z.ndim - mean.ndim)
    return mean[axes] + sign * z * standard_deviation(variance, xp)[axes]


def _log_density(xp: ModuleType, mean: Any, variance: Any, y: Any) -> Any:
    missing = xp.isnan(y)
    residual = xp.where(missing, 0, y) - mean
    density = -0.5 * (residual**2 / variance + xp.log(2 * math.pi * variance))
    return xp.where(missing, xp.nan, density)


def _unless_blurred(xp: ModuleType, y: Any, variance: Any) -> Any:
    return xp.where(is_blurred(frozen(y), frozen(variance)), xp.nan, y)


def _mass_below(xp: ModuleType, mean: Any, variance: Any, y: Any) -> Any:
    exact = variance == 0
    z = (xp.where(xp.isfinite(y), y, 0) - mean) / xp.sqrt(xp.where(exact, 1, variance))
    mass = xp.where(exact, z >= 0, (scipy.special.ndtr if xp is np else ndtr)(z))
    return xp.where(xp.isnan(y + mean), xp.nan, xp.where(xp.isinf(y), y > 0, mass))


def _read_levels(levels: Any) -> dict[str, float]:
    """By the suffix of its columns, each level as a fraction."""
    if levels is None:
        return {"": 0.95}
    levels = np.ravel(sorted(levels) if isinstance(levels, Set) else levels)
    if levels.dtype.kind not in "fiu":
        raise TypeError(f"levels must be numbers, such as (80, 95); got {levels.tolist()}.")
    fractions = (x / 100 if x > 1 else x for x in levels.tolist())
    return {f"_{100 * fraction:g}": fraction for fraction in fractions}


def check_not_a_batch(call: str, mean: Any) -> None:
    if np.ndim(mean) > 1:
        raise ValueError(
            f"{call} takes one prediction, but this is a batch of shape {mean.shape}. Average it "
            "with mixture(), use jax.vmap, or pick a member with jax.tree.map."
        )


def _summary(values: Any) -> str:
    if not eqx.is_array(values) or tracers.is_traced(values):
        return str(values)
    if values.ndim > 2:
        return formatted(values)
    return np.array2string(np.asarray(values), precision=5, threshold=12, prefix=" " * 12)


class Prediction(fields.Module):
    """Gaussian marginals, one for each time.

    Attributes:
        mean, variance: shape (n,).
    """

    mean: Float[Array, "*n"]
    variance: Float[Array, "*n"]

    @property
    @precision.follows_self
    def std(self) -> Float[Array, "*n"]:
        """The standard deviation, shape (n,)."""
        return elementwise(lambda xp, variance: standard_deviation(variance, xp), self.variance)

    @property
    def median(self) -> Float[Array, "*n"]:
        """Shape (n,)."""
        return self.mean

    @property
    @precision.follows_self
    def outlier(self) -> Bool[Array, "*n"]:
        """Whether a stream's `gate` set each y aside, shape (n,). With no gate, none is."""
        return elementwise(lambda xp, mean: xp.zeros(mean.shape, bool), self.mean)

    @precision.follows_self
    def quantile(self, q: Float[ArrayLike, "*k"]) -> Float[Array, "*k n"]:
        """The values with the mass `q` below them: shape (n,), or (k, n) for `q` of shape (k,)."""
        z = normal_quantile(read_probability(q, "q", 0.9), self.mean)
        return elementwise(_shifted, self.mean, self.variance, z)

    @precision.follows_self
    def interval(self, level: float = 0.95) -> tuple[Float[Array, "*n"], Float[Array, "*n"]]:
        """The lower and upper ends, each of shape (n,), of the central interval of mass `level`."""
        z = normal_quantile((1 - read_probability(level, "level", 0.95)) / 2, self.mean)
        lower, upper = (functools.partial(_shifted, sign=sign) for sign in (1, -1))
        moments = self.mean, self.variance
        return elementwise(lower, *moments, z), elementwise(upper, *moments, z)

    @precision.follows_self
    def log_prob(self, y: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        """The log density of each value of `y`, shape (n,); NaN where `y` is missing."""
        return elementwise(_log_density, self.mean, self.variance, self._readable(y))

    @precision.follows_self
    def cdf(self, y: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        """The mass up to and at each value of `y`, shape (n,); NaN where `y` is missing."""
        return elementwise(_mass_below, self.mean, self.variance, self._readable(y))

    @precision.follows_self
    def mixture(self, weights: Float[ArrayLike, " k"] | None = None) -> "Prediction":
        """Average a batch of predictions, such as one for each draw of the parameters.

        Args:
            weights: shape (k,), for this prediction's shape (k, n). By default they are equal.

        Returns:
            A prediction of shape (n,), with the mixture's own quantiles, `cdf` and `log_prob`.

        Examples:
            >>> both = ssgp.Prediction(np.array([[-2.0], [2.0]]), np.ones((2, 1)))
            >>> float(both.mixture().variance[0])
            5.0
        """
        moments = self._moments_or_nan()
        shares = mixture.read_weights(weights, moments.mean)
        mean, variance = mixture.moments(moments.mean, moments.variance, shares)
        return Mixture(mean, variance, *self._as_members(shares))

    def __repr__(self) -> str:
        lines = f"  mean      {_summary(self.mean)}\n  variance  {_summary(self.variance)}"
        return f"Prediction of shape {np.shape(self.mean)}\n{lines}"

    def _readable(self, y: Any) -> Any:
        """`values_like`, with NaN for each that float32 has blurred beside its deviation."""
        values = values_like(self.mean, y)
        if np.float32 not in (self.mean.dtype, precision.type_of(y)):
            return values
        return elementwise(_unless_blurred, values, self.variance)

    def _moments_or_nan(self) -> "Prediction":
        return self

    def _as_members(self, weights: Array) -> tuple[Any, Array]:
        """The members of its mixture, none of which is a mixture itself, and their weights."""
        return self, weights

    def _uses(self) -> Iterable[Any]:
        """The user's code in it, for `compiled`."""
        return ()

    def _is_discrete(self) -> bool:
        return False

    def to_frame(self, index: Any = None, *, levels: Any = None) -> Any:
        """A pandas DataFrame with n rows: the mean, variance, std, and the ends of intervals.

        Args:
            index: shape (n,).
            levels: masses such as (0.8, 0.95), or (80, 95), for columns such as `lower_80` and
                `upper_80`. By default the columns are `lower` and `upper`, at 95%.
        """
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError("to_frame needs pandas: pip install pandas") from error
        moments = self._moments_or_nan()
        check_not_a_batch("to_frame", moments.mean)
        columns = {"mean": moments.mean, "variance": moments.variance, "std": moments.std}
        for suffix, level in _read_levels(levels).items():
            columns[f"lower{suffix}"], columns[f"upper{suffix}"] = self.interval(level)
        return pd.DataFrame({name: np.atleast_1d(x) for name, x in columns.items()}, index=index)


class Mixture(Prediction):
    """What `Prediction.mixture` returns. The members are predictions, along a first axis."""

    _members: Any
    _weights: Float[Array, " k"]

    @property
    def median(self) -> Float[Array, "*n"]:
        """Shape (n,)."""
        return self.quantile(0.5)

    @precision.follows_self
    def quantile(self, q: Float[ArrayLike, "*k"]) -> Float[Array, "*k n"]:
        """The least y with the mass `q` up to it: shape (n,), or (k, n) for `q` of shape (k,)."""
        mass = read_probability(q, "q", 0.9).astype(self.mean.dtype)
        found = [mixture.quantile(self._members, self._weights, x) for x in mass.ravel()]
        shape = mass.shape + self.mean.shape
        return elementwise(lambda xp, *rows: xp.stack(rows).reshape(shape), *found)

    @precision.follows_self
    def interval(self, level: float = 0.95) -> tuple[Float[Array, "*n"], Float[Array, "*n"]]:
        """The lower and upper ends, each of shape (n,), of the central interval of mass `level`."""
        tail = (1 - read_probability(level, "level", 0.95)) / 2
        return self.quantile(tail), self.quantile(1 - tail)

    @precision.follows_self
    def cdf(self, y: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        """The mass up to and at each value of `y`, shape (n,); NaN where `y` is missing."""
        return mixture.cdf(self._members, self._weights, values_like(self.mean, y))

    @precision.follows_self
    def log_prob(self, y: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        """The log density of each value of `y`, shape (n,); NaN where `y` is missing."""
        return mixture.log_prob(self._members, self._weights, values_like(self.mean, y))

    def _as_members(self, weights: Array) -> tuple[Any, Array]:
        members = jax.tree.map(lambda x: lax.collapse(x, 0, 2), self._members)
        if self._weights.ndim == 1:
            return members, jnp.outer(self._weights, weights).ravel()
        # It was made under `vmap`, whose axis comes before its own members'.
        return members, (weights[:, None] * self._weights).ravel()

    def _uses(self) -> Iterable[Any]:
        return self._members._uses()

    def _is_discrete(self) -> bool:
        return self._members._is_discrete()


class State(eqx.Module):
    """A Gaussian belief about the state, in the coordinates of `kernel.sde()`.

    Attributes:
        mean: shape (d,), or (n, d) for a series.
        covariance: shape (d, d), or (n, d, d).
    """

    mean: Float[Array, "*n d"] | Any = fields.field("constant")
    covariance: Float[Array, "*n d d"] | Any = fields.field("constant")

    def __repr__(self) -> str:
        return as_call(self)


class Filtered(eqx.Module):
    """What `GaussianProcess.filter` returns, with rows in the order given.

    Attributes:
        filtered, predicted: `Prediction`s of the process just after and just before each y;
            shape (n,).
        states: the filtered `State`s, of shapes (n, d) and (n, d, d).
        residuals: the one-step errors over their standard deviations, shape (n,); NaN if missing.
        log_likelihood: a scalar.
    """

    filtered: Prediction
    predicted: Prediction
    states: State
    residuals: Float[Array, " n"]
    log_likelihood: Float[Array, ""]

    def __repr__(self) -> str:
        summary = {"log likelihood": self.log_likelihood, "residuals": self.residuals}
        return f"Filtered\n{as_table(summary)}\nfiltered: {self.filtered}"

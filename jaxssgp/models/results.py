"""What a model gives back: beliefs about the process, and about its state."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float

from .. import fields
from ..series import read_column


def tail_probability(level: Any, dtype: Any) -> Float[Array, ""]:
    """The mass that a central interval leaves out on each side."""
    if fields.is_traced(level):
        return fields.poisoned(((1 - level) / 2).astype(dtype), (level > 0) & (level < 1))
    if np.ndim(level) or not 0 < level < 1:
        raise ValueError(f"level must be one number between 0 and 1, such as 0.95; got {level}.")
    return jnp.asarray((1 - float(level)) / 2, dtype)


def values_like(mean: Array, y: Any) -> Array:
    """`y` with one value for each prediction."""
    values = read_column(y, "y") if np.ndim(y) and mean.ndim == 1 else y
    values = jnp.asarray(values, mean.dtype)
    if values.ndim and mean.ndim and values.shape != mean.shape:
        raise ValueError(f"y must have the predictions' shape, {mean.shape}; got {values.shape}.")
    return values


class Prediction(fields.Module):
    """Gaussian marginals, one for each time.

    Attributes:
        mean, variance: shape (n,).
    """

    mean: Float[Array, "*n"]
    variance: Float[Array, "*n"]

    @property
    def std(self) -> Float[Array, "*n"]:
        """The standard deviation, shape (n,)."""
        zero = self.variance == 0
        return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, self.variance)))

    def interval(self, level: float = 0.95) -> tuple[Float[Array, "*n"], Float[Array, "*n"]]:
        """The lower and upper ends, each of shape (n,), of the central interval of mass `level`."""
        width = -ndtri(tail_probability(level, self.mean.dtype)) * self.std
        return self.mean - width, self.mean + width

    def log_prob(self, y: Float[ArrayLike, "*n"]) -> Float[Array, "*n"]:
        """The log density of each value of `y`, shape (n,); NaN where `y` is missing."""
        y = values_like(self.mean, y)
        missing = jnp.isnan(y)
        residual = jnp.where(missing, 0, y) - self.mean
        density = -0.5 * (residual**2 / self.variance + jnp.log(2 * math.pi * self.variance))
        return jnp.where(missing, jnp.nan, density)

    def __repr__(self) -> str:
        return f"Prediction(mean={self.mean}, variance={self.variance})"

    def to_frame(self, index: Any = None) -> Any:
        """A pandas DataFrame of the mean, variance, std, and lower and upper ends at 95%."""
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError("to_frame needs pandas: pip install pandas") from error
        lower, upper = self.interval()
        columns = {"mean": self.mean, "variance": self.variance, "std": self.std}
        columns |= {"lower": lower, "upper": upper}
        return pd.DataFrame({name: np.atleast_1d(x) for name, x in columns.items()}, index=index)


class State(eqx.Module):
    """A Gaussian belief about the state, in the coordinates of `kernel.sde()`.

    Attributes:
        mean: shape (d,), or (n, d) for a series.
        covariance: shape (d, d), or (n, d, d).
    """

    mean: Float[Array, "*n d"] | Any = fields.field("constant")
    covariance: Float[Array, "*n d d"] | Any = fields.field("constant")


class Filtered(eqx.Module):
    """What `GaussianProcess.filter` returns, with rows in the order given.

    Attributes:
        filtered, predicted: `Prediction`s of the process just after and just before each y.
        states: the filtered `State`s, of shapes (n, d) and (n, d, d).
        residuals: the one-step errors over their standard deviations, shape (n,); NaN if missing.
        log_likelihood: a scalar.
    """

    filtered: Prediction
    predicted: Prediction
    states: State
    residuals: Float[Array, " n"]
    log_likelihood: Float[Array, ""]

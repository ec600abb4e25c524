"""The distribution of a sum over a forecast's times, from draws of it."""

import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import precision
from ..models.results import Prediction, read_probability
from ..series.placement import to_device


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

"""Maps from y to a scale on which a Gaussian process suits it, and predictions mapped back."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import fields
from ..models.results import Prediction, values_like
from ..series.columns import read_numbers
from ..series.padding import to_device


def _array_module(values: object) -> Any:
    """NumPy where it will do, since it compiles nothing for a new length."""
    return jnp if fields.is_traced(values) else np


@dataclasses.dataclass(frozen=True)
class PowerTransform:
    """z = (y + shift)^power, or its logarithm for a power of 0.

    Attributes:
        power: 1, 1/2 or 0.
        shift: above 0 only for the logarithm of a series with zeros.
        lowest: the least y that `inverse` gives: 0 for a series that is never negative.
    """

    power: float = 1.0
    shift: float = 0.0
    lowest: float = -np.inf

    def forward(self, y: Float[ArrayLike, "*n"]) -> Float[np.ndarray, "*n"]:
        """Map y to z.

        Args:
            y: values in the data's units, of any shape.

        Returns:
            z, of the same shape.
        """
        xp = _array_module(y)
        shifted = xp.asarray(read_numbers(y, "y")) + self.shift
        with np.errstate(divide="ignore", invalid="ignore"):
            return shifted**self.power if self.power else xp.log(shifted)

    def inverse(self, z: Float[ArrayLike, "*n"]) -> Float[np.ndarray, "*n"]:
        """Map z back to y.

        Args:
            z: values on the model's scale, of any shape.

        Returns:
            y, of the same shape.
        """
        xp = _array_module(z)
        z = xp.asarray(z)
        y = z
        if self.power != 1:
            with np.errstate(over="ignore"):
                y = xp.maximum(z, 0) ** 2 if self.power else xp.exp(z)
        return xp.maximum(y - self.shift, self.lowest)


def log_slope(transform: PowerTransform, y: np.ndarray) -> np.ndarray:
    """log dz/dy."""
    if transform.power == 1:
        return 0 * y
    with np.errstate(divide="ignore", invalid="ignore"):
        log_y = _array_module(y).log(y + transform.shift)
        return np.log(transform.power or 1) + (transform.power - 1) * log_y


def candidates(y: np.ndarray, choice: object) -> list[PowerTransform]:
    """The transforms that the observed values y allow, with the one to try first at the front."""
    if choice not in ("auto", "log", None):
        raise ValueError(f'transform must be "auto", "log" or None, got {choice!r}.')
    if choice == "log" and (y.min() < 0 or not y.any()):
        raise ValueError(
            f'transform="log" needs y that is not negative and not all 0, but its least value is '
            f'{y.min()}. Use transform="auto" or None.'
        )
    plain = PowerTransform(lowest=0.0 if y.min() >= 0 else -np.inf)
    if choice is None or y.min() < 0 or (choice == "auto" and not np.ptp(y)):
        return [plain]
    shift = 0.0 if y.min() > 0 else float(y[y > 0].mean()) / 10
    log = PowerTransform(power=0.0, shift=shift, lowest=0.0)
    if choice == "log":
        return [log]
    if y.min() > 0:
        # A few values far apart leave a logarithm so uncertain that the mean would be absurd.
        scattered = len(y) < 12 and y.max() > 10 * y.min()
        root = PowerTransform(power=0.5, lowest=0.0)
        return [root, plain] if scattered else [log, root, plain]
    # With many zeros, the Jacobian would reward any map that is steep there.
    return [plain, log] if np.mean(y == 0) < 0.2 else [plain]


class Aside:
    """Held outside the pytree's leaves, and compared by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value


class TransformedPrediction(Prediction):
    """A `Prediction` of y in its own units. It may be skewed, so `median` is not `mean`."""

    _inner: Prediction
    _transform: PowerTransform = eqx.field(static=True)
    _times: Aside = eqx.field(static=True)

    def __init__(self, inner: Prediction, transform: PowerTransform, times: Any) -> None:
        self._inner = inner
        self._transform = transform
        self._times = Aside(times)
        nodes, weights = _QUADRATURE
        xp = _array_module(inner)
        mean, std = (xp.asarray(x, float)[:, None] for x in (inner.mean, inner.std))
        values = transform.inverse(mean + std * nodes[None])
        with np.errstate(over="ignore", invalid="ignore"):
            mean = values @ weights
            variance = xp.where(xp.isinf(mean), np.inf, (values - mean[:, None]) ** 2 @ weights)
            self.mean = self._result(mean)
            self.variance = self._result(variance)

    def _result(self, values: Any) -> Array:
        values = values.astype(self._inner.mean.dtype)
        return values if fields.is_traced(values) else to_device(values)

    @property
    def times(self) -> Any:
        """The n times that it is for, in the form that the data's came in."""
        return self._times.value

    @property
    def median(self) -> Float[Array, " n"]:
        """The median of y, shape (n,)."""
        return self._result(self._transform.inverse(self._inner.mean))

    def quantile(self, q: Float[ArrayLike, "*k"]) -> Float[Array, "*k n"]:
        return self._result(self._transform.inverse(self._inner.quantile(q)))

    def interval(self, level: float = 0.95) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        lower, upper = map(self._transform.inverse, self._inner.interval(level))
        return self._result(lower), self._result(upper)

    def log_prob(self, y: Float[ArrayLike, " n"]) -> Float[Array, " n"]:
        xp = _array_module((self, y))
        values = xp.asarray(values_like(self.mean, y))
        transform = self._transform
        density = xp.asarray(self._inner.log_prob(transform.forward(values)))
        finite_slope = (values + transform.shift != 0) | (transform.power == 1)
        possible = ~(values < transform.lowest) & finite_slope
        with np.errstate(invalid="ignore"):
            return self._result(xp.where(possible, density + log_slope(transform, values), -np.inf))

    def to_frame(self, index: Any = None) -> Any:
        """The prediction as a table.

        Args:
            index: the rows' labels, shape (n,); by default `times`.

        Returns:
            A pandas DataFrame as for `Prediction`, with the median too.
        """
        frame = super().to_frame(self.times if index is None else index)
        frame.insert(1, "median", np.asarray(self.median))
        return frame


def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    return nodes, weights / weights.sum()


_QUADRATURE = _quadrature()

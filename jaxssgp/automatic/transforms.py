"""Maps from y to a scale on which a Gaussian process suits it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from .. import tracers
from ..series.columns import read_numbers

_SHIFT = 0.1
"""What a logarithm adds to a series with zeros, as a share of its positive values' mean."""
_MOST_ZEROS = 0.2
"""With a larger share of zeros, the Jacobian would reward any map that is steep there."""


def array_module(values: object) -> Any:
    """NumPy where it will do, since it compiles nothing for a new length."""
    return jnp if tracers.is_traced(values) else np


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
        xp = array_module(y)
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
        xp = array_module(z)
        z = xp.asarray(z)
        y = z
        if self.power != 1:
            with np.errstate(over="ignore"):
                y = xp.maximum(z, 0) ** 2 if self.power else xp.exp(z)
        return xp.maximum(y - self.shift, self.lowest)


ROOT = PowerTransform(power=0.5, lowest=0.0)


def departures(transform: PowerTransform, z: Any, change: Any) -> Any:
    """inverse(z + change) − inverse(z), without the difference of two large numbers."""
    xp = array_module((z, change))
    if transform.power == 1:
        above = z - transform.lowest
        return xp.where(above >= 0, xp.maximum(change, -above), xp.maximum(above + change, 0))
    with np.errstate(over="ignore", invalid="ignore"):
        smooth = change * (2 * z + change) if transform.power else xp.exp(z) * xp.expm1(change)
        ends = transform.inverse(z + change), transform.inverse(z)
        return xp.where(xp.minimum(*ends) > transform.lowest, smooth, ends[0] - ends[1])


def rise(transform: PowerTransform, z: Any) -> Any:
    """dy/dz, which is 0 below the floor."""
    xp = array_module(z)
    slope = xp.ones_like(z) if transform.power == 1 else 2 * z if transform.power else xp.exp(z)
    floor = -np.inf if transform.lowest == -np.inf else transform.forward(transform.lowest)
    # Rounding must not put the floor's own value below it.
    return xp.where(z >= floor - 1e-9 * (1 + abs(floor)), xp.maximum(slope, 0), 0)


def formula_of(transform: PowerTransform) -> str:
    inner = f"y + {transform.shift:.4g}" if transform.shift else "y"
    return {0: f"log({inner})", 0.5: f"sqrt({inner})"}.get(transform.power, inner)


def log_slope(transform: PowerTransform, y: np.ndarray) -> np.ndarray:
    """log dz/dy."""
    if transform.power == 1:
        return 0 * y
    with np.errstate(divide="ignore", invalid="ignore"):
        log_y = array_module(y).log(y + transform.shift)
        return np.log(transform.power or 1) + (transform.power - 1) * log_y


def refused_by(transform: PowerTransform, y: np.ndarray) -> np.ndarray:
    """Which values it cannot take."""
    outside = (y < transform.lowest) | ~np.isfinite(log_slope(transform, y))
    return outside & ~np.isnan(y) & (transform.power != 1)


def allowed_by(y: np.ndarray, choice: object) -> list[PowerTransform]:
    """The transforms that the observed values y allow, with the one to try first at the front."""
    if isinstance(choice, PowerTransform):
        return [choice]
    if choice == "log" and (y.min() < 0 or not y.any()):
        raise ValueError(
            f'transform="log" needs y that is not negative and not all 0, but its least value is '
            f'{y.min()}. Use transform="auto" or None.'
        )
    plain = PowerTransform(lowest=0.0 if y.min() >= 0 else -np.inf)
    if choice is None or y.min() < 0 or (choice == "auto" and not np.ptp(y)):
        return [plain]
    shift = 0.0 if y.min() > 0 else _SHIFT * float(y[y > 0].mean())
    log = PowerTransform(power=0.0, shift=shift, lowest=0.0)
    if choice == "log":
        return [log]
    return [log, plain] if np.mean(y == 0) < _MOST_ZEROS else [plain]

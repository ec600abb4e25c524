"""The one kernel that `autofit` fits, and its priors, which are free of units.

The values are standardised, and a length counts in spans of the data or in cycles of a season.
Each parameter's logarithm has a normal prior. The figures were chosen on the M3 competition and
on the even-numbered hourly series of M4, starting from Corani, Benavoli and Zaffalon (2021).
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import fields, kernels
from ..fields import Module
from ..series.inputs import Labels
from .terms import CentredRegression

# Each pair is the mean and the standard deviation of a logarithm.
TREND = {
    "trend.lengthscale": (1.9, 0.45),
    "trend.variance": (3.5, 0.8),
    "level.lengthscale": (1.65, 0.45),
    "level.variance": (1.35, 0.9),
    "wiggle.lengthscale": (2.5, 0.95),
    "wiggle.variance": (-2.6, 1.65),
}
"""The wiggle's lengthscale counts in steps."""
SEASON = {
    "lengthscale": (3.95, 0.95),
    "variance": (-2.4, 1.3),
    "decline": (0.5, 0.4),
}
"""Harmonic j has a variance in proportion to j to the power of minus `decline`."""
NOISE = (-2.0, 2.4)
_SPANS = (300, 700)
"""The priors move smoothly between these, from those tuned on M3 to those tuned on M4's hours."""
_LOG_SHARE_IF_FLAT = -12.0
"""Of the trend's variances. The mean then stands for it."""
_TREND_IF_LONG = {
    "trend.lengthscale": (2.3, 0.5),
    "trend.variance": (2.5, 2.0),
    "level.variance": (0.5, 2.0),
    "wiggle.lengthscale": (2.1, 1.0),
    "wiggle.variance": (-2.0, 2.0),
}
_SEASON_IF_LONG = {"lengthscale": (3.7, 1.5), "decline": (0.4, 0.7)}


class Shape(NamedTuple):
    """What is known before the fit. Lengths of time are arrays, so that they cause no retrace."""

    span: Any
    periods: tuple[Any, ...]
    harmonics: tuple[Any, ...]
    priors: Any
    regressors: Any
    """A centre and a variance for each column of numbers, and then of labels; shape (2, k)."""


def priors(seasons: int, span: float, seasonal: float = 1.0, *, flat: bool = False) -> np.ndarray:
    """The centres and the widths of the logarithms, shape (2, parameters).

    `seasonal` is the unit of the seasons' variances.
    """
    both = (TREND, SEASON), (TREND | _TREND_IF_LONG, SEASON | _SEASON_IF_LONG)
    short, long = (np.array([*x.values(), *[*y.values()] * seasons]).T for x, y in both)
    found = short + np.interp(np.log(span), np.log(_SPANS), (0, 1)) * (long - short)
    names = np.array([*TREND, *[*SEASON] * seasons])
    found[0] += np.log(seasonal) * (names == "variance")
    found[0] += flat * _LOG_SHARE_IF_FLAT * np.char.endswith(names, ".variance")
    return found


def rescaled(shape: Shape, factor: float) -> Shape:
    """With every variance's prior multiplied by `factor`."""
    names = [*TREND, *[*SEASON] * len(shape.periods)]
    moves = np.outer([np.log(factor), 0], [name.endswith("variance") for name in names])
    return shape._replace(
        priors=shape.priors + moves, regressors=shape.regressors * [[1], [factor]]
    )


class Recipe(kernels.Derived):
    """The kernel, with each log parameter as its prior's mean plus `deviations` of its width."""

    deviations: Float[Array, " p"] = fields.vector("real")
    shape: Shape = fields.field("constant", converter=fields.unchanged)
    columns: tuple[str, ...] = eqx.field(static=True)  # pyright: ignore[reportGeneralTypeIssues]
    labels: tuple[tuple[str, Labels], ...] = eqx.field(static=True)  # pyright: ignore

    def build(self) -> kernels.Kernel:
        return kernel_of(self.deviations, self.shape, self.columns, self.labels, 1.0, 1.0)

    def _built(self) -> kernels.Kernel:
        # It is no user's code, so its arrays need not go to the device and be checked.
        return self.build()


# Compiled, since putting each parameter on the device costs as much as a short fit does.
@functools.partial(jax.jit, static_argnames=("columns", "labels"))
def kernel_of(
    deviations: Any,
    shape: Shape,
    columns: tuple[str, ...],
    labels: tuple[tuple[str, Labels], ...],
    step: float,
    scale: float,
) -> kernels.Kernel:
    """The kernel, with each length of time multiplied by `step`, and each variance by `scale`."""
    centre, width = shape.priors.astype(deviations.dtype)
    values = jnp.exp(centre + width * deviations)
    span = shape.span * step
    kernel = (
        kernels.Matern32(values[0] * span, values[1] * scale, name="trend")
        + kernels.Matern12(values[2] * span, values[3] * scale, name="level")
        + kernels.Matern32(values[4] * step, values[5] * scale, name="wiggle")
    )
    for index, (period, j) in enumerate(zip(shape.periods, shape.harmonics, strict=True)):
        cycles, variance, decline = values[len(TREND) + len(SEASON) * index :][: len(SEASON)]
        # A harmonic that is listed twice splits its share, so that repeats change nothing.
        shares = j**-decline / (j[:, None] == j[None]).sum(1)
        period = period * step
        kernel += kernels.SpectralMatern(
            period / j,
            cycles * period + 0 * j,
            variance * scale * shares / shares.sum(),
            nu=0.5,
            name=f"season_{index}" if index else "season",
        )
    if columns:
        centres, variances = shape.regressors[:, : len(columns)]
        kernel += CentredRegression(columns, variances * scale, centres, name="regression")
    for index, (column, known) in enumerate(labels):
        variance = shape.regressors[1, len(columns) + index] * scale
        name = f"groups_{index}" if index else "groups"
        kernel += kernels.Groups(column, known, variance, name=name)
    return kernel


class StandardNormal(Module):
    def log_prob(self, deviations: Array) -> Array:
        return -0.5 * deviations**2


class NormalLogarithm(Module):
    """The density of a parameter's logarithm, up to a constant."""

    mean: float = eqx.field(static=True)
    std: float = eqx.field(static=True)

    def log_prob(self, value: Array) -> Array:
        return -0.5 * ((jnp.log(value) - self.mean) / self.std) ** 2


PRIORS = {"*.deviations": StandardNormal(), "noise_variance": NormalLogarithm(*NOISE)}

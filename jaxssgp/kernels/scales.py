"""How far the data range, and the values of a parameter that they can therefore tell apart."""

from types import ModuleType
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..kalman.steps import Scalar
from ..series.inputs import Labels

_NEGLIGIBLE = 1e-3


class LabelExtent(NamedTuple):
    """Of y, among the rows that have each label of a column."""

    labels: Labels
    centres: Float[Array, " labels"]
    variances: Float[Array, " labels"]
    """About each label's own centre."""
    shares: Float[Array, " labels"]
    """Each label's variance about the model's mean, over that of all the rows."""

    def of(self, labels: Labels) -> "LabelExtent":
        places = np.array([self.labels.index(label) for label in labels])
        return LabelExtent(
            labels, self.centres[places], self.variances[places], self.shares[places]
        )


class Extent(NamedTuple):
    """How far the data range. Each spread is positive, however few or alike the rows are."""

    xp: ModuleType
    """NumPy for concrete data, which then compile nothing; otherwise `jax.numpy`."""
    spacing: Scalar
    span: Scalar
    centre: Scalar
    variance: Scalar
    """Of the process: that of y, unless a link function lies between them."""
    squares: dict[str, Scalar]
    """The mean square of each column of numbers."""
    by_label: dict[str, LabelExtent]


class Scale(NamedTuple):
    """Between `low` and `high` the data can tell a positive parameter's value."""

    kind: Literal["variance", "length"]
    typical: Array | float
    low: Array | float
    high: Array | float
    leads: bool = True
    """Whether a fresh start sets it. Of the variances in a product, only one is set."""


def positive_or_one(xp: ModuleType, value: Array) -> Array:
    return xp.where((value > 0) & (value < np.inf), value, 1)


def variance_scale(typical: Array, *, leads: bool = True) -> Scale:
    return Scale("variance", typical, _NEGLIGIBLE * typical, typical / _NEGLIGIBLE, leads)


def time_scale(extent: Extent) -> Scale:
    typical = extent.xp.sqrt(extent.spacing * extent.span)
    return Scale("length", typical, extent.spacing / 2, 4 * extent.span)


def weight_units(extent: Extent, weights: Array, shares: Array) -> Array:
    """A typical move of each weight, where each scales an output with this share of variance."""
    xp = extent.xp
    sizes = xp.sqrt(shares)
    return sizes * positive_or_one(xp, xp.max(xp.abs(weights) / sizes))


def period_unit(extent: Extent, period: Array, coherence_time: Array) -> Array:
    """The move in a period's logarithm that shifts the phase by about a radian.

    In plain logs a period that lasts for thousands of cycles is so steep that it stalls the rest.
    """
    return extent.xp.minimum(period / (6 * coherence_time), 1)

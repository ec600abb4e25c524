"""How much each fitted model counts in the forecast, and how far its variances are trusted."""

import math
from typing import Any

import equinox as eqx
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from .transforms import PowerTransform, refused_by

TEMPERATURE = 10.0
"""Divides a transform's log evidence, which counts the rows as if one transform were exact."""
_LEAST_WEIGHT = 0.03
"""Taken off each weight, so that a model fades out of the average and then costs nothing."""
_MEMORY = 0.12
"""The share of the rows over which an error's weight in the scale falls by a factor of e."""
_PRIOR_ROWS = 6.0
"""How many recent rows the scale of the whole series counts as."""
_PRIOR_FREEDOM = 1.5
"""Degrees of freedom that the scale has before any row. Above 1, its mean is finite."""


class Member(eqx.Module):
    """One of the models whose quantiles are averaged."""

    weight: Float[Array | np.ndarray, ""]
    transform: PowerTransform = eqx.field(static=True)
    model: Any
    posterior: Any = None
    """Once the model has been given the data."""


def extended_to(members: list[Member], y: np.ndarray) -> list[Member]:
    """Those that can take the new values. A first negative one lifts a plain model's floor."""
    kept = [x for x in members if not refused_by(x.transform, y).any()]
    total = sum(x.weight for x in kept)
    lifted = PowerTransform() if (y < 0).any() else None
    return [Member(x.weight / total, lifted or x.transform, x.model) for x in kept]


def shares(log_weights: Any) -> np.ndarray:
    """Weights that add up to 1, of which the slight ones are 0."""
    weights = np.maximum(scipy.special.softmax(log_weights) - _LEAST_WEIGHT, 0)
    return weights / weights.sum()


def variance_factor(errors: np.ndarray) -> float:
    """A factor for every variance, from the standardised errors in time order.

    The scale drifts, so old errors are discounted, as in West and Harrison (1997, section 10.8).
    That leaves it uncertain, with a scaled inverse chi posterior. To average the quantiles over
    that posterior is to use its mean. Absolute errors keep a few large ones from deciding it.
    """
    sizes = np.abs(errors) + np.finfo(float).eps
    memory = _MEMORY * len(sizes)
    weights = np.exp(-np.arange(len(sizes))[::-1] / memory)
    recent = (weights @ sizes + _PRIOR_ROWS * sizes.mean()) / (weights.sum() + _PRIOR_ROWS)
    freedom = _PRIOR_FREEDOM + memory
    mean_scale = math.sqrt(freedom / 2) / scipy.special.poch((freedom - 1) / 2, 0.5)
    return float(np.pi / 2 * (mean_scale * recent) ** 2 / np.mean(sizes**2))

"""A stream that needs no model: the p-Markov model of Kom Samo and Roberts (2015), self-scaled."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import fields, kernels, means
from ..models.exact import GaussianProcess
from ..models.results import Prediction
from ..series import Times
from ..statespace.dynamics import Dynamics
from .base import Ledger, Online
from .learner import Learner
from .recursive_mle import RecursiveMLE
from .step import Point, Scalar
from .tracker import WILD, Tracker

_DEFAULT_LEARNER = RecursiveMLE()
_SCALE_MEMORY = 32


class Scaling(NamedTuple):
    """The model sees (y − offset)/scale, where both come from earlier points alone."""

    offset: Scalar
    """The first value; NaN until it comes."""
    scale: Scalar
    """A running mean of the sizes of the increments that are not 0."""
    previous: Scalar
    increments: Scalar

    def after(self, y: Scalar, *, adapts: bool) -> "Scaling":
        size = jnp.abs(y - self.previous)
        counts = (size > 0) & (adapts | (self.increments < 2))
        increments = self.increments + counts
        size = jnp.where(increments > 2, jnp.minimum(size, WILD * self.scale), size)
        blended = self.scale + (size - self.scale) / jnp.minimum(increments, _SCALE_MEMORY)
        return Scaling(
            jnp.where(jnp.isnan(self.offset), y, self.offset),
            jnp.where(counts, jnp.where(increments > 1, blended, size), self.scale),
            jnp.where(jnp.isnan(y), self.previous, y),
            jnp.minimum(increments, _SCALE_MEMORY),
        )

    def restored(self, prediction: Prediction) -> Prediction:
        mean = jnp.nan_to_num(self.offset) + self.scale * prediction.mean
        return Prediction(mean, self.scale**2 * prediction.variance)


def _first_model(components: int, nu: float, trend: str, time_unit: str) -> GaussianProcess:
    """In units where the longest period, and a typical increment of y, are 1."""
    ones = np.ones(components)
    harmonics = np.cumsum(ones)
    if trend == "linear":
        # As published: every other free parameter starts at 0.
        kernel = kernels.SpectralMatern(1 / harmonics, ones, ones, nu=nu)
        return GaussianProcess(kernel, 1.0, means.Linear(0.0, 0.0), time_unit=time_unit)
    # Seasons tend to keep their shape for several cycles, and each harmonic to add about as
    # much to an increment as the next.
    seasons = kernels.SpectralMatern(1 / harmonics, 5 * ones, 3 / harmonics**2, nu=nu)
    slope = kernels.Wiener(0.3, 100.0, integrations=1, name="slope")
    kernel = seasons + slope + kernels.Wiener(1.0, name="level")
    return GaussianProcess(kernel, 0.2, time_unit=time_unit)


class Forecaster(Online):
    """A trend, a mixture of quasi-periodic components and noise, learnt as the points arrive.

    It answers in the data's own units, so shifting or rescaling y does the same to the forecasts.

    Args:
        sampling_rate: the usual number of points in a unit of time; a scalar.
        components: K. They start as the harmonics of a period of 2K points, so set it to half
            the length of the season if you know that.
        nu: the components' Matérn order.
        trend: "local" for a level and a slope that both wander, or "linear" for a learnt line.
        learner: as for `Stream`.
        time_unit: what datetimes count in.
    """

    _ledger: Ledger
    _tracker: Tracker
    _scaling: Scaling
    _pace: Float[Array, ""]
    """The model's time, in which the longest period starts at 1, for each unit of the user's."""

    def __init__(
        self,
        sampling_rate: float,
        *,
        components: int = 6,
        nu: float = 2.5,
        trend: str = "local",
        learner: Learner | None = _DEFAULT_LEARNER,
        time_unit: str = "D",
    ) -> None:
        rate = fields.as_parameter(sampling_rate)
        fields.check_value("sampling_rate", fields.Rule("positive", True, 0), rate)
        fields.check_count("components", components, 1)
        if trend not in ("local", "linear"):
            raise ValueError(f'trend must be "local" or "linear", got {trend!r}.')
        self._tracker = Tracker.of(_first_model(components, nu, trend, time_unit), learner)
        dtype = self._tracker.dtype
        self._ledger, self._pace = Ledger.opened(None, dtype), rate.astype(dtype) / (2 * components)
        self._scaling = Scaling(*(jnp.asarray(x, dtype) for x in (math.nan, 1, math.nan, 0)))

    @classmethod
    def _resumed(cls, *parts: Any) -> "Forecaster":
        """From its fields, in order."""
        forecaster = object.__new__(cls)
        for field, part in zip(dataclasses.fields(cls), parts, strict=True):
            object.__setattr__(forecaster, field.name, part)
        return forecaster

    @property
    def model(self) -> GaussianProcess:
        """The model learnt so far, in the units of the data."""
        inner, pace, scale = self._tracker.model, self._pace, self._scaling.scale
        offset, start = jnp.nan_to_num(self._scaling.offset), self._ledger.first.map(jnp.nan_to_num)
        terms: Any = inner.kernel._terms
        spectral, *trend = terms
        kernel = kernels.SpectralMatern(
            spectral.period / pace,
            spectral.lengthscale / pace,
            spectral.variance * scale**2,
            nu=spectral.nu,
        )
        if trend:
            # One initial variance cannot serve both the level and the slope in other units.
            (slope, level), initial = trend, trend[0].initial_variance * scale**2
            kernel += kernels.Wiener(
                slope.diffusion * scale**2 * pace**3, integrations=1, name="slope"
            )
            kernel += kernels.Wiener(level.diffusion * scale**2 * pace, initial, name="level")
            kernel += kernels.Linear(initial * pace**2)
        mean = offset
        if inner.mean is not None:
            mean = means.Linear(
                offset + scale * inner.mean.intercept, scale * pace * inner.mean.slope, origin=start
            )
        return GaussianProcess(
            kernel, inner.noise_variance * scale**2, mean, time_unit=inner.time_unit
        )

    def _scaled(self, point: Point, scaling: Scaling) -> Point:
        elapsed = jnp.nan_to_num(point.time - self._ledger.first).astype(self._pace.dtype)
        y, extra_noise = (
            (point.y - scaling.offset) / scaling.scale,
            point.extra_noise / scaling.scale**2,
        )
        return Point(
            Times((elapsed * self._pace,)), point.dt * self._pace, y, extra_noise, point.first
        )

    def _step(self, dynamics: Dynamics, point: Point) -> tuple[Self, Prediction, Scalar]:
        prediction, old = self._forecast(dynamics, point, noise=True), self._scaling
        # A learnt line is in the units of the scale, which therefore has to settle.
        new = old.after(point.y, adapts=self._tracker.model.mean is None)
        tracker = self._tracker.rescaled(old.scale / new.scale)
        tracker, _ = tracker.step(dynamics, self._scaled(point, new), learns=old.increments > 0)
        stream = eqx.tree_at(lambda each: (each._tracker, each._scaling), self, (tracker, new))
        return stream, prediction, jnp.where(jnp.isnan(point.y), 0, prediction.log_prob(point.y))

    def _forecast(self, dynamics: Dynamics, point: Point, noise: bool) -> Prediction:
        scaled = self._scaled(point, self._scaling)
        return self._scaling.restored(self._tracker.forecast(dynamics, scaled, noise))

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
_TREND_VARIANCE = 100.0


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


class Forecaster(Online):
    """A trend, a mixture of quasi-periodic components and noise, learnt as the points arrive.

    It answers in the data's own units, so shifting or rescaling y does the same to the forecasts.

    Args:
        sampling_rate: the usual number of points in a unit of time; a scalar.
        components: K. They start as the harmonics of a period of 2K points, so set it to half
            the length of the season if you know that.
        nu: the components' Matérn order.
        trend: "local" for an integrated Wiener process, or "linear" for a learnt straight line.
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
        ones = np.ones(components)
        kernel = kernels.SpectralMatern(1 / np.cumsum(ones), ones, ones, nu=nu)
        if trend == "local":
            kernel += kernels.Wiener(1.0, _TREND_VARIANCE, integrations=1)
        mean = means.Linear(0.0, 0.0) if trend == "linear" else None
        self._tracker = Tracker.of(GaussianProcess(kernel, 1.0, mean, time_unit=time_unit), learner)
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
        spectral, *trend = inner.kernel._terms
        kernel = kernels.SpectralMatern(
            spectral.period / pace,
            spectral.lengthscale / pace,
            spectral.variance * scale**2,
            nu=spectral.nu,
        )
        for wiener in trend:
            # One initial variance cannot serve both the level and the slope in other units.
            level = wiener.initial_variance * scale**2
            kernel += kernels.Wiener(wiener.diffusion * scale**2 * pace**3, integrations=1)
            kernel += kernels.Constant(level) + kernels.Linear(level * pace**2)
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

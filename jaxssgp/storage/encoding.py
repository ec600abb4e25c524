"""Values described by the calls that build them, so that a file outlives the classes' insides."""

import dataclasses
import numbers
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import approximations, fields, kernels, likelihoods, means, online, solvers
from ..kernels.base import Product, Scaled, Sum
from ..models.base import Model
from ..models.exact import GaussianProcess
from ..models.latent import LatentGaussianProcess
from ..models.parameters import recheck
from ..models.posterior import Posterior
from ..models.results import State
from ..online.base import Online
from ..series import Times
from ..statespace.steps import Gaussian
from .settings import settings_of

CLASSES: dict[str, Any] = {
    f"{module.__name__.rpartition('.')[2]}.{name}": getattr(module, name)
    for module in (kernels, likelihoods, approximations, solvers, means)
    for name in module.__all__
    if name not in ("Kernel", "SDE")
} | {
    "kernels.Sum": Sum,
    "kernels.Product": Product,
    "kernels.Scaled": Scaled,
    "online.PassiveAggressive": online.PassiveAggressive,
    "online.RecursiveMLE": online.RecursiveMLE,
    "GaussianProcess": GaussianProcess,
    "LatentGaussianProcess": LatentGaussianProcess,
    "State": State,
}
_NAMES = {cls: name for name, cls in CLASSES.items()}


def own_name(value: Any) -> str:
    return type(fields.reveal_static(value)).__name__


def _arguments(value: Any) -> dict[str, Any]:
    if isinstance(value, means.Linear):
        origin = Times((value.origin, value._rounded_off))
        return {"intercept": value.intercept, "slope": value.slope, "origin": origin}
    if isinstance(value, solvers.Parallel):
        return {}  # A mesh belongs to the machine.
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def _dense(belief: Gaussian) -> dict[str, Any]:
    return dict(zip(("mean", "covariance"), belief.dense(), strict=True))


def _progress(stream: Online) -> dict[str, Any]:
    """All that updates change, apart from the model."""
    tracker = stream._tracker
    progress = stream._ledger._asdict() | _dense(tracker.state) | {"gate": tracker.gate}
    if tracker.memory is not None:
        slopes = jax.vmap(_dense)(tracker.memory.sensitivity)
        progress |= {f"{name}_sensitivity": slope for name, slope in slopes.items()}
        progress |= {"information": tracker.memory.information, "units": tracker.memory.units}
    if isinstance(stream, online.Forecaster):
        progress |= stream._scaling._asdict() | {"pace": stream._pace}
    return progress


class Encoder:
    """Builds the JSON description of a value, and gathers its arrays."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def top(self, value: Any) -> Any:
        if not isinstance(value, kernels.Kernel | Model | Posterior | Online):
            raise TypeError(
                "save takes a kernel, a model, a posterior, a stream or a forecaster, got "
                f"{type(value).__name__}. From a fit, save result.model."
            )
        if fields.is_traced(value):
            raise TypeError("save needs concrete values; call it outside jit, vmap and grad.")
        if isinstance(value, Posterior):
            model, series = self.encode(value._model), value._series
            t, y, yerr = series.restore((series.times, series.y, series.yerr))
            return {"type": "Posterior", "model": model} | self.each({"t": t, "y": y, "yerr": yerr})
        if isinstance(value, Online):
            parts = self.each({"model": value._tracker.model, "learner": value._tracker.learner})
            kind = "Forecaster" if isinstance(value, online.Forecaster) else "Stream"
            return {"type": kind, **parts, "progress": self.each(_progress(value))}
        return self.encode(value)

    def each(self, values: dict[str, Any]) -> dict[str, Any]:
        return {name: self.encode(value) for name, value in values.items()}

    def encode(self, value: Any) -> Any:
        if value is None or isinstance(value, str | bool):
            return value
        if isinstance(value, numbers.Real):
            return int(value) if isinstance(value, numbers.Integral) else float(value)
        if eqx.is_array(value):
            return self.array(value)
        if type(value) is tuple:
            return [self.encode(item) for item in value]
        if isinstance(value, Times):
            return {"type": "times", "parts": self.encode(value.parts), "dated": value.dated}
        if type(value) not in _NAMES:
            leaves = [self.array(leaf) for leaf in jax.tree.leaves(value)]
            own = {"name": own_name(value), "leaves": leaves, "settings": settings_of(value)}
            return {"type": "own", **own}
        # What its constructor would refuse, such as a batch from vmap, could not be loaded.
        with warnings.catch_warnings(action="ignore"):
            recheck(value)
        return {"type": _NAMES[type(value)], "arguments": self.each(_arguments(value))}

    def array(self, value: Any) -> Any:
        if not jnp.isdtype(
            value.dtype, ("bool", "integral", jnp.float16, jnp.float32, jnp.float64)
        ):
            raise TypeError(f"save cannot store an array of {value.dtype}; convert it to float32.")
        self.arrays.append(np.asarray(value))
        return {"type": "array", "index": len(self.arrays) - 1}

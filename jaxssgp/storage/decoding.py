"""Values rebuilt from their descriptions, through the constructors and so through their checks."""

import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .. import fields, online, solvers
from ..online.base import Ledger, Online
from ..online.forecaster import Scaling
from ..online.recursive_mle import Memory
from ..series import Times
from ..series.times import split
from ..statespace.steps import Gaussian
from .archive import damaged
from .encoding import CLASSES, own_name
from .settings import with_settings


class _Refusal(ValueError):
    """The file is sound, but the caller must do something before it can be loaded."""


class Decoder:
    def __init__(self, arrays: list[np.ndarray]) -> None:
        self.arrays = arrays

    def top(self, path: Any, description: Any, like: Any) -> Any:
        if any(jax.dtypes.canonicalize_dtype(x.dtype) != x.dtype for x in self.arrays):
            raise ValueError(
                f"{path} holds float64 values, which JAX would now round to float32. "
                'Call jax.config.update("jax_enable_x64", True) first.'
            )
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._top(description, like)
        except _Refusal as refusal:
            raise ValueError(f"{path} {refusal}") from None
        except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
            raise damaged(path, error) from error

    def _top(self, description: Any, like: Any) -> Any:
        kind = description["type"]
        if isinstance(like, Online):
            like = like._tracker.model
        like = getattr(like, "_model", like)
        if kind == "Posterior":
            model = self.decode(description["model"], like)
            data = (self.decode(description[name]) for name in ("t", "y", "yerr"))
            return model._condition(model._read(*data))
        if kind in ("Stream", "Forecaster"):
            return self._stream(description, like)
        return self.decode(description, like)

    def decode(self, description: Any, like: Any = None) -> Any:
        if isinstance(description, list):
            likes = like if isinstance(like, tuple) and len(like) == len(description) else None
            return tuple(
                self.decode(item, likes and likes[i]) for i, item in enumerate(description)
            )
        if not isinstance(description, dict):
            return description
        kind = description["type"]
        if kind == "array":
            return jax.device_put(self.arrays[description["index"]])
        if kind == "times":
            return _times(
                [np.asarray(x) for x in self.decode(description["parts"])], description["dated"]
            )
        if kind == "own":
            return self._own(description, like)
        if CLASSES[kind] is solvers.Parallel and isinstance(like, solvers.Parallel):
            return like
        arguments = description["arguments"].items()
        return CLASSES[kind](
            **{name: self.decode(x, getattr(like, name, None)) for name, x in arguments}
        )

    def _own(self, description: Any, like: Any) -> Any:
        name, leaves = description["name"], self.decode(description["leaves"])
        if like is None:
            raise _Refusal(
                f"holds a {name} of your own, whose code a file cannot carry. Build a value of the "
                "same structure, and call load(path, like=that)."
            )
        expected, structure = jax.tree.flatten(like)
        shapes = [[np.shape(leaf) for leaf in each] for each in (leaves, expected)]
        if own_name(like) != name or shapes[0] != shapes[1]:
            raise _Refusal(
                f"holds a {name} with arrays of shapes {shapes[0]}, but `like` has a "
                f"{own_name(like)} with {shapes[1]} there. Give `like` the saved structure."
            )
        return with_settings(structure.unflatten(leaves), description["settings"])

    def _stream(self, description: Any, like: Any) -> Online:
        model, learner = (
            self.decode(description["model"], like),
            self.decode(description["learner"]),
        )
        progress = {name: self.decode(x) for name, x in description["progress"].items()}
        for name in ("first", "last"):
            progress[name] = progress[name].map(jax.device_put)
        stream: Any = online.Stream(model, learner)
        fresh, cut = stream._tracker, stream._tracker.state.mean.cut

        def record(cls: Any) -> Any:
            return cls(**{name: progress[name] for name in cls._fields})

        if fresh.memory is not None:
            slopes = progress["mean_sensitivity"], progress["covariance_sensitivity"]
            progress["sensitivity"] = jax.vmap(lambda m, P: Gaussian.split(m, P, cut))(*slopes)
        tracker = fresh._replace(
            state=Gaussian.split(progress["mean"], progress["covariance"], cut),
            memory=fresh.memory and record(Memory),
            gate=progress["gate"],
        )
        parts, template = [record(Ledger), tracker], [stream._ledger, fresh]
        if not eqx.tree_equal(*(jax.tree.map(jax.typeof, x) for x in (parts, template))):
            raise ValueError("its state does not fit its model")
        if description["type"] == "Stream":
            return eqx.tree_at(lambda each: [each._ledger, each._tracker], stream, parts)
        return online.Forecaster._resumed(*parts, record(Scaling), progress["pace"])


def _times(parts: list[np.ndarray], dated: bool | None) -> Times:
    """Times saved in float32 parts are joined, if float64 is now on."""
    if parts[0].dtype == fields.default_float():
        return Times(tuple(parts), dated)
    wide = [part.astype(np.float64) for part in parts]
    return split(wide[0], sum(wide[1:], np.zeros_like(wide[0])), dated)

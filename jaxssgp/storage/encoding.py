"""Values described by the calls that build them, so that a file survives changes to a class."""

import dataclasses
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import (
    approximations,
    fields,
    kernels,
    likelihoods,
    means,
    online,
    precision,
    solvers,
    tracers,
)
from ..automatic import stamps
from ..automatic.result import AutoFit, given_to, members_of
from ..automatic.terms import CentredRegression, Events, Shifts, WallClock
from ..kalman.steps import Belief
from ..kernels.base import Product, Scaled, Sum
from ..kernels.forcing import Forcing
from ..kernels.processes import Processes
from ..likelihoods import rowwise
from ..models.base import Model
from ..models.exact import GaussianProcess
from ..models.latent import LatentGaussianProcess
from ..models.posterior import Posterior, data_of, series_in_data, units_in_data
from ..models.results import State
from ..online.base import Online, parts_of
from ..online.forecaster import units_of
from ..online.passive_aggressive import Errors
from ..online.stream import gate_of
from ..rowvalues import ByGroup, ByRow, Column
from ..series import Table, Times, membership
from ..statics import dotted, hide_static, reveal_static
from ..training.fits import Fits, contents_of
from ..warning import silenced
from .settings import constants_of, settings_of

CLASSES: dict[str, Any] = {
    f"{module.__name__.rpartition('.')[2]}.{name}": getattr(module, name)
    for module in (kernels, likelihoods, approximations, solvers, means)
    for name in module.__all__
    if name not in ("Kernel", "SDE", "Derived", "Likelihood")
} | {
    "kernels.Sum": Sum,
    "kernels.Product": Product,
    "kernels.Scaled": Scaled,
    "kernels.Processes": Processes,
    "online.PassiveAggressive": online.PassiveAggressive,
    "online.RecursiveMLE": online.RecursiveMLE,
    "GaussianProcess": GaussianProcess,
    "LatentGaussianProcess": LatentGaussianProcess,
    "State": State,
    "ByGroup": ByGroup,
    "ByRow": ByRow,
    "Shifts": Shifts,
    "Events": Events,
    "WallClock": WallClock,
    "CentredRegression": CentredRegression,
}
_NAMES = {cls: name for name, cls in CLASSES.items()}


def class_name(value: Any) -> str:
    return type(reveal_static(value)).__name__


def whole_model(posterior: Posterior) -> Model:
    """The posterior's model, with the likelihood's constants for each row put back."""
    model, table, _ = data_of(posterior)
    if not isinstance(model, LatentGaussianProcess):
        return model
    likelihood = rowwise.joined(model.likelihood, table.inputs.numbers)
    return fields.altered(model, likelihood=likelihood)


def _arguments(value: Any) -> dict[str, Any]:
    """What to pass to the value's constructor to build it again."""
    if isinstance(value, means.Linear):
        origin = means.origin_of(value)
        return {"intercept": value.intercept, "slope": value.slope, "origin": origin}
    if isinstance(value, solvers.Parallel):
        return {}  # A mesh belongs to the machine.
    if isinstance(value, ByGroup):
        return {"column": value.column, "values": tuple(value.values.items())}
    names = (field.name for field in dataclasses.fields(value))
    return {name: getattr(value, name) for name in names if not name.startswith("_")}


def _dense(belief: Belief) -> dict[str, Any]:
    return {"mean": belief.mean[..., 0], "covariance": belief.covariance}


def _progress(stream: Online) -> dict[str, Any]:
    """All that updates change, apart from the model."""
    clock, adaptive_filter = parts_of(stream)
    progress = clock._asdict() | _dense(adaptive_filter.state)
    progress["gate"] = adaptive_filter.outlier_limit
    memory = adaptive_filter.memory
    if isinstance(memory, Errors):
        progress |= memory._asdict()
    elif memory is not None:
        sensitivities = _dense(memory.sensitivity)
        progress |= {f"{name}_sensitivity": x for name, x in sensitivities.items()}
        progress |= {"information": memory.information, "units": memory.units}
    if isinstance(stream, online.Stream) and (gate := gate_of(stream)) is not None:
        progress |= gate._asdict()
    if isinstance(stream, online.Forecaster):
        for units in units_of(stream):
            progress |= units._asdict()
    return progress


class Encoder:
    """Builds the JSON description of a value, and gathers its arrays."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def encode_root(self, value: Any) -> Any:
        if not isinstance(value, kernels.Kernel | Model | Posterior | Online | AutoFit | Fits):
            raise TypeError(
                "save takes a kernel, a model, a posterior, a stream, a forecaster, or "
                f"the result of autofit or fit_each; got {type(value).__name__}. From a fit, save "
                "result.model."
            )
        if tracers.is_traced(value):
            raise TypeError("save needs concrete values; call it outside jit, vmap and grad.")
        value = precision.current(value)
        if isinstance(value, Posterior):
            return self._posterior(value)
        if isinstance(value, Fits):
            return self._fits(value)
        if isinstance(value, AutoFit):
            return self._autofit(value)
        if isinstance(value, Online):
            _, adaptive_filter = parts_of(value)
            parts = self.each({"model": adaptive_filter.model, "learner": adaptive_filter.learner})
            kind = "Forecaster" if isinstance(value, online.Forecaster) else "Stream"
            return {"type": kind, **parts, "progress": self.each(_progress(value))}
        return self.encode(value)

    def _posterior(self, posterior: Posterior) -> Any:
        _, table, zone = data_of(posterior)
        model = whole_model(posterior)
        inputs = table.inputs
        labels = {name: (known, inputs.codes[name]) for name, known in inputs.vocabularies}
        numbers = dict(inputs.numbers)
        if (series := series_in_data(posterior)) is not None:
            del numbers[membership.COLUMN]
            known = tuple(dict.fromkeys(series.tolist()))
            places = {label: place for place, label in enumerate(known)}
            labels[model.series] = known, np.array([places[x] for x in series], np.int32)  # pyright: ignore
        parts = self.each({"model": model, "t": table.times, "y": table.y, "yerr": table.yerr})
        columns = {"numbers": self.each(numbers), "labels": self.each(labels)}
        return {
            "type": "Posterior",
            **parts,
            **columns,
            "zone": zone,
            "units": units_in_data(posterior),
        }

    def _fits(self, fits: Fits) -> Any:
        catalogue, outcomes, max_steps = contents_of(fits)
        rows: Table = catalogue.table
        labels = {
            name: (known, rows.inputs.codes[name]) for name, known in rows.inputs.vocabularies
        }
        parts = {"model": catalogue.model, "t": rows.times, "y": rows.y, "yerr": rows.yerr}
        parts |= {"edges": catalogue.edges, "series": fits.labels}
        parts |= {"log_likelihood": fits.log_likelihood, "converged": fits.converged}
        return self.each(parts) | {
            "type": "Fits",
            "numbers": self.each(rows.inputs.numbers),
            "labels": self.each(labels),
            "values": self.each(fits._values),
            "reasons": [outcome.reason for outcome in outcomes],
            "column": catalogue.column,
            "zone": catalogue.zone,
            "units": catalogue.units,
            "max_steps": max_steps,
        }

    def _autofit(self, result: AutoFit) -> Any:
        history, _, options = given_to(result)
        times, form = stamps.described(history.t)
        rows = history._asdict() | {"t": times}
        del rows["columns"], rows["placement"]
        leading, *others = (
            {
                "model": self.encode(member.model),
                "transform": dataclasses.astuple(member.transform),
                "weight": float(member.weight),
            }
            for member in members_of(result)
        )
        return {
            "type": "AutoFit",
            **leading,
            "others": others,
            "periods": result.periods,
            "converged": result.converged,
            "options": options._asdict(),
            "form": form,
            "rows": {name: self._on_host(x) for name, x in rows.items()},
            "columns": {name: self._on_host(x) for name, x in history.columns.items()},
        }

    def _on_host(self, column: np.ndarray | None) -> Any:
        """As bytes, which keep any type, such as that of dates."""
        if column is None or column.dtype == object:
            return None if column is None else column.tolist()
        data = self.array(np.frombuffer(column.tobytes(), np.uint8))
        return data | {"type": "bytes", "dtype": column.dtype.str}

    def each(self, values: dict[str, Any]) -> dict[str, Any]:
        return {name: self.encode(value) for name, value in values.items()}

    def encode(self, value: Any) -> Any:
        if value is None or isinstance(value, str | bool):
            return value
        if isinstance(value, numbers.Real):
            return int(value) if isinstance(value, numbers.Integral) else float(value)
        if eqx.is_array(value):
            return self.array(value)
        if type(value) is dict:
            value = tuple(value.items())
        if type(value) in (tuple, Forcing):
            return [self.encode(item) for item in value]
        if isinstance(value, Times):
            return {
                "type": "times",
                "parts": self.encode(value.parts),
                "dated": value.dated,
                "zone": value.zone,
            }
        if isinstance(value, Column):
            return value.name
        if type(value) not in _NAMES:
            # Python floats go with the settings, whether or not the model holds them as leaves.
            value = hide_static(value)
            pairs = jax.tree.leaves_with_path(value)
            return {
                "type": "own",
                "name": class_name(value),
                "leaves": [self.array(leaf) for _, leaf in pairs],
                "paths": [dotted(path) for path, _ in pairs],
                "settings": settings_of(value),
                "constants": constants_of(value),
            }
        # What its constructor would refuse, such as a batch from vmap, could not be loaded.
        with silenced():
            fields.recheck(value)
        return {
            "type": _NAMES[type(value)],
            "arguments": self.each(_arguments(fields.with_floats(value))),
        } | ({"automatic": True} if getattr(value, "_automatic", False) else {})

    def array(self, value: Any) -> Any:
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            data = self.array(jax.random.key_data(value))
            return {"type": "key", "data": data, "impl": str(jax.random.key_impl(value))}
        is_standard_float = value.dtype in (np.float16, np.float32, np.float64)
        if not (is_standard_float or jnp.isdtype(value.dtype, ("bool", "integral"))):
            raise TypeError(f"save cannot store an array of {value.dtype}; convert it to float32.")
        self.arrays.append(np.asarray(value))
        return {"type": "array", "index": len(self.arrays) - 1}

"""Values rebuilt from their descriptions, through the constructors and so through their checks."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from .. import fields, solvers, tracers
from .._linalg.trees import at
from ..automatic import stamps
from ..automatic.averaging import Member
from ..automatic.building import Choice
from ..automatic.grids import grid_of
from ..automatic.history import History, Options
from ..automatic.result import AutoFit, assembled
from ..automatic.transforms import PowerTransform
from ..dynamics.stacks import by_size, interleaved
from ..kalman.steps import Belief
from ..kernels.derived import with_orders_of_six
from ..kernels.reading import dynamics_of
from ..kernels.weighted import rows_differ_in_slope
from ..models.base import Model
from ..models.posterior import Posterior, with_units
from ..online.base import Online, parts_of, with_parts
from ..online.clock import Clock
from ..online.forecaster import Pace, resumed
from ..online.gate import Gate
from ..online.passive_aggressive import Errors
from ..online.scaling import Scaling
from ..online.stream import changed, reopened
from ..rowvalues import ByGroup, ByRow
from ..series import Inputs, Table, Times, placement
from ..series.times import in_current_precision
from ..statics import dotted, hide_static, reveal_static
from ..training.catalogue import Catalogue
from ..training.fits import Fits, Outcome, contents_of
from ..warning import silenced
from .archive import damaged
from .encoding import CLASSES, class_name, whole_model
from .settings import with_settings


class _Refusal(ValueError):
    """The file is sound, but the caller must do something before it can be loaded."""


class Decoder:
    def __init__(self, arrays: list[np.ndarray], version: int) -> None:
        self.arrays = arrays
        self.version = version

    def decode_root(self, path: Any, description: Any, like: Any) -> Any:
        try:
            with silenced():
                return self._root(description, like)
        except _Refusal as refusal:
            raise ValueError(f"{path} {refusal}") from None
        except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
            raise damaged(path, error) from error

    def _root(self, description: Any, like: Any) -> Any:
        kind = description["type"]
        if isinstance(like, Online):
            _, adaptive_filter = parts_of(like)
            like = adaptive_filter.model
        if isinstance(like, Posterior):
            like = whole_model(like)
        if kind == "Posterior":
            return self._posterior(description, like)
        if kind == "Fits":
            return self._fits(
                description, contents_of(like)[0].model if isinstance(like, Fits) else like
            )
        if kind == "AutoFit":
            return self._autofit(description)
        if kind in ("Stream", "Forecaster"):
            return self._stream(description, like)
        return self.decode(description, like)

    def decode(self, description: Any, like: Any = None) -> Any:
        if isinstance(description, list):
            like = tuple(like.items()) if isinstance(like, dict) else like
            matches = isinstance(like, tuple) and len(like) == len(description)
            likes = like if matches else [None] * len(description)
            return tuple(map(self.decode, description, likes))
        if not isinstance(description, dict):
            return description
        kind = description["type"]
        if kind == "array":
            return jax.device_put(self.arrays[description["index"]])
        if kind == "key":
            return jax.random.wrap_key_data(
                self.decode(description["data"]), impl=description["impl"]
            )
        if kind == "times":
            parts = tuple(map(np.asarray, self.decode(description["parts"])))
            return in_current_precision(Times.from_parts(parts, description["dated"])).with_zone(
                description.get("zone")
            )
        if kind == "own":
            plain = isinstance(like, ByRow) and not like.columns
            return self._user_defined(description, reveal_static(like.function) if plain else like)
        cls = CLASSES[kind]
        like = fields.with_floats(like)
        if cls is solvers.Parallel and isinstance(like, solvers.Parallel):
            return like
        pairs = description["arguments"].items()
        arguments = {name: self.decode(x, getattr(like, name, None)) for name, x in pairs}
        if cls is ByGroup:
            return ByGroup(arguments["column"], dict(arguments["values"]))
        if cls is ByRow:
            return ByRow(arguments["function"], *arguments["columns"])
        if issubclass(cls, Model) and callable(mean := arguments["mean"]):
            # Before format 4 every row got such a mean, which must now be said.
            arguments["mean"] = ByRow(mean) if rows_differ_in_slope(arguments["kernel"]) else mean
        value = cls(**arguments)
        return fields.altered(value, _automatic=True) if description.get("automatic") else value

    def _user_defined(self, description: Any, like: Any) -> Any:
        name = description["name"]
        leaves = self.decode(description["leaves"])
        if like is None:
            raise _Refusal(
                f"holds a {name} of your own, whose code a file cannot carry. Build a value of the "
                "same structure, and call load(path, like=that)."
            )
        pairs, structure = jax.tree.flatten_with_path(hide_static(like))
        expected = {dotted(path): np.shape(leaf) for path, leaf in pairs}
        # Version 1 has no names for the arrays, so there they go by their order.
        paths = description.get("paths", [*expected, *range(len(leaves))][: len(leaves)])
        saved = dict(zip(paths, leaves, strict=True))
        shapes = {path: np.shape(leaf) for path, leaf in saved.items()}
        if class_name(like) != name or shapes != expected:
            raise _Refusal(
                f"holds a {name} with arrays of shapes {shapes}, but `like` has a "
                f"{class_name(like)} with {expected} there. Give `like` the saved structure."
            )
        value = structure.unflatten([saved[path] for path in expected])
        settings = description["settings"]
        try:
            value = reveal_static(with_settings(value, settings, description.get("constants", {})))
        except LookupError as error:
            raise _Refusal(
                f"holds a {name} with {error}. Give `like` the saved structure."
            ) from None
        return with_orders_of_six(value) if self.version < 4 else value

    def _posterior(self, description: Any, like: Any) -> Posterior:
        model = self.decode(description["model"], like)
        t, y, yerr = (self.decode(description[name]) for name in ("t", "y", "yerr"))
        inputs = {name: self.decode(x) for name, x in description.get("numbers", {}).items()}
        for name, column in description.get("labels", {}).items():
            labels, codes = self.decode(column)
            inputs.setdefault(name, np.array([*labels, None], object)[np.asarray(codes)])
        rows = t.with_zone(description.get("zone")), y, *([] if yerr is None else [yerr])
        return with_units(model.condition(*rows, inputs=inputs), description.get("units", {}))

    def _fits(self, description: Any, like: Any) -> Fits:
        def arrays(name: str) -> Any:
            part = description[name]
            return jax.device_get({x: self.decode(part[x]) for x in part})

        model = self.decode(description["model"], like)
        names = "t", "y", "yerr", "edges", "series", "log_likelihood", "converged"
        t, y, yerr, edges, series, *summary = jax.device_get(
            [self.decode(description[x]) for x in names]
        )
        labels, values = arrays("labels"), arrays("values")
        vocabularies = tuple((name, known) for name, (known, _) in labels.items())
        codes = {name: own for name, (_, own) in labels.items()}
        table = Table(t, y, yerr, Inputs(arrays("numbers"), codes, vocabularies), ordered=True)
        zone, units = description["zone"], description["units"]
        catalogue = Catalogue(model, description["column"], table, series, edges, zone, units, None)
        rows = enumerate(zip(*summary, description["reasons"], strict=True))
        outcomes = [Outcome(at(values, index), *row) for index, row in rows]
        return Fits.of(catalogue, outcomes, description["max_steps"])

    def _autofit(self, description: Any) -> AutoFit:
        rows = {name: self._on_host(x) for name, x in description["rows"].items()}
        rows["t"] = stamps.restored(rows["t"], description["form"])
        columns = {name: self._on_host(x) for name, x in description["columns"].items()}
        history = History(**rows, columns=columns)
        options = Options(**description["options"])
        options = options._replace(periods=self.decode(options.periods))
        members = [
            Member(
                np.asarray(x.get("weight", 1.0)),
                PowerTransform(*x["transform"]),
                self.decode(x["model"]),
            )
            for x in [description, *description.get("others", ())]
        ]
        choice = Choice(tuple(description["periods"]), members, description["converged"])
        return assembled(choice, history, grid_of(history.t), options)

    def _on_host(self, description: Any) -> Any:
        if not isinstance(description, dict):
            return None if description is None else np.array(description, object)
        return np.frombuffer(self.arrays[description["index"]].tobytes(), description["dtype"])

    def _stream(self, description: Any, like: Any) -> Online:
        model = self.decode(description["model"], like)
        learner = self.decode(description["learner"])
        with tracers.quiet_about_nans():
            progress = {name: self.decode(x) for name, x in description["progress"].items()}
            for name in ("first", "last"):
                progress[name] = progress[name].map(jax.device_put)
        if self.version < 3:
            # The score has since gained two counts, of the rows and of those outside the interval.
            progress["score"] = jax.device_put(np.pad(progress["score"], (0, 2)))
        stream = reopened(model, learner)
        template = parts_of(stream)
        _, fresh = template
        order = np.arange(len(fresh.state.mean))
        if self.version < 4:
            order = _order_before_version_4(model)

        def belief(suffix: str = "") -> Belief:
            mean, covariance = (np.asarray(progress[x + suffix]) for x in ("mean", "covariance"))
            if mean.shape[-1] != len(order):
                raise ValueError("its state does not fit its model")
            moved = mean[..., order, None], covariance[..., order[:, None], order[None]]
            return placement.to_device(Belief(*moved))  # pyright: ignore[reportArgumentType]

        def record(cls: Any) -> Any:
            return cls(**{name: progress[name] for name in cls._fields})

        if isinstance(fresh.memory, Errors):
            # Before format 4 the errors were not kept.
            progress = fresh.memory._asdict() | progress
        elif fresh.memory is not None:
            progress["sensitivity"] = belief("_sensitivity")
        adaptive_filter = fresh._replace(
            state=belief(),
            memory=fresh.memory and record(type(fresh.memory)),
            outlier_limit=progress["gate"],
        )
        clock = record(Clock)
        types = jax.tree.map(jax.typeof, (clock, adaptive_filter))
        if not eqx.tree_equal(types, jax.tree.map(jax.typeof, template)):
            raise ValueError("its state does not fit its model")
        if description["type"] == "Stream":
            stream = changed(stream, gate=record(Gate) if "limit" in progress else None)
            return with_parts(stream, clock, adaptive_filter)
        if self.version == 1:
            progress |= _added_in_version_2(progress, model)
        return resumed(clock, adaptive_filter, record(Scaling), record(Pace))


def _order_before_version_4(model: Any) -> np.ndarray:
    """Where each entry of the state stood, when subsystems of one size were interleaved."""
    found = []

    def places(kernel: Any) -> None:
        found.append(interleaved(by_size(dynamics_of(kernel, fields.default_float()).stacks)))

    jax.eval_shape(places, model.kernel)
    return np.argsort(found[0])


def _added_in_version_2(progress: dict[str, Any], model: Any) -> dict[str, jax.Array]:
    """A forecaster of version 1 has one season, of twice as many points as it has components."""
    pace = np.asarray(progress["pace"])
    seen = not np.isnan(progress["previous"])
    rate = pace * 2 * len(model.kernel._terms()[0].period)  # pyright: ignore
    counts = dict.fromkeys(("repeats", "calm", "calm_total", "suspect"), 0)
    added = counts | {"rows": np.asarray(progress["increments"]) + seen, "rate": rate}
    return {name: jax.device_put(np.array(x, pace.dtype)) for name, x in added.items()}

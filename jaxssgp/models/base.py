"""What the exact and the latent model share."""

import abc
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .. import fields, means, precision, rowvalues, tracers
from ..compiling import Use
from ..dynamics.process import Process
from ..kalman.smoothing import Marginals
from ..kalman.steps import Scalar, Square, Vector
from ..kernels import Kernel
from ..kernels.harmonics import with_enough_harmonics
from ..kernels.processes import Processes
from ..kernels.reading import forcing_times, hides_forcing
from ..kernels.weighted import rows_differ_in_slope
from ..printing import as_html, as_table
from ..rowvalues import Column, Row, RowValue
from ..series import ColumnSpec, Inputs, Table, Times, check_time_unit, read_moment, read_times
from ..series.inputs import in_time_unit
from ..solvers.choices import Choice, Parallel, Sequential, mesh_of
from ..solvers.dispatch import Plan
from ..statics import dotted, float_paths
from . import parameters
from .results import Prediction
from .timeline import Timeline


class ModelAtRows(NamedTuple):
    """A model evaluated at the rows of a table, in the order that the filter meets its rows."""

    table: Table
    timeline: Timeline
    """The times at which the rows see the process."""
    process: Process
    mean: Float[Array, " #n"]
    known: Bool[Array, " n"]
    """Which rows have a time, and all else that a prediction there needs."""
    valid: Bool[Array, ""]
    to_textbook: Float[Array, "d e"] | None = None
    """What takes the filter's state to the textbook's, if `process` has been left out."""


class Smoothed(NamedTuple):
    log_likelihood: Scalar
    marginals: Marginals
    converged: Bool[Array, ""]


class Remembered:
    """A number that is still known after `jit` has hidden its array.

    Only a change to or from 0 causes a retrace. So it is only a guess at the value that a
    program is run with.
    """

    def __init__(self, value: float | None) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Remembered) and (self.value == 0) == (other.value == 0)

    def __hash__(self) -> int:
        return 0


class Model(fields.HashedByValue):
    """A kernel and a mean, with some way to observe their process."""

    kernel: eqx.AbstractVar[Kernel]
    mean: eqx.AbstractVar[Any]
    solver: eqx.AbstractVar[Choice]
    start: eqx.AbstractVar[Times | None]
    time_unit: eqx.AbstractVar[str]
    lag: eqx.AbstractVar[Array | RowValue | None]
    duration: eqx.AbstractVar[Array | Column | None]
    series: eqx.AbstractVar[str | None]
    _constants: eqx.AbstractVar[frozenset[str]]
    _duration: eqx.AbstractVar[Remembered]
    _reliable: eqx.AbstractVar[Bool[Array, ""] | None]
    """Set on a call's own copy, where `reliability` cannot tell until the program runs."""

    def parameters(self) -> dict[str, Float[Array, "..."]]:
        """Every parameter that can be fitted, by name, in its own shape, on its natural scale.

        Returns:
            A dict from names such as "matern32.lengthscale" to arrays.
        """
        return {name: entry.value for name, entry in parameters.table_of(self).items()}

    def with_parameters(self, mapping: Mapping[str, Any]) -> Self:
        """Change some parameters.

        Args:
            mapping: new values by name, each in the shape of the old one.

        Returns:
            A new model. This one stays as it is.
        """
        return with_enough_states(parameters.with_values(self, mapping))

    def __repr__(self) -> str:
        return f"{type(self).__name__}\n{as_table(shown(self))}"

    def _repr_html_(self) -> str:
        return as_html(type(self).__name__, shown(self))

    @property
    def _is_forced(self) -> bool:
        return self.kernel._is_forced()

    @abc.abstractmethod
    def _observation_model(self) -> "ObservationModel[Any]": ...

    def _set_options(
        self,
        kernel: Kernel,
        mean: object,
        solver: Choice,
        start: object,
        time_unit: str,
        lag: object,
        duration: object,
        series: str | None,
    ) -> None:
        """Check and convert the arguments that both models take."""
        if not isinstance(kernel, Kernel):
            raise TypeError(
                f"kernel must be a Kernel, such as kernels.Matern32(1.0); got {kernel!r}."
            )
        if solver is not None and not isinstance(solver, Sequential | Parallel):
            raise TypeError(
                f"solver must be solvers.Sequential(), solvers.Parallel() or None, got {solver!r}."
            )
        check_time_unit(time_unit)
        if mesh_of(solver) is not None and (lag is not None or duration is not None):
            raise ValueError(
                "A mesh takes no lag or duration, since they reorder the rows across its devices. "
                "Use solvers.Parallel() with no mesh."
            )
        if series is not None:
            rowvalues.check_column_name(series, "series")
        self.series = series
        self.kernel = kernel
        self.solver = solver
        self.time_unit = time_unit
        if start is not None:
            start = read_moment(start, time_unit, "start")
            start = jax.tree.map(fields.as_parameter, start)
        self._reliable = None
        self.start = start  # pyright: ignore[reportAttributeAccessIssue]
        self.mean = _read_means(kernel, mean, time_unit)
        for times in forcing_times(kernel):
            if hides_forcing(kernel):
                raise ValueError("A LinearSDE with forcing must be a term of the kernel's sum.")
            read_times(times, time_unit, "forcing")
            if lag is not None or duration is not None:
                raise ValueError("A model with forcing takes no lag or duration. Shift its times.")
        self._constants = float_paths(self.mean, "mean")
        if callable(self.mean) and rows_differ_in_slope(kernel):
            raise ValueError(
                "Some rows observe a slope, so a mean that is a function of time is ambiguous: a "
                "mean is added to y, and is never differentiated. Say what each row gets, with "
                "ssgp.ByRow(function, *columns)."
            )
        self.lag, self.duration = (_read_length(x, time_unit) for x in (lag, duration))
        if self.lag is not None:
            fields.check_field("lag", fields.Rule("real", ndim=0), self.lag)
        if isinstance(self.duration, RowValue) and not isinstance(self.duration, Column):
            raise TypeError("duration must be one number or a column's name; it is never fitted.")
        plain = self.duration is not None and not isinstance(self.duration, Column)
        if plain:
            fields.check_value("duration", fields.Rule("positive", ndim=0), self.duration)
        known = plain and not tracers.is_traced(self.duration)
        self._duration = Remembered(np.asarray(self.duration).item() if known else None)


def _read_means(kernel: Kernel, mean: Any, time_unit: str) -> Any:
    """One mean; or for several processes, a dict of those that have one."""
    if not isinstance(kernel, Processes):
        return means.read_mean(mean, time_unit)
    mean = {} if mean is None else dict(mean) if isinstance(mean, tuple) else mean
    if not isinstance(mean, Mapping) or not set(mean) <= set(kernel.names):
        raise ValueError(f"mean must be a dict with keys among {list(kernel.names)}, got {mean!r}.")
    return {name: means.read_mean(own, time_unit) for name, own in sorted(mean.items())}


def means_of(model: Model) -> list[Any]:
    return list(model.mean.values()) if isinstance(model.mean, dict) else [model.mean]


def _read_length(value: object, time_unit: str) -> Any:
    if value is None or isinstance(value, str | RowValue):
        return rowvalues.as_row_value(value)
    return fields.as_parameter(in_time_unit(value, "A length of time", time_unit))


Own = TypeVar("Own", bound=Model)


def with_enough_states(model: Own) -> Own:
    """The model itself, unless the lengthscale of a `Periodic` now needs more harmonics."""
    kernel = with_enough_harmonics(model.kernel)
    return model if kernel is model.kernel else with_kernel(model, kernel)


def with_kernel(model: Own, kernel: Kernel) -> Own:
    """The model with its kernel at another size."""
    if model._observation_model().has_own_start:
        raise ValueError(
            f"The Periodic kernel's lengthscale now needs {kernel.state_dim} states, but "
            f"initial_state has {model.kernel.state_dim}. Give the kernel its harmonics."
        )
    return fields.altered(model, kernel=kernel)


def ready(model: Own) -> Own:
    """A user's model as a call takes it: of arrays, in JAX's present types, and large enough."""
    return with_enough_states(precision.current(fields.with_arrays(model)))


class ObservationModel(abc.ABC, Generic[Own]):
    """How a model's y depends on its process: all that differs between the two models."""

    def __init__(self, model: Own) -> None:
        self.model = model

    def passes(self) -> int:
        """About how many passes of the smoother its approximation takes, if it has one."""
        return 0

    @abc.abstractmethod
    def column_specs(self) -> list[ColumnSpec]:
        """The columns that it reads."""

    @abc.abstractmethod
    def take(self, table: Table) -> tuple[Own, Table]:
        """Check the user's rows, and move the model's own constants for each row into them."""

    @abc.abstractmethod
    def log_likelihood(self, evaluated: ModelAtRows, plan: Plan) -> Scalar:
        """Inside a program."""

    @abc.abstractmethod
    def on_host(self, table: Table, plan: Plan, *, slopes: bool) -> tuple[Scalar, PyTree]:
        """The log likelihood; and with `slopes`, what `linearised` needs to give its gradient."""

    @abc.abstractmethod
    def linearised(self, evaluated: ModelAtRows, slopes: PyTree) -> Scalar:
        """A function of the model with the log likelihood's gradient, which runs no filter."""

    @abc.abstractmethod
    def smooth(self, table: Table, plan: Plan) -> tuple[ModelAtRows, Smoothed]: ...

    @abc.abstractmethod
    def draw(self, key: PRNGKeyArray, process: Float[Array, " n"], table: Table) -> Array:
        """y, given the process."""

    def noise_at(self, rows: Row, wanted: Bool[Array, " n"], dtype: np.dtype) -> Array | float:
        """The variance that y has beyond the process's, if that is all that differs."""
        return 0.0

    @abc.abstractmethod
    def noise_of(self, table: Table, wanted: Bool[Array, " n"]) -> Float[Array, " #n"]:
        """Roughly the variance with which each row's y measures the process; 0 if not known."""

    def predictive(self, process: Prediction, rows: Callable[[], Table]) -> PyTree:
        """The distribution of y at some rows, from a prediction that has `noise_at` added."""
        return process

    def for_the_filter(self, table: Table, *, observed: bool) -> Table:
        """The rows that the filter meets, if they are not the user's own."""
        return table

    def check_labels(self, labels: Mapping[str, Any]) -> None:
        """Refuse rows whose labels disagree with those of the model's constants for each row."""

    def check_drawable(self, table: Table) -> None:
        """Raise an error if y has no distribution at one of these concrete rows."""

    def with_likelihood(self, likelihood: object) -> "ObservationModel[Own]":
        raise TypeError("Only a LatentGaussianProcess takes a likelihood; leave it out.")

    def with_own_columns(self, asked: Table, data: Callable[[], Table]) -> Table:
        """The asked rows, with any of the model's constants that belong to the data's rows."""
        return asked

    def uses(self, inputs: list[Inputs]) -> Iterator[Use]:
        """The user's code in it, for `compiled`."""
        return iter(())

    def explain_failure(self, table: Table) -> None:
        """After a result that is not finite: raise an error if a row is plainly the cause."""

    def noise_variances(self) -> dict[str, Any]:
        """By parameter name, the row values that are variances in the units of y."""
        return {}

    @property
    def is_linked(self) -> bool:
        """Whether y is on another scale than the process."""
        return False

    def initial(self, dtype: np.dtype) -> tuple[Vector, Square] | None:
        """The first state's mean and covariance, unless they are the kernel's own."""
        return None

    @property
    def has_own_start(self) -> bool:
        return False

    @property
    def may_widen(self) -> bool:
        """Whether an observation can act like one with a negative noise variance."""
        return False


def shown(model: Model) -> dict[str, Any]:
    # A tree of gradients or of labels has this class too, but need not hold arrays.
    return model.parameters() or {"kernel": model.kernel}


def part_of(model: Model, name: str) -> Any:
    """The mean or the likelihood, in which Python floats stay constants even under `grad`."""
    if not model._constants:
        return getattr(model, name)
    return jax.tree.map_with_path(
        lambda path, x: lax.stop_gradient(x) if f"{name}.{dotted(path)}" in model._constants else x,
        getattr(model, name),
    )


def read_shape(shape: int | tuple[int, ...]) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    for size in sizes:
        fields.check_count("Each entry of shape", size, 0)
    return tuple(map(int, sizes))

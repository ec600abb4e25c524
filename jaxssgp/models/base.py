"""What the exact and the latent model share."""

import abc
import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .. import fields, means
from ..kernels import Kernel
from ..kernels.evaluation import check_not_before
from ..series import Series, Times, check_time_unit, read_moment, read_queries, read_series
from ..series.times import check_same_kind
from ..solvers import passes
from ..solvers.automatic import Automatic
from ..solvers.base import Solver
from ..solvers.system import Rows, System
from ..statespace.dynamics import Dynamics
from ..statespace.steps import Gaussian
from . import parameters
from .draws import prior_draws
from .results import Prediction
from .timeline import Timeline


class Frame(NamedTuple):
    """A series laid out for a model."""

    series: Series
    timeline: Timeline
    dt: Float[Array, " n"]
    mean: Float[Array, " #n"]
    valid: Bool[Array, ""]


class Model(fields.Module):
    """A kernel and a mean, with some way to observe their process."""

    kernel: eqx.AbstractVar[Kernel]
    mean: eqx.AbstractVar[Any]
    solver: eqx.AbstractVar[Solver | None]
    start: eqx.AbstractVar[Times | None]
    time_unit: eqx.AbstractVar[str]

    def parameters(self) -> dict[str, Float[Array, "..."]]:
        """Every parameter that can be fitted, by name and on its natural scale."""
        return {name: entry.value for name, entry in parameters.table_of(self).items()}

    def with_parameters(self, mapping: Mapping[str, Any]) -> Self:
        """A copy with the named parameters replaced by values of the same shapes."""
        return parameters.with_values(self, mapping)

    def sample(
        self, key: PRNGKeyArray, t: Any, shape: int | tuple[int, ...] = (), *, noise: bool = False
    ) -> Float[Array, "*shape n"]:
        """Draws from the prior at the times `t`, of shape `shape + (len(t),)`.

        They are of the process, or with `noise=True` of the observations.
        """
        times = read_queries(t, self.time_unit)
        series = self._read(times, np.full(len(times), np.nan))
        return _sample(self, key, series, read_shape(shape), bool(noise))

    def __repr__(self) -> str:
        return f"{type(self).__name__}\n{parameters.as_table(self._shown())}"

    def _shown(self) -> dict[str, Any]:
        # A tree of gradients or of labels has this class too, but need not hold arrays.
        return self.parameters() or {"kernel": self.kernel}

    @abc.abstractmethod
    def _log_likelihood(self, series: Series) -> Float[Array, ""]:
        """Not under a `jit` of its own, which would trace the value before any gradient."""

    @abc.abstractmethod
    def _condition(self, series: Series) -> Any: ...

    @abc.abstractmethod
    def _observed(self, process: Prediction, likelihood: Any) -> Prediction:
        """The distribution of y, from that of the process."""

    @abc.abstractmethod
    def _left_out(self, process: Prediction, series: Series) -> Prediction:
        """The same at the rows of a series, in the user's order."""

    @abc.abstractmethod
    def _noisy(self, key: PRNGKeyArray, process: Float[Array, " n"]) -> Float[Array, " n"]:
        """A draw of y, given the process."""

    def _check_describes(self, series: Series, queries: Times) -> None:
        """Refuse times at which the model does not say how y is observed."""

    def _initial(self, dynamics: Dynamics) -> Gaussian | None:
        """The belief at the start, unless it is the kernel's own."""
        return None

    @property
    def _has_start(self) -> bool:
        return not self.kernel.stationary

    @property
    def _may_widen(self) -> bool:
        """Whether an observation can act like one with a negative noise variance."""
        return False

    @property
    def _solver(self) -> Solver:
        return Automatic() if self.solver is None else self.solver

    def _read(self, t: Any, y: Any, yerr: Any = None) -> Series:
        series = read_series(t, y, yerr, self.time_unit, sort=self._solver._may_sort)
        if self._has_start and self.start is not None:
            if self.start.dated:
                check_same_kind(True, series.times, "the model's start")
            if series.ordered:
                check_not_before(series.times[:1], self.start, self.time_unit)
        return series

    def _frame(self, series: Series, *, observed_only: bool = False) -> Frame:
        """With `observed_only`, the mean at a missing row is not wanted."""
        if not fields.is_traced(series.times) or series.ordered:
            # Data that a compiled function closes over would be folded into it, slowly.
            series = lax.optimization_barrier(series)
        series, valid = series.arranged(may_sort=self._solver._may_sort)
        start = series.times[0] if self.start is None else self.start
        timeline = Timeline(series.times, start if self._has_start else None)
        dtype = series.y.dtype
        wanted = ~jnp.isnan(series.y) if observed_only else None
        mean = means.evaluate(self.mean, timeline.filled(series.times), dtype, wanted=wanted)
        # A NaN mean would otherwise pass for a missing row.
        finite = jnp.isfinite(mean) | jnp.isnan(series.y) if mean.ndim else jnp.isfinite(mean)
        valid &= finite.all() & timeline.begins_in_time() & fields.all_allowed(self)
        return Frame(series, timeline, timeline.steps(dtype), mean, valid)

    def _dynamics(self, dtype: Any) -> Dynamics:
        return fields.cast(fields.cast(self.kernel, dtype)._dynamics(), dtype)

    def _system(self, noise: Any, rows: Rows) -> System:
        dtype = rows.dt.dtype
        dynamics = self._dynamics(dtype)
        return System.of(dynamics, self._initial(dynamics), jnp.asarray(noise, dtype), rows)


def read_options(
    kernel: Any, mean: Any, solver: Any, start: Any, time_unit: str
) -> tuple[Any, Any]:
    """Check the arguments that both models take, and convert the mean and the start."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a Kernel, such as kernels.Matern32(1.0); got {kernel!r}.")
    if solver is not None and not isinstance(solver, Solver):
        raise TypeError(
            f"solver must be solvers.Sequential(), solvers.Parallel() or None, got {solver!r}."
        )
    check_time_unit(time_unit)
    if start is not None:
        start = read_moment(start, time_unit, "start").map(fields.as_parameter)
    return means.read_mean(mean, time_unit), start


def read_shape(shape: Any) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    for size in sizes:
        fields.check_count("Each entry of shape", size, 0)
    return tuple(map(int, sizes))


@functools.partial(jax.jit, static_argnames=("shape", "noise"))
def _sample(
    model: Model, key: PRNGKeyArray, series: Series, shape: tuple[int, ...], noise: bool
) -> Array:
    frame = model._frame(series)
    rows, solver = Rows(frame.dt, frame.series.y), model._solver
    system = model._system(1.0, rows)
    mean = frame.mean
    if model._initial(system.dynamics) is not None:
        mean = mean + solver._forward(passes.forecast, system, rows)[1]

    def finished(centred: Array, key: PRNGKeyArray) -> Array:
        process = frame.series.restore(jnp.where(frame.timeline.timed, mean + centred, jnp.nan))
        return model._noisy(key, process) if noise else process

    count, (path_key, noise_key) = math.prod(shape), jax.random.split(key)
    centred = solver._resolved(functools.partial(prior_draws, count=count), path_key, system, rows)
    draws = jax.vmap(finished)(centred, jax.random.split(noise_key, count))
    return fields.poisoned(draws.reshape(shape + draws.shape[1:]), frame.valid)

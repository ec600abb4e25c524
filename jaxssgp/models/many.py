"""What a model with `series` needs beyond one series: its checks, and its shared curve."""

import functools
import operator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import fields, limits, tracers
from .._linalg.products import full_precision
from .._linalg.trees import at, choose, namespace
from .._xla.hints import first_true
from ..kernels import reading as kernels
from ..kernels.evaluation import prior_covariance
from ..kernels.hooks import KernelHooks, subkernels_of
from ..kernels.shared import changed_shared, changes_in_time
from ..rowvalues import Row
from ..series import Table, Times, first_row
from .base import Model

Own = TypeVar("Own", bound=Model)
VISITS_WHEN_TRACED = 32


def shared_terms(model: Model, only: int | None = None) -> list[Any]:
    """Those whose curve changes in time, and so is held at the data's visits."""
    terms = model.kernel._terms() if model.series is not None else ()
    terms = terms if only is None else terms[only : only + 1]
    return [x for x in terms if x._is_shared and changes_in_time(x.kernel)]  # pyright: ignore


def has_own_starts(model: Model) -> bool:
    """Whether each series begins at its own first row, and cannot be asked about before it."""
    own = (term for term in model.kernel._terms() if not term._is_shared)
    return model.series is not None and model.start is None and not all(x.stationary for x in own)


def check_model(model: Model) -> None:
    """Refuse what a model with `series` cannot have."""
    options = {"lag": model.lag, "duration": model.duration}
    options |= {"mesh": getattr(model.solver, "mesh", None)}
    options |= {"initial_state": getattr(model, "initial_state", None)}
    if given := [name for name, value in options.items() if value is not None]:
        raise ValueError(f"A model with series takes no {given[0]}. Use fit_each, or jax.vmap.")
    for term in model.kernel._terms():
        if any(part._is_shared for part in list(subkernels_of(term))[1:]):
            raise ValueError(
                "Shared must be a term of the kernel's sum, in a model of one process. Put any "
                "factor or weight inside it."
            )
        parts: Any = term.kernel._terms() if term._is_shared else [term]  # pyright: ignore
        for part in parts if term._is_shared else ():
            if kernels.reads_slopes(part):
                raise ValueError("A Shared curve takes no slope. Model the slopes' rows apart.")
        if any(kernels.has_flat_prior(x) and (changes_in_time(x) or x is term) for x in parts):
            raise ValueError(
                "With series, a variance may be infinite only in a Shared term that never changes, "
                "such as Shared(Constant(inf)). Give the others a large finite one."
            )


def with_visits(model: Own, table: Table) -> Own:
    """The model with its shared curves held at the distinct times of these rows."""
    if not shared_terms(model):
        return model
    if table.times.on_device:
        visits = _traced_visits(table.times, min(len(table), VISITS_WHEN_TRACED))
    else:
        visits = table.times[np.isfinite(table.times.value)]
        visits = visits[visits.ordering()]
        visits = visits[np.append(True, visits[1:] - visits[:-1] > 0)[: len(visits)]]
        fix = (
            "Round the times to a schedule of visits, or model the curve as the mean, or as a "
            "Shared(Regression) on some basis functions."
        )
        name = "For a Shared curve, the number of distinct times"
        limits.check_at_most(name, len(visits), limits.MOST_VISITS, fix)
        # A few standard sizes, so that one more visit seldom needs another program.
        spare = max(-len(visits) % 4, 4 * (not len(visits)))
        visits = visits.map(lambda part: np.pad(part, (0, spare), constant_values=np.nan))
    start = visits[0] if model.start is None else model.start.without_zone()
    return fields.altered(model, kernel=changed_shared(model.kernel, _visits=(visits, start)))


def _traced_visits(times: Times, count: int) -> Times:
    """The distinct times; all NaN if there are more than `count`."""
    times = jax.lax.stop_gradient(times.map(jnp.asarray))
    times = times[times.ordering()]
    new = jnp.append(True, times[1:] - times[:-1] > 0) & jnp.isfinite(times.value)
    (rows,) = jnp.nonzero(new, size=count)
    used = (jnp.arange(count) < new.sum()) & (new.sum() <= count)
    return times[rows].map(lambda part: jnp.where(used, part, jnp.nan))


def between_visits(model: Own) -> Own:
    """The model, for rows that may lie between the data's times."""
    if not shared_terms(model):
        return model
    return fields.altered(model, kernel=changed_shared(model.kernel, _between=True))


def first_times(data: Table, series: Int[Array, " m"]) -> Times:
    """When each of some series has its first row among these ordered ones; NaN if it has none."""
    xp = namespace(data.times, data.series, series)
    times = data.times.map(xp.asarray)
    codes = xp.where(xp.isfinite(times.value), data.series, np.iinfo(np.int32).max)
    rows = xp.minimum(xp.searchsorted(codes, series), len(codes) - 1)
    return times[rows].map(lambda part: xp.where(codes[rows] == series, part, np.nan))


def check_not_before_own_start(model: Model, data: Table, asked: Table) -> None:
    if not has_own_starts(model) or not asked.on_host or tracers.is_traced(data):
        return
    first = first_times(jax.device_get(data), asked.series)
    if (early := asked.times.precedes(first)).any():
        row = first_row(early)
        time, start = (
            x[row].shown(asked.times.dated, model.time_unit) for x in (asked.times, first)
        )
        raise ValueError(
            f"The time {time} in row {row} is before its series' first row, {start}. A model that "
            "is not stationary has no past: set `start` to an earlier time."
        )


def _both_forms(term: Any) -> tuple[KernelHooks, KernelHooks]:
    """A shared curve's own kernel, and what the visits say of it."""
    return term.kernel, fields.altered(term, _between=True)._in_use()


def _filled(rows: Row, known: Bool[Array, " m"]) -> Row:
    return choose(known, rows, at(rows, first_true(known)))


@full_precision()
def unexplained_variance(
    term: Any, rows: Row, known: Bool[Array, " m"], derivative: int, dtype: np.dtype
) -> Float[Array, " m"]:
    """What the visits leave open of a shared curve at each row. The data say nothing of it."""

    def variance(kernel: KernelHooks, row: Row) -> Array:
        dynamics = kernels.dynamics_of(kernel, dtype)
        h = kernels.textbook_row(kernel, row, dtype, derivative) @ dynamics.basis()[0]
        P = dynamics.initial()
        if not kernel.stationary:
            A, Q = dynamics.step(jnp.maximum(row.time - term._visits[1], 0).astype(dtype))
            P = A @ P @ A.T + Q
        return h @ P @ h

    rows = _filled(rows, known)
    whole, explained = (jax.vmap(functools.partial(variance, x))(rows) for x in _both_forms(term))
    return jnp.where(known, jnp.maximum(whole - explained, 0), 0)


def unexplained_covariance(
    model: Model,
    rows: Row,
    known: Bool[Array, " m"],
    dtype: np.dtype,
    only: int | None,
    derivative: int,
) -> Float[Array, "m m"]:
    """The same between the rows, for all the shared curves or for `only` one term."""
    rows = _filled(rows, known)

    def covariance(kernel: KernelHooks, start: Times) -> Array:
        dynamics = kernels.dynamics_of(kernel, dtype)
        prior = kernel, dynamics, dynamics.initial(), None if kernel.stationary else start
        return prior_covariance(*prior, (rows, rows.time), (rows, rows.time), derivative=derivative)

    terms = shared_terms(model, only)
    each = ([covariance(x, term._visits[1]) for x in _both_forms(term)] for term in terms)
    total = functools.reduce(operator.add, (whole - explained for whole, explained in each))
    return jnp.where(known[:, None] & known[None], total, 0)

"""What a model's form says, whatever its values; and the user's code in it."""

import functools
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .. import fields, means, precision, rowvalues, tracers
from ..compiling import Use, version_of
from ..kernels import reading as kernels
from ..kernels.hooks import column_specs_of, transition_work_of
from ..planning import Structure
from ..rowvalues import ByRow
from ..series import ColumnSpec, Table
from ..solvers.choices import Parallel, mesh_of
from .base import Model, means_of


def structure_of(model: Model) -> Structure:
    """Remembered, since a user's kernel can take longer to describe itself than to run."""
    leaves, tree = jax.tree.flatten(model)
    kinds = tuple((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
    if not kernels.holds_users_kernel(model.kernel):
        return _remembered(tree, kinds, fields.default_float(), ())
    versions = tuple(map(version_of, kernels.uses_of(model.kernel, [])))
    describe = _remembered.__wrapped__ if None in versions else _remembered
    return describe(tree, kinds, fields.default_float(), versions)


@functools.lru_cache(maxsize=256)
def _remembered(
    tree: PyTree, kinds: tuple[tuple[Any, Any], ...], dtype: np.dtype, versions: Hashable
) -> Structure:
    """The last two arguments only key the cache."""
    found: list[Structure] = []
    leaves = (x() if isinstance(x, type) else jax.ShapeDtypeStruct(shape, x) for shape, x in kinds)
    jax.eval_shape(lambda model: found.append(_describe(model)), tree.unflatten(leaves))
    return found[0]


def _describe(model: Model) -> Structure:
    kernel = model.kernel
    observation_model = model._observation_model()
    own_start = observation_model.has_own_start
    noise = observation_model.noise_variances().get("noise_variance")
    kernel_columns = column_specs_of(kernel)
    same_H = not kernel_columns and not any(kernels.functions_of(kernel))
    trend_dim = kernel._trend_dim()
    starts_elsewhere = own_start or (bool(trend_dim) and model.start is not None)
    separable = not own_start and not isinstance(noise, ByRow) and kernels.separated(kernel)
    return Structure(
        specs=(*process_column_specs(model), *observation_model.column_specs()),
        state_dim=kernel.state_dim,
        subsystem_sizes=frozenset(kernel._subsystem_sizes()),
        transition_work=transition_work_of(kernel),
        terms=len(kernel._terms()),
        passes=observation_model.passes(),
        parallel=None if model.solver is None else isinstance(model.solver, Parallel),
        mesh=mesh_of(model.solver),
        has_start=own_start or not kernel.stationary,
        has_coefficients=kernels.has_coefficients(kernel),
        has_sites=kernels.has_sites(kernel),
        has_lag=model.lag is not None,
        has_duration=model.duration is not None,
        has_factors=not own_start and kernels.has_plain_factors(kernel),
        has_series=model.series is not None,
        forcing_dated=tuple(times.dated for times in kernels.forcing_times(kernel)),
        rows_alike=same_H and not isinstance(noise, rowvalues.RowValue),
        trend_dim=None if starts_elsewhere else trend_dim,
        separable_columns=(*kernel_columns, *observation_model.column_specs())
        if separable
        else None,
        time_dim=separable[1].state_dim if separable else 0,
    )


def process_column_specs(model: Model, term: int | None = None) -> list[ColumnSpec]:
    """The columns that the process reads, or one term of it, which leaves out the mean."""
    kernel = model.kernel if term is None else model.kernel._terms()[term]
    shared = term is not None and kernel._is_shared
    return [
        *column_specs_of(kernel),
        *(spec for x in means_of(model) if term is None for spec in rowvalues.column_specs_of(x)),
        *rowvalues.column_specs_of(model.lag, time=True),
        *rowvalues.column_specs_of(model.duration, time=True, role="a duration"),
        *(
            [ColumnSpec(model.series, series=True)]
            if model.series is not None and not shared
            else []
        ),
    ]


def float_type_of(model: Model, data: Any) -> np.dtype:
    """The type that a call is computed in, given its y; or with no y, its times."""
    if own := precision.type_of(data):
        return own
    if not tracers.is_traced(model):
        return fields.default_float()
    widest = max((x.dtype.itemsize for x in model.parameters().values()), default=0)
    narrow = widest == 4 and getattr(data, "dtype", np.float32) == np.float32
    return np.dtype(np.float32) if narrow else fields.default_float()


def holds_users_code(model: Model) -> bool:
    """Whether `uses_of` can find anything in an exact model, whatever its rows."""
    in_kernel = kernels.holds_users_kernel(model.kernel) or any(kernels.functions_of(model.kernel))
    in_rows = any(
        isinstance(x, ByRow)
        for x in (model.mean, *model._observation_model().noise_variances().values())
    )
    return in_kernel or in_rows or callable(model.mean)


def uses_of(model: Model, table: Table | None = None, *_: object) -> Iterator[Use]:
    """The user's code in a model that is given these rows, for `compiled`."""
    inputs = [] if table is None else [table.inputs]
    for mean in means_of(model):
        yield from means.uses_of(mean)
    yield from rowvalues.uses_of((*means_of(model), model.lag), inputs)
    yield from kernels.uses_of(model.kernel, inputs)
    yield from model._observation_model().uses(inputs)

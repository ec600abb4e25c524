"""The data's own scale for each parameter, so that neither units nor the start mislead a fit."""

from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import means
from .._linalg.trees import at
from ..kalman.steps import Scalar
from ..kernels.hooks import ScaleRequest, named_subkernels
from ..kernels.naming import names_of
from ..kernels.scales import Extent, LabelExtent, Scale, positive_or_one, variance_scale
from ..models import parameters
from ..models.base import Model
from ..models.evaluation import mean_at
from ..rowvalues import ByGroup, ByRow, Row, rows_of
from ..series import Table

# A mean with a matrix or more numbers is taken for a network, which is built for moves of about 1.
_LARGEST_SCALED_MEAN = 16
# A label with fewer rows says too little of its own scale, and gets that of all the rows.
_FEWEST_ROWS_FOR_A_SCALE = 4
# But its own values still show its units, to within this factor of a variance.
_DOUBT = 30


def _average(xp: ModuleType, values: Array, rows: Bool[Array, " n"]) -> Scalar:
    return xp.where(rows, values, 0).sum() / xp.maximum(rows.sum(), 1).astype(values.dtype)


def _by_label(xp: ModuleType, values: Array, codes: Array, count: int) -> Float[Array, " count"]:
    """The sum of the values with each code. A code of −1 counts for none."""
    size = {"minlength" if xp is np else "length": count + 1}
    return xp.bincount(codes + 1, values, **size)[1:]


def _centres(xp: ModuleType, table: Table, column: str, overall: Scalar) -> tuple[Array, Array]:
    """The mean of y for each label, and how many values each has."""
    count = len(dict(table.inputs.vocabularies)[column])
    codes = xp.where(xp.isnan(table.y), -1, table.inputs.codes[column])
    rows = _by_label(xp, xp.ones_like(table.y), codes, count)
    centres = _by_label(xp, xp.nan_to_num(table.y), codes, count) / xp.maximum(rows, 1)
    return xp.where(rows > 0, centres, overall).astype(table.y.dtype), rows


def _label_extent(extent: Extent, table: Table, column: str, residuals: Array) -> LabelExtent:
    """`residuals` are y less the model's mean at a fresh start."""
    xp = extent.xp
    labels = dict(table.inputs.vocabularies)[column]
    codes = xp.where(xp.isnan(table.y), -1, table.inputs.codes[column])
    centres, rows = _centres(xp, table, column, extent.centre)

    def mean_squares(errors: Array) -> Array:
        found = _by_label(xp, xp.nan_to_num(errors) ** 2, codes, len(labels)) / xp.maximum(rows, 1)
        usable = (rows >= _FEWEST_ROWS_FOR_A_SCALE) & (found > _rounding(centres))
        size = found + centres**2
        most = xp.where(size > 0, _DOUBT * size, np.inf)
        borrowed = xp.clip(extent.variance, found / _DOUBT, most)
        own = xp.where(usable, found, borrowed)
        return xp.where(xp.isfinite(extent.centre), own, extent.variance)

    within = mean_squares(table.y - centres[codes]).astype(table.y.dtype)
    shares = (mean_squares(residuals) / extent.variance).astype(table.y.dtype)
    return LabelExtent(labels, centres + 0 * extent.centre, within, shares)


def _rounding(centre: Array) -> Array:
    """The variance that rounding alone gives values of this size."""
    return (8 * np.finfo(centre.dtype).eps * centre) ** 2


def _within_series(xp: ModuleType, table: Table, elapsed: Array) -> tuple[Scalar, Scalar]:
    """The span of the longest series, and the usual step."""
    steps = elapsed[1:] - elapsed[:-1]
    moves = (table.series[1:] == table.series[:-1]) & (steps > 0)
    places = xp.cumsum(table.series[1:] != table.series[:-1])
    spans = _by_label(xp, xp.where(moves, steps, 0), places, len(elapsed))
    span = positive_or_one(xp, spans.max()).astype(elapsed.dtype)
    return span, xp.where(moves.any(), _average(xp, steps, moves), span)


def extent_of(xp: ModuleType, model: Model, table: Table) -> Extent:
    """From a table in time order."""
    seen = ~xp.isnan(table.y)
    dtype = table.y.dtype
    elapsed = (table.times - table.times[xp.argmax(seen)]).astype(dtype)
    span = positive_or_one(xp, xp.where(seen, elapsed, 0).max())
    spacing = span / xp.maximum(xp.sum(elapsed[1:] > elapsed[:-1]), 1).astype(dtype)
    if table.series is not None:
        span, spacing = _within_series(xp, table, elapsed)
    centre = _average(xp, table.y, seen)
    residuals = table.y - centre
    if isinstance(model.mean, ByGroup):
        centres, _ = _centres(xp, table, model.mean.column, centre)
        residuals = table.y - centres[table.inputs.codes[model.mean.column]]
    variance = _average(xp, residuals**2, seen)
    variance = xp.where(variance > _rounding(centre), variance, centre**2)
    if model._observation_model().is_linked:
        centre = xp.nan * centre
        variance = xp.ones_like(variance)
    squares = {
        name: positive_or_one(xp, _average(xp, column.astype(dtype) ** 2, seen))
        for name, column in table.inputs.numbers.items()
        if column.ndim == 1
    }
    extent = Extent(xp, spacing, span, centre, positive_or_one(xp, variance), squares, {})
    labelled = {name: _label_extent(extent, table, name, residuals) for name in table.inputs.codes}
    return extent._replace(by_label=labelled)


def _for_each_label(prefix: str, value: object, extent: Extent, field: str) -> dict[str, Scalar]:
    """By parameter, a field of the extent: its label's own for a `ByGroup`."""
    if not isinstance(value, ByGroup):
        return {prefix: getattr(extent, field)} if eqx.is_array(value) else {}
    own = extent.by_label[value.column].of(tuple(value.values))
    numbers = own.centres if field == "centre" else own.variances
    return {f"{prefix}.{label}": x for label, x in zip(own.labels, numbers, strict=True)}


def _kernel_names(model: Model) -> list[str]:
    return names_of(named_subkernels(model.kernel))


def scales_of(model: Model, extent: Extent, free: set[str]) -> dict[str, Scale]:
    """By name, for the free positive parameters whose part in the model is known."""
    names = iter(_kernel_names(model))
    scales = model.kernel._scales(ScaleRequest(extent, names, free.__contains__, extent.variance))
    noise_share = 0.5 / (1 + len(model.kernel._terms()))
    for prefix, value in model._observation_model().noise_variances().items():
        variances = {name: extent.variance for name in free if name.startswith(prefix)}
        variances |= _for_each_label(prefix, value, extent, "variance")
        scales |= {name: variance_scale(noise_share * x) for name, x in variances.items()}
    return {name: scale for name, scale in scales.items() if name in free}


def period_units(model: Model, extent: Extent) -> dict[str, Array]:
    return model.kernel._period_units(extent, iter(_kernel_names(model)), extent.span)


def real_units(
    model: Model, extent: Extent, slopes: dict[str, Array]
) -> dict[str, Float[Array, "..."]]:
    """The size of a typical move, by name, for every parameter that is not positive."""
    xp = extent.xp
    real = {n: x.value for n, x in parameters.table_of(model).items() if x.rule.kind == "real"}
    units: dict[str, Array | float] = {
        name: 1 if name.split(".")[0] == "mean" else xp.maximum(xp.abs(value), 1)
        for name, value in real.items()
    }
    for name, kernel in zip(_kernel_names(model), named_subkernels(model.kernel), strict=True):
        units |= {f"{name}.{field}": x for field, x in kernel._real_units(extent).items()}
    units |= dict.fromkeys(_for_each_label("lag", model.lag, extent, "variance"), extent.spacing)
    variances = _for_each_label("mean", model.mean, extent, "variance")
    units |= {name: xp.sqrt(variance) for name, variance in variances.items()}
    units |= {name: xp.sqrt(extent.variance) / slope for name, slope in slopes.items()}
    return {name: positive_or_one(xp, xp.asarray(units[name], x.dtype)) for name, x in real.items()}


def scaled_mean(model: Model) -> dict[str, parameters.Parameter]:
    """The real parameters of a mean function, if it is one whose moves are scaled."""
    if not callable(model.mean) and not isinstance(model.mean, ByRow):
        return {}
    table = parameters.table_of(model).items()
    own = {name: x for name, x in table if name.split(".")[0] == "mean" and x.rule.kind == "real"}
    few = sum(x.value.size for x in own.values()) <= _LARGEST_SCALED_MEAN
    return own if few and all(x.value.ndim < 2 for x in own.values()) else {}


def slopes_of_mean(model: Model, table: Table) -> dict[str, Array]:
    """Its largest derivative in each of those parameters, over the observed rows."""
    entries = scaled_mean(model)

    def at_row(values: dict[str, Array], row: Row, seen: Array) -> Array:
        moved = parameters.replaced(model, {entries[n].position: x for n, x in values.items()})
        return jnp.where(seen, mean_at(moved, at(row, None), seen[None], table.y.dtype).sum(), 0)

    values = {name: entry.value for name, entry in entries.items()}
    slopes = jax.vmap(jax.grad(at_row), (None, 0, 0))(
        values, rows_of(table)[0], ~jnp.isnan(table.y)
    )
    return {name: jnp.nanmax(jnp.abs(each), axis=0) for name, each in slopes.items()}


def levels_of(model: Model, extent: Extent) -> dict[str, Scalar]:
    """The mean's parameters at a fresh start, where that is plain."""
    if isinstance(model.mean, means.Linear):
        return {"mean.intercept": extent.centre, "mean.slope": 0 * extent.centre}
    return _for_each_label("mean", model.mean, extent, "centre")

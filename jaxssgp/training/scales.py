"""The data's own scale for each parameter, so that neither units nor the start mislead a fit."""

import functools
from collections.abc import Iterator
from types import ModuleType
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import kernels, means
from .._linalg.trees import at
from ..kernels import Kernel
from ..kernels.base import Product, Scaled, Sum, kernels_in, named_subkernels, terms_of
from ..kernels.matern import AbstractMatern
from ..kernels.naming import names_of
from ..likelihoods.base import traits_of
from ..models import parameters
from ..models.base import Model
from ..models.evaluation import mean_at, rows_of
from ..rowvalues import ByGroup, ByRow, Row
from ..series import Table
from ..statespace.steps import Scalar

# A mean with a matrix or more numbers is taken for a network, which is built for moves of about 1.
_LARGEST_SCALED_MEAN = 16
_NEGLIGIBLE = 1e-3


class Extent(NamedTuple):
    """How far the data range. Each is positive, however few or alike the rows are."""

    spacing: Scalar
    span: Scalar
    centre: Scalar
    variance: Scalar
    """Of the process: that of y, unless a link function lies between them."""
    squares: dict[str, Scalar]
    """The mean square of each column of numbers."""


def extent_of(xp: ModuleType, model: Model, table: Table) -> Extent:
    """From a table in time order."""
    seen = ~xp.isnan(table.y)
    dtype = table.y.dtype

    def average(values: Array) -> Array:
        return xp.where(seen, values, 0).sum() / xp.maximum(seen.sum(), 1).astype(dtype)

    elapsed = (table.times - table.times[xp.argmax(seen)]).astype(dtype)
    span = _positive(xp, xp.where(seen, elapsed, 0).max())
    centre = average(table.y)
    spacing = span / xp.maximum(xp.sum(elapsed[1:] > elapsed[:-1]), 1).astype(dtype)
    variance = average((table.y - centre) ** 2)
    still = (8 * np.finfo(dtype).eps * centre) ** 2
    variance = xp.where(variance > still, variance, centre**2)
    if hasattr(model, "likelihood") and traits_of(model.likelihood).linked:  # pyright: ignore
        centre = xp.nan * centre
        variance = xp.ones_like(variance)
    columns = {name: x for name, x in table.inputs.numbers.items() if x.ndim == 1}
    squares = {name: _positive(xp, average(x.astype(dtype) ** 2)) for name, x in columns.items()}
    return Extent(spacing, span, centre, _positive(xp, variance), squares)


def _positive(xp: ModuleType, value: Array) -> Array:
    return xp.where((value > 0) & (value < np.inf), value, 1)


class Scale(NamedTuple):
    """Between `low` and `high` the data can tell a positive parameter's value."""

    kind: Literal["variance", "length"]
    typical: Array | float
    low: Array | float
    high: Array | float
    leads: bool = True
    """Whether a fresh start sets it. Of the variances in a product, only one is set."""


def _variance(typical: Array, *, leads: bool = True) -> Scale:
    return Scale("variance", typical, _NEGLIGIBLE * typical, typical / _NEGLIGIBLE, leads)


def _per_unit(xp: ModuleType, kernel: Kernel, extent: Extent) -> dict[str, Array | float]:
    """For each field that a kernel's variance is proportional to, what one unit of it adds."""
    if isinstance(kernel, kernels.Wiener):
        return {"diffusion": extent.span ** (2 * kernel.integrations + 1)}
    if isinstance(kernel, kernels.Resonator):
        return {"diffusion": extent.span}
    if isinstance(kernel, kernels.Linear):
        return {"variance": extent.span**2}
    if isinstance(kernel, kernels.Regression):
        squares = xp.stack([extent.squares[name] for name in kernel.columns])
        return {"variance": squares if kernel.variance.ndim else squares.sum()}
    return {"variance": 1.0} if eqx.is_array(vars(kernel).get("variance")) else {}


def _gain(xp: ModuleType, kernel: Kernel) -> Array | float:
    if isinstance(kernel, Scaled):
        return kernel.factor
    weight = getattr(kernel, "weight", None)
    weights = list(weight.values.values()) if isinstance(weight, ByGroup) else [weight]
    return _positive(xp, xp.mean(xp.stack(weights) ** 2)) if eqx.is_array(weights[0]) else 1


def size_of(xp: ModuleType, kernel: Kernel, extent: Extent) -> Array | float:
    """Roughly the variance of the process over the data; 1 where nothing is known."""
    if isinstance(kernel, Sum):
        return sum(size_of(xp, term, extent) for term in kernel.terms)
    if isinstance(kernel, Product):
        return size_of(xp, kernel.left, extent) * size_of(xp, kernel.right, extent)
    if isinstance(kernel, Scaled | kernels.Weighted):
        return _gain(xp, kernel) * size_of(xp, kernel.kernel, extent)
    total = xp.mean if isinstance(kernel, kernels.Groups) else xp.sum
    sizes = [total(getattr(kernel, name) * x) for name, x in _per_unit(xp, kernel, extent).items()]
    if isinstance(kernel, kernels.Groups) and kernel.weights is not None:
        sizes.append(xp.sum(kernel.weights**2) / len(kernel.labels))
    return sum(sizes) if sizes else 1.0


def _length(xp: ModuleType, kernel: Kernel, extent: Extent) -> Scale:
    if isinstance(kernel, kernels.Periodic):
        return Scale("length", 1.0, 0.1, 30.0)
    if isinstance(kernel, kernels.Spatial):
        reach = _positive(xp, xp.ptp(kernel.sites, axis=0))
        reach = reach if kernel.lengthscale.ndim else reach.max()
        return Scale("length", reach / 2, reach / (4 * len(kernel.sites)), 30 * reach)
    typical = xp.sqrt(extent.spacing * extent.span)
    return Scale("length", typical, extent.spacing / 2, 4 * extent.span)


def scales_of(xp: ModuleType, model: Model, extent: Extent, free: set[str]) -> dict[str, Scale]:
    """By name, for the free positive parameters whose part in the model is known."""
    names = iter(names_of(named_subkernels(model.kernel)))

    def walk(kernel: Kernel, share: Array, leads: bool) -> Iterator[tuple[str, Scale]]:
        """`share` is the variance that this kernel would have at the data's scale."""
        if isinstance(kernel, Sum):
            for term in kernel.terms:
                yield from walk(term, share / len(kernel.terms), leads)
        elif isinstance(kernel, Product):
            left = dict(walk(kernel.left, share / size_of(xp, kernel.right, extent), leads))
            leads &= not any(x.kind == "variance" and name in free for name, x in left.items())
            yield from left.items()
            yield from walk(kernel.right, share / size_of(xp, kernel.left, extent), leads)
        elif isinstance(kernel, Scaled | kernels.Weighted):
            if isinstance(kernel, kernels.Weighted):
                next(names)
            yield from walk(kernel.kernel, share / _gain(xp, kernel), leads)
        else:
            name, *_ = (next(names) for _ in named_subkernels(kernel))
            for field, each in _per_unit(xp, kernel, extent).items():
                yield f"{name}.{field}", _variance(share / each, leads=leads)
            yield f"{name}.lengthscale", _length(xp, kernel, extent)
            if isinstance(kernel, kernels.SHO):
                yield f"{name}.period", _length(xp, kernel, extent)._replace(leads=False)

    scales = dict(walk(model.kernel, extent.variance, True))
    noise = _variance(extent.variance / (1 + len(terms_of(model.kernel))) / 2)
    scales["likelihood.variance"] = noise
    scales |= {name: noise for name in free if name.split(".")[0] == "noise_variance"}
    return {name: scale for name, scale in scales.items() if name in free}


def period_units(xp: ModuleType, kernel: Kernel, extent: Extent) -> dict[str, Array]:
    """For each period, the move in its logarithm that shifts the phase by about a radian.

    In plain logs a period that lasts for thousands of cycles is so steep that it stalls the rest.
    """
    names = iter(names_of(named_subkernels(kernel)))
    units = {}

    def memory(kernel: Kernel) -> Array | float:
        """How long the phase holds."""
        if isinstance(kernel, AbstractMatern | kernels.SquaredExponential):
            return kernel.lengthscale
        inner = [memory(part) for _, part in kernels_in(kernel)] or [np.inf]
        return functools.reduce(xp.maximum if isinstance(kernel, Sum) else xp.minimum, inner)

    def walk(kernel: Kernel, reach: Array) -> None:
        name = None if isinstance(kernel, Sum | Product | Scaled) else next(names)
        if isinstance(kernel, kernels.SpectralMatern):
            reach = xp.minimum(reach, kernel.lengthscale)
        if isinstance(kernel, kernels.Periodic | kernels.Cosine | kernels.SpectralMatern):
            units[f"{name}.period"] = xp.minimum(kernel.period / (6 * reach), 1)
        for _, part in kernels_in(kernel):
            walk(part, xp.minimum(reach, memory(kernel)) if isinstance(kernel, Product) else reach)

    walk(kernel, extent.span)
    return units


def real_units(
    xp: ModuleType, model: Model, extent: Extent, slopes: dict[str, Array]
) -> dict[str, Float[Array, "..."]]:
    """The size of a typical move, by name, for every parameter that is not positive."""
    real = {n: x for n, x in parameters.table_of(model).items() if x.rule.kind == "real"}
    units: dict[str, Array | float] = {
        name: 1 if name.split(".")[0] == "mean" else xp.maximum(xp.abs(entry.value), 1)
        for name, entry in real.items()
    }

    def alike(prefix: str, value: object, unit: Array | None = None) -> None:
        """A number, or the numbers of a `ByGroup`, by default in units of the largest."""
        if eqx.is_array(value) or isinstance(value, ByGroup):
            own = [name for name in real if name == prefix or name.startswith(f"{prefix}.")]
            largest = xp.abs(xp.stack([real[name].value for name in own])).max() if own else 1
            units.update(dict.fromkeys(own, largest if unit is None else unit))

    parts = list(named_subkernels(model.kernel))
    for name, kernel in zip(names_of(parts), parts, strict=True):
        if isinstance(kernel, kernels.CARMA):
            rate = kernel.ar[0] ** (1 / len(kernel.ar))
            powers = rate ** xp.arange(len(kernel.ma), dtype=rate.dtype)
            units[f"{name}.ma"] = xp.max(xp.abs(kernel.ma) * powers) / powers
        elif isinstance(kernel, kernels.Weighted | kernels.Groups):
            for field in "weight", "slope", "weights":
                alike(f"{name}.{field}", getattr(kernel, field, None))
    alike("lag", model.lag, extent.spacing)
    alike("mean", model.mean, xp.sqrt(extent.variance))
    units |= {name: xp.sqrt(extent.variance) / slope for name, slope in slopes.items()}
    return {name: _positive(xp, xp.asarray(x, real[name].value.dtype)) for name, x in units.items()}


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
    if isinstance(model.mean, ByGroup):
        return {f"mean.{label}": extent.centre for label in model.mean.values}
    return {"mean": extent.centre} if eqx.is_array(model.mean) else {}

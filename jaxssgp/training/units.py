"""The size of a typical move in each real parameter, so that a fit is free of the data's units."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .. import means
from ..kernels import CARMA
from ..kernels.naming import names_of
from ..likelihoods.base import Likelihood
from ..models import parameters
from ..models.base import Model
from ..models.exact import GaussianProcess
from ..series import Series

# A mean with a matrix or more numbers is taken for a network, which is built for moves of about 1.
_LARGEST_SCALED_MEAN = 16
_SAMPLED_ROWS = 32


def real_units(model: Model, series: Series) -> dict[str, Float[Array, "..."]]:
    """By name, for every parameter that is not positive."""
    table = parameters.table_of(model)
    real = {name: entry for name, entry in table.items() if entry.rule.kind == "real"}
    in_mean = {name: entry for name, entry in real.items() if name.split(".")[0] == "mean"}
    units = {
        name: 1 if name in in_mean else jnp.maximum(jnp.abs(entry.value), 1)
        for name, entry in real.items()
    }
    atoms = list(model.kernel._atoms())
    for name, kernel in zip(names_of(atoms), atoms, strict=True):
        if isinstance(kernel, CARMA):
            rate = kernel.ar[0] ** (1 / len(kernel.ar))
            powers = rate ** jnp.arange(len(kernel.ma), dtype=rate.dtype)
            units[f"{name}.ma"] = jnp.max(jnp.abs(kernel.ma) * powers) / powers
    values = [entry.value for entry in in_mean.values()]
    if 0 < sum(x.size for x in values) <= _LARGEST_SCALED_MEAN and all(x.ndim < 2 for x in values):
        spread, slopes = _spread(model, series), _slopes(model, in_mean, series)
        units |= {name: spread / slope for name, slope in slopes.items()}
    return {
        name: jnp.where((unit > 0) & (unit < jnp.inf), unit, 1).astype(real[name].value.dtype)
        for name, unit in units.items()
    }


def _spread(model: Model, series: Series) -> Float[Array, ""]:
    """How far the process ranges: as far as y, unless a link function lies between them."""
    if isinstance(model, GaussianProcess):
        fallback = jnp.sqrt(model.noise_variance)
    elif isinstance(seen := getattr(model, "likelihood", None), Likelihood) and not seen._linked:
        fallback = 1
    else:
        return jnp.ones((), series.y.dtype)
    spread = jnp.nanstd(series.y)
    return jnp.where(spread > 0, spread, fallback)


def _slopes(
    model: Model, entries: dict[str, parameters.Parameter], series: Series
) -> dict[str, Array]:
    """The largest derivative of the mean in each parameter, over some of the observed rows."""
    if not callable(model.mean):
        return {"mean": jnp.ones((), series.y.dtype)}
    observed = jnp.cumsum(~jnp.isnan(series.y))
    ranks = jnp.linspace(1, observed[-1], _SAMPLED_ROWS).astype(observed.dtype)
    times = series.times[jnp.searchsorted(observed, ranks)]

    def at_times(values: dict[str, Array]) -> Array:
        moved = parameters.replaced(model, {entries[n].position: x for n, x in values.items()})
        return means.evaluate(moved.mean, times, series.y.dtype)

    jacobian = jax.jacrev(at_times)({name: entry.value for name, entry in entries.items()})
    return {name: jnp.abs(columns).max(0) for name, columns in jacobian.items()}

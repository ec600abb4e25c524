"""What `fit` minimises: the negative log likelihood, less the log priors."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from .. import fields, means
from ..kernels import CARMA
from ..kernels.naming import names_of
from ..models.exact import GaussianProcess
from ..series import Series
from .transforms import Free, Rebuild


class Objective(eqx.Module):
    """A function of the displacement from the first values, in units that suit the data.

    A mean moves in units of the spread of y, so a fit does not depend on the units of y or t.
    """

    rebuild: Rebuild
    priors: dict[str, Any]
    series: Series
    valid: Bool[Array, ""]
    origin: Free
    units: Free

    @staticmethod
    def of(rebuild: Rebuild, priors: dict[str, Any], series: Series) -> "Objective":
        series, valid = series.arranged(may_sort=rebuild._model._solver._may_sort)
        origin, special = rebuild._free(), _units(rebuild._model, series)
        units = {}
        for name, value in origin.items():
            transform, unit = rebuild._transforms[name], special.get(name, 1.0)
            usable = (unit > 0) & (transform.low is None and transform.high is None)
            units[name] = jnp.where(usable, unit, 1).astype(value.dtype)
        return Objective(rebuild, priors, series, valid, origin, units)

    @property
    def count(self) -> Array:
        """The number of observations, or 1 if there are none."""
        return jnp.maximum(jnp.sum(~jnp.isnan(self.series.y)), 1).astype(self.series.y.dtype)

    def free(self, displacement: Free) -> Free:
        return {name: self.origin[name] + self.units[name] * x for name, x in displacement.items()}

    def log_prior(self, model: Any) -> Float[Array, ""]:
        values, total = model.parameters(), jnp.zeros((), self.series.y.dtype)
        for name, prior in fields.reveal_static(self.priors).items():
            total += jnp.sum(getattr(prior, "log_prob", prior)(values[name])).astype(total.dtype)
        return total

    def __call__(self, displacement: Free) -> Float[Array, ""]:
        model = self.rebuild(self.free(displacement))
        value = model._log_likelihood(self.series) + self.log_prior(model)
        return -fields.poisoned(value, self.valid).astype(ravel_pytree(displacement)[0].dtype)


def _units(model: Any, series: Series) -> dict[str, Array]:
    units = {}
    atoms = list(model.kernel._atoms())
    for name, kernel in zip(names_of(atoms), atoms, strict=True):
        if isinstance(kernel, CARMA):
            rate = kernel.ar[0] ** (1 / len(kernel.ar))
            powers = rate ** jnp.arange(len(kernel.ma), dtype=rate.dtype)
            units[f"{name}.ma"] = jnp.max(jnp.abs(kernel.ma) * powers) / powers
    spread = jnp.ones((), series.y.dtype)
    if model.mean is not None and isinstance(model, GaussianProcess):
        spread = jnp.nanstd(series.y)
        spread = jnp.where(spread > 0, spread, jnp.sqrt(model.noise_variance).astype(spread.dtype))
    units["mean"] = units["mean.intercept"] = spread
    if isinstance(model.mean, means.Linear):
        elapsed = (series.times.value - model.mean.origin).astype(spread.dtype)
        reach = jnp.nanmax(jnp.where(jnp.isfinite(elapsed), jnp.abs(elapsed), 0))
        units["mean.slope"] = spread / jnp.where(reach > 0, reach, 1)
    return units

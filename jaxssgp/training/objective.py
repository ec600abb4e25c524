"""What `fit` minimises: the negative log likelihood, less the log priors."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from .. import fields
from ..models.parameters import table_of
from ..series import Series
from .transforms import Free, Rebuild
from .units import real_units


class Objective(eqx.Module):
    """A function of the displacement from the first values, in units that suit the data."""

    rebuild: Rebuild
    priors: dict[str, Any]
    series: Series
    valid: Bool[Array, ""]
    origin: Free
    units: Free

    @staticmethod
    def of(rebuild: Rebuild, priors: dict[str, Any], series: Series) -> "Objective":
        series, valid = series.arranged(may_sort=rebuild._model._solver._may_sort)
        real = lax.stop_gradient(real_units(rebuild._model, series))
        origin, units = rebuild._free(real), {}
        for name, transform in rebuild._transforms.items():
            in_logs = transform.low is not None or transform.high is not None
            units[name] = jnp.ones((), origin[name].dtype) if in_logs else real[name]
        return Objective(rebuild, priors, series, valid, origin, units)

    @property
    def count(self) -> Array:
        """The number of observations, or 1 if there are none."""
        return jnp.maximum(jnp.sum(~jnp.isnan(self.series.y)), 1).astype(self.series.y.dtype)

    def free(self, displacement: Free) -> Free:
        return {name: self.origin[name] + self.units[name] * x for name, x in displacement.items()}

    def log_prior(self, model: Any) -> Float[Array, ""]:
        values, total = model.parameters(), jnp.zeros((), self.series.y.dtype)
        first = table_of(self.rebuild._model)
        for name, prior in fields.reveal_static(self.priors).items():
            # A wildcard may reach a parameter that stays at 0, outside the prior's support.
            held = (first[name].rule.kind == "positive") & (first[name].value == 0).all()
            try:
                density = getattr(prior, "log_prob", prior)(jnp.where(held, 1, values[name]))
            except jax.errors.JAXTypeError as error:
                raise TypeError(
                    f"The prior of {name} cannot be traced. Write it with jax.numpy or "
                    "jax.scipy.stats, or use a NumPyro distribution."
                ) from error
            total += jnp.where(held, 0, jnp.sum(density)).astype(total.dtype)
        return total

    def __call__(self, displacement: Free) -> Float[Array, ""]:
        model = self.rebuild(self.free(displacement))
        value = model._log_likelihood(self.series) + self.log_prior(model)
        return -fields.poisoned(value, self.valid).astype(ravel_pytree(displacement)[0].dtype)

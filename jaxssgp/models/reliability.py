"""Whether a call can be right: float32 may blur y, and a traced `Periodic` may lack harmonics."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .. import fields, tracers
from ..compiling import compiled
from ..kernels.harmonics import has_enough_harmonics, may_be_cut_short
from ..series import Table
from ..series.rounding import values_lost
from .base import Model
from .structure import uses_of

Own = TypeVar("Own", bound=Model)


def vetted(model: Own, table: Table) -> Own:
    """The model, marked so that its results are NaN if they cannot be right; or an error."""
    in_y = table.y.dtype == np.float32 and not model._observation_model().is_linked
    if in_y and isinstance(table.y, np.ndarray):
        with np.errstate(all="ignore"):
            in_y = bool(values_lost(table.y, np.float32(1e-37)))
    in_kernel = may_be_cut_short(model.kernel)
    if not in_y and not in_kernel:
        return model
    reliable = is_reliable(model, table, in_y=in_y, in_kernel=in_kernel)
    if not tracers.gives_traced(model, reliable) and not reliable:
        raise ValueError(
            "y is a JAX array in float32, which has lost digits that matter beside the noise: its "
            "values are too large for their spread, or too small to square. Give y from its source "
            "as a NumPy array, which is computed in float64; or centre and scale it first."
        )
    return fields.altered(model, _reliable=reliable)


@compiled(uses_of)
def is_reliable(model: Model, table: Table, *, in_y: bool, in_kernel: bool) -> Bool[Array, ""]:
    # The barrier keeps XLA from working through constant data as it compiles.
    model, table = lax.stop_gradient((model, lax.optimization_barrier(table)))
    timed = jnp.isfinite(table.times.value)
    seen = ~jnp.isnan(table.y)
    # Draws from the prior have no y.
    rows = jnp.where(seen.any(), seen, timed)
    count = jnp.maximum(rows.sum(dtype=table.y.dtype), 1)
    noise = jnp.where(rows, model._observation_model().noise_of(table, rows), 0).sum() / count
    reliable = jnp.asarray(~values_lost(table.y, noise) if in_y else True)
    return reliable & has_enough_harmonics(model.kernel, noise, count) if in_kernel else reliable

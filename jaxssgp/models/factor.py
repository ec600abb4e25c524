"""The Cholesky factor of a model's covariance at some rows, for products and solves in O(n)."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .. import fields
from .._linalg.trees import at
from ..compiling import CodeVersion, Use, compiled
from ..kernels.reading import uses_in_transitions
from ..planning.plan import Plans
from ..printing import formatted
from ..series import Table, padding
from ..solvers import columns
from ..solvers.base import Solver
from ..solvers.columns import Columns, Gains
from ..solvers.dispatch import dispatch
from ..solvers.system import Rows, System
from .base import Model
from .evaluation import evaluate_model
from .gaussian_noise import observed
from .reading import Data
from .structure import uses_of

Operand = Float[ArrayLike, "n *k"]


class _Factored(NamedTuple):
    """In the order that the filter meets the rows."""

    system: System
    rows: Rows
    gains: Gains
    places: Int[Array, " n"] | None
    """Where each of the user's rows stands; None if they are the first, in order."""
    valid: Bool[Array, ""]
    plans: Plans

    def uses(self) -> Iterator[Use]:
        return uses_in_transitions(self.system.dynamics)


class Factor(fields.Module):
    """Σ = K + noise = LLᵀ at n rows, where L is the Cholesky factor in order of time.

    Each method takes an array of shape (n,) or (n, k), in the user's order of rows, and returns
    one of the same shape. A row whose time is NaN is padding, and gives 0. If Σ is singular,
    `solve` and `whiten` pass over the rows that the earlier ones fix, and give 0 there.

    Attributes:
        log_det: log|Σ|, a scalar; −∞ if the earlier rows fix some row to within rounding.
        mean: the model's mean at the rows, of shape (n,).
    """

    log_det: Float[Array, ""]
    mean: Float[Array, " n"]
    _factored: _Factored = eqx.field(repr=False)
    _code: CodeVersion = eqx.field(static=True)

    def solve(self, b: Operand) -> Float[Array, "n *k"]:
        """Σ⁻¹b."""
        return self._apply("solve", b)

    def matmul(self, b: Operand) -> Float[Array, "n *k"]:
        """Σb."""
        return self._apply("matmul", b)

    def whiten(self, b: Operand) -> Float[Array, "n *k"]:
        """L⁻¹b, which is white noise if b has the covariance Σ."""
        return self._apply("whiten", b)

    def unwhiten(self, z: Operand) -> Float[Array, "n *k"]:
        """Lz, which has the covariance Σ if z is white. A row that the past fixes ignores its z."""
        return self._apply("unwhiten", z)

    def __repr__(self) -> str:
        return f"Factor of {np.shape(self.mean)[-1]} rows, with log_det {formatted(self.log_det)}"

    def _apply(self, operation: str, b: Any) -> Array:
        if self.mean.ndim > 1:
            raise ValueError("This is a batch of factors; call its methods inside jax.vmap.")
        self._code.check(self._factored.uses(), "factor")
        b = jnp.asarray(b) if fields.is_traced(b) or isinstance(b, jax.Array) else _on_host(b)
        if b.dtype.kind not in "fiub":
            raise TypeError(f"{operation} takes real numbers, got the type {b.dtype}.")
        length = len(self.mean)
        if b.ndim not in (1, 2) or len(b) != length:
            raise ValueError(
                f"{operation} takes shape ({length},) or ({length}, k), with one row for each "
                f"time; got {b.shape}."
            )
        if not b.size:
            return jnp.zeros(b.shape, self.mean.dtype)
        return _applied(self._factored, b, operation=operation)


def _on_host(b: Any) -> np.ndarray:
    """With NaN for a masked entry, and floats for a table whose columns differ in type."""
    if np.ma.is_masked(b):
        return np.ma.filled(b.astype(float), np.nan)
    array = np.asarray(b)
    return b.to_numpy(float) if array.dtype == object and hasattr(b, "iloc") else array


def factor_of(data: Data) -> Factor:
    log_det, mean, factored = _factor(data.model, data.table, data.plans)
    places = factored.places
    if places is not None and not fields.is_traced(places):
        in_order = np.array_equal(np.asarray(places)[: data.length], np.arange(data.length))
        factored = factored._replace(places=None if in_order else places)
    return Factor(
        log_det, padding.trimmed(mean, data.length), factored, CodeVersion(factored.uses())
    )


@compiled(uses_of)
def _factor(model: Model, table: Table, plans: Plans) -> tuple[Array, Array, _Factored]:
    evaluated = evaluate_model(model, table, observed_only=True)
    system, rows, valid = observed(model, evaluated)
    valid &= evaluated.valid
    gains = dispatch(plans, columns.gains_of, system, system.with_noise_floor(rows))
    seen = ~jnp.isnan(rows.y)
    singular = (seen & (gains.precision <= 0)).any()
    log_det = -jnp.log(jnp.where(gains.precision > 0, gains.precision, 1)).sum()
    log_det = jnp.where(singular, -jnp.inf, log_det)
    mean = evaluated.mean
    if model._observation_model().has_own_start:
        mean += dispatch(plans, columns.prior_mean, gains, system.initial.mean)
    mean = evaluated.table.restore(jnp.where(seen, mean, 0))
    factored = _Factored(system, rows, gains, evaluated.table.places, valid, plans)
    return fields.nan_unless(log_det, valid), fields.nan_unless(mean, valid), factored


def _in_time_order(
    solver: Solver, system: System, rows: Rows, gains: Gains, b: Columns, *, operation: str
) -> Columns:
    if operation == "matmul":
        prior = columns.gains_of(solver, system, rows._replace(y=jnp.full_like(rows.y, jnp.nan)))
        noise = system.observations(rows).noise
        return columns.multiply(solver, prior._replace(mask=gains.mask), noise, b)
    operations = {"solve": columns.solve, "whiten": columns.whiten, "unwhiten": columns.unwhiten}
    return operations[operation](solver, gains, b)


@compiled(lambda factored, _: factored.uses())
def _applied(factored: _Factored, b: Array, *, operation: str) -> Array:
    system, rows, gains, places, valid, plans = factored
    run = functools.partial(_in_time_order, operation=operation)
    # The mask acts inside the recursion, since a copy of many columns costs as much as a pass does.
    mask = fields.nan_unless((~jnp.isnan(rows.y)).astype(rows.y.dtype), valid)
    gains = gains._replace(mask=mask)
    given = b.reshape(len(b), -1).astype(mask.dtype)
    if places is None:
        first = slice(len(b))
        gains = at(gains._replace(dynamics=None), first)._replace(dynamics=gains.dynamics)  # pyright: ignore
        return dispatch(plans, run, system, at(rows, first), gains, given).reshape(b.shape)
    every = jnp.arange(len(mask))
    places = places[: len(b)]
    sources = jnp.zeros_like(every).at[places].set(every[: len(b)], unique_indices=True)
    return dispatch(plans, run, system, rows, gains, given[sources])[places].reshape(b.shape)

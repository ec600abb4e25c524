"""The Cholesky factor of a model's covariance at some rows, for products and solves in O(n)."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .. import fields, precision, tracers
from .._linalg.trees import at, namespace, zero_padded
from ..compiling import CodeVersion, Use
from ..dynamics.process import series_of
from ..dynamics.subsystems import uses_in
from ..kalman import columns, filtering
from ..kalman.columns import Columns, Gains
from ..kalman.series import Series
from ..printing import formatted
from ..series import Table, alignment, padding
from ..series.columns import mask_of
from ..series.units import refuse_unit
from ..solvers.dispatch import Plan, dispatch
from ..solvers.plain import PlainSolver
from .base import Model
from .gaussian_noise import problem_of
from .reading import Data
from .slots import with_most_slots
from .stages import both_stages
from .structure import uses_of

_LARGEST_ON_THE_HOST = 2**17
"""A right-hand side of more numbers repays a program of its own."""
Operand = Float[ArrayLike, "n *k"]


class _Factored(NamedTuple):
    """In the order that the filter meets the rows."""

    series: Series
    gains: Gains
    places: Int[Array, " n"] | None
    """Where each of the user's rows stands; None if they are the first, in order."""
    plan: Plan

    def uses(self) -> Iterator[Use]:
        return uses_in(self.series.transitions)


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

    @precision.follows("b")
    def _apply(self, operation: str, b: Any) -> Array:
        if self.mean.ndim > 1:
            raise ValueError("This is a batch of factors; call its methods inside jax.vmap.")
        alignment.check_against(self.mean, b, "b")
        factored = precision.current(self._factored)
        self._code.check(factored.uses(), "factor")
        b = jnp.asarray(b) if tracers.is_traced(b) or isinstance(b, jax.Array) else _on_host(b)
        dtype = precision.type_of(b) or fields.default_float()
        if dtype != factored.series.y.dtype:
            factored = fields.cast(factored, dtype)
        if b.dtype.kind not in "fiub":
            raise TypeError(f"{operation} takes real numbers, got the type {b.dtype}.")
        length = len(self.mean)
        if b.ndim not in (1, 2) or len(b) != length:
            raise ValueError(
                f"{operation} takes shape ({length},) or ({length}, k), with one row for each "
                f"time; got {b.shape}."
            )
        if not b.size:
            return jnp.zeros(b.shape, dtype)
        plan = factored.plan.for_operands(factored, b, host=b.size <= _LARGEST_ON_THE_HOST)
        given = factored, b
        return _applied(
            *(jax.tree.map(np.asarray, given) if plan.on_host else given),
            plan=plan,
            operation=operation,
        )


def _on_host(b: Any) -> np.ndarray:
    """As floats, with NaN for a masked entry. What is not real numbers stays, to be reported."""
    refuse_unit(b, "b")
    array = np.asarray(b)
    if array.dtype == object and hasattr(b, "iloc"):
        return b.to_numpy(float)
    if array.dtype.kind not in "fiub":
        return array
    array = array.astype(float, copy=False)
    return np.where(mask_of(b), np.nan, array) if np.any(mask_of(b)) else array


def factor_of(data: Data) -> Factor:
    _, (plan,) = data.plans("other")
    log_det, mean, factored = _factor(data.model, with_most_slots(data.table), plan=plan)
    places = factored.places
    if places is not None and not tracers.is_traced(places):
        in_order = np.array_equal(np.asarray(places)[: data.length], np.arange(data.length))
        factored = factored._replace(places=None if in_order else places)
    mean = alignment.attach(padding.trimmed(mean, data.length), data.labels)
    return Factor(log_det, mean, factored, CodeVersion(factored.uses()))


@both_stages(uses_of)
def _factor(model: Model, table: Table, *, plan: Plan) -> tuple[Array, Array, _Factored]:
    def gains_and_mean(solver: PlainSolver, series: Series) -> tuple[Gains, Array]:
        rows = series.without_padding()
        gains = filtering.gains(solver.driver, rows, with_floor=True)
        own_start = model._observation_model().has_own_start
        mean = columns.prior_mean(solver.driver, rows, gains) if own_start else 0 * rows.dt
        return zero_padded((gains, mean), len(series.y))

    problem, evaluated = problem_of(plan, model, table)
    series = series_of(problem)
    gains, mean = dispatch(plan, gains_and_mean, series)
    xp = namespace(gains)
    seen = ~xp.isnan(series.y)
    valid = evaluated.valid & (True if series.flat is None else ~series.flat.any())
    singular = (seen & (gains.precision <= 0)).any()
    log_det = -xp.log(xp.where(gains.precision > 0, gains.precision, 1)).sum()
    log_det = xp.where(singular, -np.inf, log_det)
    mean = evaluated.table.restore(xp.where(seen, evaluated.mean + mean, 0))
    # The mask acts inside the recursion, since a copy of many columns costs as much as a pass does.
    gains = gains._replace(mask=tracers.nan_unless(seen.astype(mean.dtype), valid))
    factored = _Factored(series, gains, evaluated.table.places, Plan(plan.parallel, plan.mesh))
    return tracers.nan_unless(log_det, valid), tracers.nan_unless(mean, valid), factored


def _in_time_order(
    solver: PlainSolver, series: Series, gains: Gains, b: Columns, *, operation: str
) -> Columns:
    if operation == "matmul":
        xp = namespace(series.y)
        prior = filtering.gains(solver.driver, series._replace(y=xp.full_like(series.y, np.nan)))
        noise = xp.where(xp.isnan(series.y), 0, series.noise)
        prior = prior._replace(noise=noise, mask=gains.mask)
        return columns.multiply(solver.driver, series, prior, b)
    operations = {"solve": columns.solve, "whiten": columns.whiten, "unwhiten": columns.unwhiten}
    return operations[operation](solver.driver, series, gains, b)


@both_stages(lambda factored, _: factored.uses())
def _applied(factored: _Factored, b: Array, *, plan: Plan, operation: str) -> Array:
    series, gains, places, _ = factored
    run = functools.partial(_in_time_order, operation=operation)
    given = b.reshape(len(b), -1).astype(series.y.dtype)
    if places is None:
        first = series.first(len(b)), at(gains, slice(len(b)))
        return dispatch(plan, run, *first, given).reshape(b.shape)
    every = _spread(given, places[: len(b)], len(series.y))
    return dispatch(plan, run, series, gains, every)[places[: len(b)]].reshape(b.shape)


def _spread(b: Columns, places: Int[Array, " n"], length: int) -> Columns:
    """So many rows, with those of b at their places and zeros elsewhere."""
    if isinstance(b, np.ndarray):
        spread = np.zeros((length, b.shape[1]), b.dtype)
        spread[places] = b
        return spread  # pyright: ignore[reportReturnType]
    return jnp.zeros((length, b.shape[1]), b.dtype).at[places].set(b, unique_indices=True)

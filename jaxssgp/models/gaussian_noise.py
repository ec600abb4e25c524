"""Observations that are the process plus Gaussian noise, for which inference is exact."""

from collections.abc import Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .. import fields, rowvalues
from ..compiling import Use
from ..kernels.reading import reads_rows
from ..planning.plan import Plans
from ..rowvalues import Row, RowValue, rows_of
from ..series import ColumnSpec, Inputs, Table, first_row
from ..solvers import even_grid, likelihood
from ..solvers.base import Solver
from ..solvers.dispatch import dispatch, dispatch_score
from ..solvers.smoother import Smoother
from ..solvers.system import Rows, System
from ..statespace.dynamics import Dynamics
from ..statespace.steps import Belief, Scalar
from .base import Model, ModelAtRows, ObservationModel, Smoothed
from .results import standard_deviation


def observed(model: Model, evaluated: ModelAtRows) -> tuple[System, Rows, Bool[Array, ""]]:
    """What a solver needs, and whether the noise is valid."""
    table = evaluated.table
    seen = ~jnp.isnan(table.y)
    times_and_inputs, _ = rows_of(table)
    noise = GaussianNoise(model).noise_at(times_and_inputs, seen, table.y.dtype)
    extra = None if table.yerr is None else jnp.where(seen, table.yerr, 0) ** 2
    valid = jnp.asarray(True)
    if noise.ndim:
        valid = jnp.all(jnp.isfinite(noise) | ~seen)
        extra = jnp.where(seen, noise, 0) + (0 if extra is None else extra)
        noise = 0.0
    system, rows = evaluated.process.observed(table.y - evaluated.mean, noise, extra)
    return system, rows, valid


def score_by_plan(solver: Solver, problem: tuple[System, Rows]) -> Scalar:
    """The log likelihood, by the method of the solver's plan."""
    if solver.plan.method == "even grid":
        return even_grid.log_likelihood(*problem, solver.plan.gaps)
    return likelihood.log_likelihood(solver, *problem)


class GaussianNoise(ObservationModel[Any]):
    is_gaussian: ClassVar[bool] = True

    def column_specs(self) -> list[ColumnSpec]:
        return rowvalues.column_specs_of(self.model.noise_variance, role="a variance")

    def uses(self, inputs: list[Inputs]) -> Iterator[Use]:
        return rowvalues.uses_of([self.model.noise_variance], inputs)

    def noise_variances(self) -> dict[str, Any]:
        return {"noise_variance": self.model.noise_variance}

    def take(self, table: Table) -> tuple[Model, Table]:
        model = self.model
        noise = model.noise_variance
        exact = eqx.is_array(noise) and not fields.is_traced(noise) and not np.asarray(noise).any()
        instants = model.lag is None and model.duration is None
        alike = exact and not isinstance(model.mean, RowValue) and not reads_rows(model.kernel)
        if instants and alike and table.on_host:
            _check_agreement(table)
        return model, table

    @property
    def has_own_start(self) -> bool:
        return self.model.initial_state is not None

    def initial(self, dynamics: Dynamics) -> Belief | None:
        if self.model.initial_state is None:
            return None
        state = fields.cast(self.model.initial_state, dynamics.dtype)
        return dynamics.from_textbook(state.mean, state.covariance)

    def noise_at(self, rows: Row, wanted: Bool[Array, " n"], dtype: np.dtype) -> Array:
        noise = rowvalues.evaluate(self.model.noise_variance, rows, dtype, wanted)
        return fields.nan_unless(noise, noise >= 0) if noise.ndim else noise

    def log_likelihood(self, evaluated: ModelAtRows, plans: Plans) -> Scalar:
        system, rows, valid = observed(self.model, evaluated)
        return fields.nan_unless(dispatch_score(plans, score_by_plan, (system, rows)), valid)

    def smooth(self, evaluated: ModelAtRows, plans: Plans) -> Smoothed:
        system, rows, valid = observed(self.model, evaluated)
        smoother, value = dispatch(plans, Smoother.run, system, rows)
        return Smoothed(smoother, fields.nan_unless(value, valid), jnp.asarray(True))

    def draw(self, key: PRNGKeyArray, process: Float[Array, " n"], table: Table) -> Array:
        variance = self.noise_at(*rows_of(table), process.dtype)
        if table.yerr is not None:
            variance += fields.nan_unless(table.yerr**2, table.yerr >= 0)
        normal = jax.random.normal(key, process.shape, process.dtype)
        return process + standard_deviation(variance) * normal


def _check_agreement(table: Table) -> None:
    """Refuse two different values at one time, where neither has any noise."""
    exact = ~np.isnan(table.y) & (True if table.yerr is None else table.yerr == 0)
    order = table.times[exact].ordering()
    times = table.times[exact][order]
    y = table.y[exact][order]
    clash = (times[1:] - times[:-1] == 0) & (y[1:] != y[:-1])
    if clash.any():
        row = first_row(np.asarray(clash))
        raise ValueError(
            f"Two different values, {y[row]} and {y[row + 1]}, are observed at the same time, "
            f"{float(times[row]):.15g}, with no noise. Give a positive noise_variance or yerr."
        )

"""Observations that are the process plus Gaussian noise, for which inference is exact."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .. import fields, rowvalues, tracers
from .._linalg.trees import inner_product
from ..compiling import Use
from ..dynamics.process import Problem, series_of, to_textbook
from ..kalman import likelihood
from ..kalman.series import Series
from ..kalman.smoothing import Marginals
from ..kalman.steps import Scalar, Square, Vector
from ..kernels.reading import reads_rows
from ..rowvalues import Row, RowValue, rows_of
from ..series import ColumnSpec, Inputs, Table, first_row
from ..solvers.dispatch import Plan, Solver, dispatch, dispatch_score, with_variances_mended
from ..solvers.plain import PlainSolver
from .base import Model, ModelAtRows, ObservationModel, Smoothed
from .evaluation import evaluate_model
from .results import standard_deviation
from .stages import first_stage
from .structure import uses_of


def observed(model: Model, evaluated: ModelAtRows) -> tuple[Problem, ModelAtRows]:
    """What a solver needs; and the evaluated model, which is not valid unless its noise is."""
    table = evaluated.table
    seen = ~jnp.isnan(table.y)
    times_and_inputs, _ = rows_of(table)
    noise = GaussianNoise(model).noise_at(times_and_inputs, seen, table.y.dtype)
    extra = None if table.yerr is None else jnp.where(seen, table.yerr, 0) ** 2
    if noise.ndim:
        evaluated = evaluated._replace(valid=evaluated.valid & jnp.all(jnp.isfinite(noise) | ~seen))
        extra = jnp.where(seen, noise, 0) + (0 if extra is None else extra)
        noise = 0.0
    return evaluated.process.observed(table.y - evaluated.mean, noise, extra), evaluated


@first_stage(uses_of)
def problem_of(model: Model, table: Table) -> tuple[Problem, ModelAtRows]:
    """The first stage of every question about an exact model's own rows."""
    problem, evaluated = observed(model, evaluate_model(model, table))
    return problem, evaluated._replace(process=None, to_textbook=to_textbook(evaluated.process))


def _score(solver: Solver, problem: Problem) -> Scalar:
    return solver.log_likelihood(problem)


def _value(solver: PlainSolver, series: Series) -> tuple[Scalar, None]:
    return likelihood.value(solver.driver, series), None


def value_and_gradient(solver: PlainSolver, series: Series) -> tuple[Scalar, Series]:
    return likelihood.value_and_gradient(solver.driver, series)


def along(gradient: Series, problem: Problem) -> Scalar:
    """A function of the problem that has this gradient in its `Series`."""
    series = likelihood.real_parts(series_of(problem))
    series = series._replace(y=jnp.nan_to_num(series.y))
    return inner_product(gradient, series, series.y[0])


def _marginals(solver: Solver, problem: Problem) -> tuple[Scalar, Marginals]:
    value, marginals = solver.marginals(problem)
    return value, with_variances_mended(solver, problem, marginals)


class GaussianNoise(ObservationModel[Any]):
    def column_specs(self) -> list[ColumnSpec]:
        return rowvalues.column_specs_of(self.model.noise_variance, role="a variance")

    def uses(self, inputs: list[Inputs]) -> Iterator[Use]:
        return rowvalues.uses_of([self.model.noise_variance], inputs)

    def noise_variances(self) -> dict[str, Any]:
        return {"noise_variance": self.model.noise_variance}

    def take(self, table: Table) -> tuple[Model, Table]:
        model = self.model
        noise = model.noise_variance
        exact = eqx.is_array(noise) and not tracers.is_traced(noise) and not np.asarray(noise).any()
        instants = model.lag is None and model.duration is None and model.series is None
        alike = exact and not isinstance(model.mean, RowValue) and not reads_rows(model.kernel)
        if instants and alike and table.on_host:
            _check_agreement(table)
        return model, table

    @property
    def has_own_start(self) -> bool:
        return self.model.initial_state is not None

    def initial(self, dtype: np.dtype) -> tuple[Vector, Square] | None:
        state = fields.cast(self.model.initial_state, dtype)
        return None if state is None else (state.mean, state.covariance)

    def noise_at(self, rows: Row, wanted: Bool[Array, " n"], dtype: np.dtype) -> Array:
        noise = rowvalues.evaluate(self.model.noise_variance, rows, dtype, wanted)
        return tracers.nan_unless(noise, noise >= 0) if noise.ndim else noise

    def noise_of(self, table: Table, wanted: Bool[Array, " n"]) -> Float[Array, " #n"]:
        noise = self.noise_at(rows_of(table)[0], wanted, table.y.dtype)
        return noise if table.yerr is None else noise + table.yerr**2

    def log_likelihood(self, evaluated: ModelAtRows, plan: Plan) -> Scalar:
        problem, evaluated = observed(self.model, evaluated)
        return tracers.nan_unless(dispatch_score(plan, _score, problem), evaluated.valid)

    def on_host(self, table: Table, plan: Plan, *, slopes: bool) -> tuple[Scalar, Series | None]:
        series, evaluated = problem_of(plan, self.model, table)
        value, gradient = dispatch(plan, value_and_gradient if slopes else _value, series)
        return tracers.nan_unless(value, evaluated.valid), gradient

    def linearised(self, evaluated: ModelAtRows, slopes: Series) -> Scalar:
        return along(slopes, observed(self.model, evaluated)[0])

    def smooth(self, table: Table, plan: Plan) -> tuple[ModelAtRows, Smoothed]:
        problem, evaluated = problem_of(plan, self.model, table)
        value, marginals = dispatch(plan, _marginals, problem)
        if not plan.on_host:
            # A program that only predicts then has no use for this pass, and XLA drops it.
            noise = jnp.where(jnp.isnan(problem.y), 0, problem.noises())
            marginals = marginals._replace(y=problem.y, noise=noise)
        return evaluated, Smoothed(value, marginals, np.True_)  # pyright: ignore

    def draw(self, key: PRNGKeyArray, process: Float[Array, " n"], table: Table) -> Array:
        variance = self.noise_at(*rows_of(table), process.dtype)
        if table.yerr is not None:
            variance += tracers.nan_unless(table.yerr**2, table.yerr >= 0)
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

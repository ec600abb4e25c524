"""Observations through any likelihood, for which inference is approximate."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from .. import fields, tracers
from ..approximations.base import final_sites, log_evidence, solved
from ..approximations.sites import Problem
from ..compiling import Use
from ..kalman.series import Series
from ..kalman.steps import Scalar
from ..kernels.processes import DIRECTION, Processes
from ..likelihoods import checks, rowwise
from ..likelihoods.base import is_built_in, peak_of, traits_of
from ..likelihoods.observations import Observed, ObservedOnHost
from ..likelihoods.rowwise import Rowwise
from ..series import ColumnSpec, Inputs, Table, alignment
from ..solvers.dispatch import Plan, Solver, dispatch, dispatch_score, with_variances_mended
from ..solvers.plain import PlainSolver
from .base import Model, ModelAtRows, ObservationModel, Smoothed, part_of
from .evaluation import evaluate_model
from .gaussian_noise import along, value_and_gradient
from .observed import ObservedPrediction, observe
from .results import Prediction
from .stages import first_stage
from .structure import uses_of


def in_directions(table: Table, directions: Sequence[int]) -> Table:
    """Each row once for each of some directions of `kernels.processes`."""
    repeated = table.map(lambda column: column.repeat(len(directions), axis=0))
    return repeated.with_columns({DIRECTION: np.tile(np.array(directions, np.int32), len(table))})


class ThroughLikelihood(ObservationModel[Any]):
    @property
    def names(self) -> tuple[str, ...]:
        """Of the processes, if there are several."""
        return self.model.kernel.names if isinstance(self.model.kernel, Processes) else ()

    def for_the_filter(self, table: Table, *, observed: bool) -> Table:
        if not self.names:
            return table
        return in_directions(
            table, range(self.model.kernel._count if observed else len(self.names))
        )

    def passes(self) -> int:
        return self.model.method._typical_passes

    def column_specs(self) -> list[ColumnSpec]:
        return rowwise.column_specs_of(self.model.likelihood)

    def uses(self, inputs: list[Inputs]) -> Iterator[Use]:
        return rowwise.uses_of(self.model.likelihood, inputs, self.names)

    def noise_variances(self) -> dict[str, Any]:
        return {"likelihood.variance": getattr(self.model.likelihood, "variance", None)}

    @property
    def is_linked(self) -> bool:
        return traits_of(self.model.likelihood).linked

    def with_likelihood(self, likelihood: object) -> "ThroughLikelihood":
        own = checks.read_likelihood(likelihood)
        return ThroughLikelihood(fields.altered(self.model, likelihood=own))

    def with_own_columns(self, asked: Table, data: Callable[[], Table]) -> Table:
        names = rowwise.constant_columns(self.model.likelihood)
        if not names:
            return asked
        rows = data()
        checks.check_same_rows(self.model.likelihood, rows.times, asked.times)
        return asked.with_columns({name: rows.inputs.numbers[name] for name in names})

    def check_labels(self, labels: Mapping[str, Any]) -> None:
        for path, _, leaf in fields.ruled_leaves(self.model.likelihood) if labels else ():
            if own := alignment.labels_of(leaf):
                alignment.check({**labels, f"the likelihood's {path}": own["y"]})

    def take(self, table: Table) -> tuple[Model, Table]:
        if table.yerr is not None:
            raise TypeError("A latent model takes no yerr: its likelihood describes the noise.")
        likelihood, columns = rowwise.split(self.model.likelihood, len(table))
        table = table.with_columns(columns)
        checks.check_observations(likelihood, table)
        return fields.altered(self.model, likelihood=likelihood), table

    def explain_failure(self, table: Table) -> None:
        if not self.names:
            checks.check_possible(self.model.likelihood, table)

    @property
    def may_widen(self) -> bool:
        return not traits_of(self.model.likelihood).log_concave

    def noise_of(self, table: Table, wanted: Bool[Array, " n"]) -> Float[Array, " #n"]:
        if not is_built_in(self.model.likelihood):
            return jnp.zeros((), table.y.dtype)
        return Observed.of(self.model.likelihood, table).map(peak_of)[1] ** 2

    def problem(self, evaluated: ModelAtRows) -> Problem:
        mean = jnp.broadcast_to(evaluated.mean, evaluated.table.y.shape)
        directions = self.model.kernel._directions() if self.names else None
        observed = Observed.of(
            part_of(self.model, "likelihood"), evaluated.table, directions, self.names
        )
        return Problem(evaluated.process, jnp.where(jnp.isfinite(mean), mean, 0), observed)

    def log_likelihood(self, evaluated: ModelAtRows, plan: Plan) -> Scalar:
        problem = self.problem(evaluated)
        value = dispatch_score(plan, functools.partial(log_evidence, self.model.method), problem)
        return tracers.nan_unless(value, problem.observed.valid)

    def _staged(self, table: Table, plan: Plan) -> tuple[Problem, ModelAtRows]:
        """`problem` and the evaluated model, in a program or on the host."""
        if not plan.on_host:
            evaluated = evaluate_model(self.model, table)
            problem = self.problem(evaluated)
            return problem, evaluated._replace(valid=evaluated.valid & problem.observed.valid)
        series, (mean, directions, evaluated) = _process_of(plan, self.model, table)
        observed: Any = ObservedOnHost(
            self.model.likelihood, evaluated.table, directions, self.names
        )
        return Problem(series, mean, observed), evaluated

    def on_host(self, table: Table, plan: Plan, *, slopes: bool) -> tuple[Scalar, PyTree]:
        method = self.model.method

        def approximate(solver: PlainSolver, problem: Problem) -> tuple[Scalar, PyTree]:
            value, sites, fitted = solved(method, solver, problem)
            if not slopes:
                return value, None
            surrogate = method._surrogate(solver, problem, sites, fitted)
            each = (problem.process.observed(y, 0.0, surrogate.noise) for y in surrogate.series)
            gradients = [value_and_gradient(solver, cast(Series, x))[1] for x in each]
            gradient = jax.tree.map(
                lambda *x: sum(map(np.multiply, surrogate.signs, x)), *gradients
            )
            return value, (gradient, surrogate)

        problem, evaluated = self._staged(table, plan)
        value, found = dispatch(plan, approximate, problem)
        return tracers.nan_unless(value, evaluated.valid), found

    def linearised(self, evaluated: ModelAtRows, slopes: PyTree) -> Scalar:
        gradient, surrogate = slopes
        through_kernel = along(gradient, evaluated.process.observed(surrogate.noise, 0.0))
        return through_kernel + surrogate.local(self.model.method, self.problem(evaluated))

    def smooth(self, table: Table, plan: Plan) -> tuple[ModelAtRows, Smoothed]:
        method = self.model.method

        def approximate(solver: Solver, problem: Problem) -> Smoothed:
            sites, converged = final_sites(method, solver, problem)
            value, marginals = solver.marginals(problem.gaussian(sites))
            evidence = method._evidence(problem, sites, problem.fitted(sites, marginals))
            marginals = with_variances_mended(solver, problem.gaussian(sites), marginals)
            return Smoothed(tracers.nan_unless(evidence, value == value), marginals, converged)

        problem, evaluated = self._staged(table, plan)
        value, marginals, converged = dispatch(plan, approximate, problem)
        valid = evaluated.valid & (value == value)
        return evaluated._replace(valid=valid), Smoothed(value, marginals, converged & valid)

    def predictive(self, process: Prediction, rows: Callable[[], Table]) -> ObservedPrediction:
        likelihood, columns = rowwise.split(self.model.likelihood, len(process.mean))
        table = rows().with_columns(columns)
        checks.check_row_values(likelihood, table)
        return observe(Rowwise.of(likelihood, table), process)

    def check_drawable(self, table: Table) -> None:
        checks.check_row_values(self.model.likelihood, table)

    def draw(self, key: PRNGKeyArray, process: Float[Array, " n"], table: Table) -> Array:
        each = fields.cast(Rowwise.of(self.model.likelihood, table), process.dtype)
        if not hasattr(each.at(each.rows), "sample"):
            raise TypeError("To draw y, give the likelihood a method sample(key, f).")
        keys = jax.random.split(key, len(process))
        known = jnp.isfinite(process) & each.allows()
        # A sampler that rejects could run for ever on NaN.
        each = each.rearranged(lambda x: jnp.where(known, x, jnp.ones_like(x)))
        draws = each.map(lambda own, *row: own.sample(*row), keys, jnp.where(known, process, 0))
        return jnp.where(known, draws.astype(process.dtype), jnp.nan)


@first_stage(uses_of)
def _process_of(model: Model, table: Table) -> tuple[Any, tuple[Array, Array | None, ModelAtRows]]:
    evaluated = evaluate_model(model, table)
    process, mean, observed = ThroughLikelihood(model).problem(evaluated)
    evaluated = evaluated._replace(process=None, valid=evaluated.valid & observed.valid)
    return process.observed(mean, 0.0, mean), (mean, observed.directions, evaluated)

"""A Gaussian process seen through a likelihood that need not be Gaussian."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import fields
from ..approximations import Laplace
from ..approximations.base import Approximation, final_sites, log_evidence
from ..approximations.sites import Problem
from ..compiling import Use
from ..kalman.steps import Scalar
from ..kernels import Kernel
from ..likelihoods import rowwise
from ..likelihoods.base import traits_of
from ..likelihoods.rowwise import Observed, Rowwise
from ..rowvalues import Column, RowValue
from ..series import ColumnSpec, Inputs, Table, Times
from ..solvers.choices import Choice
from ..solvers.dispatch import Plan, Solver, dispatch, dispatch_score
from ..statics import float_paths
from ..warning import warn
from .base import Model, ModelAtRows, ObservationModel, Remembered, Smoothed, part_of
from .draws import sample_prior
from .evaluation import evaluate_model
from .explanation import Explanation, explanation_of
from .likelihood import log_likelihood_of
from .observed import ObservedPrediction, observe
from .posterior import Posterior, posterior_of
from .reading import Data, read_data
from .results import Prediction


class LatentGaussianProcess(Model):
    """y ~ likelihood(f(t)), where the process f has the given mean and kernel.

    Args:
        kernel: a `kernels.Kernel`.
        likelihood: one from `likelihoods`, or any object with `log_prob(y, f)`.
        mean: as for `GaussianProcess`.
        method: `approximations.Laplace()`, the default, or `approximations.Variational()`.
        solver: as for `GaussianProcess`.
        start: as for `GaussianProcess`.
        time_unit: as for `GaussianProcess`.
        lag: as for `GaussianProcess`.
        duration: as for `GaussianProcess`.

    Examples:
        >>> model = ssgp.LatentGaussianProcess(kernels.Matern12(5.0), ssgp.likelihoods.Poisson())
        >>> bool(model.condition([0.0, 1.0, 2.0], [3, 0, 5]).converged)
        True
    """

    kernel: Kernel
    likelihood: Any
    mean: Any
    method: Approximation = eqx.field(static=True)
    solver: Choice = eqx.field(static=True)
    start: Times | None = fields.field("constant", converter=fields.unchanged)
    time_unit: str = eqx.field(static=True)  # pyright: ignore[reportGeneralTypeIssues]
    lag: Array | RowValue | None = fields.field("real", converter=fields.unchanged)
    duration: Array | Column | None = fields.field("constant", converter=fields.unchanged)
    _constants: frozenset[str] = eqx.field(static=True)  # pyright: ignore[reportGeneralTypeIssues]
    _duration: Remembered = eqx.field(static=True)  # pyright: ignore[reportGeneralTypeIssues]

    def __init__(
        self,
        kernel: Kernel,
        likelihood: Any,
        mean: Any = None,
        *,
        method: Approximation | None = None,
        solver: Choice = None,
        start: Any = None,
        time_unit: str = "D",
        lag: Any = None,
        duration: Any = None,
    ) -> None:
        if method is not None and not isinstance(method, Approximation):
            raise TypeError(
                f"method must be approximations.Laplace(), Variational() or None, got {method!r}."
            )
        self._set_options(kernel, mean, solver, start, time_unit, lag, duration)
        self.likelihood = rowwise.read_likelihood(likelihood)
        self._constants |= float_paths(self.likelihood, "likelihood")
        self.method = Laplace() if method is None else method

    def log_likelihood(self, t: Any, y: Any, *, inputs: Any = None) -> Float[Array, ""]:
        """The approximate log evidence.

        Args:
            t: the times, of shape (n,). They may be unsorted, repeated or datetimes.
            y: the values, of shape (n,), with NaN where one is missing.
            inputs: a mapping or a DataFrame with the columns that the model names, each of
                shape (n,).

        Returns:
            A scalar; NaN, with a warning, if the approximation did not converge.
        """
        data = read_data(self, t, y, None, inputs, "likelihood")
        value = log_likelihood_of(data)
        if not fields.is_traced(value):
            self._warn_unless(not np.isnan(value), data)
        return value

    def explain(self, t: Any, y: Any, yerr: Any = None, *, inputs: Any = None) -> Explanation:
        """Say which algorithm `fit` and `log_likelihood` would use, and why. It compiles nothing.

        Args:
            t: the times, of shape (n,). They may be unsorted, repeated or datetimes.
            y: the values, of shape (n,), with NaN where one is missing.
            yerr: None, since the likelihood describes the noise.
            inputs: a mapping or a DataFrame with the columns that the model names, each of
                shape (n,).

        Returns:
            An object with `method`, `state_dim` and `reasons`.
        """
        return explanation_of(read_data(self, t, y, yerr, inputs, "likelihood"))

    def condition(self, t: Any, y: Any, *, inputs: Any = None) -> Posterior:
        """Condition the process on all the rows, approximately.

        Args:
            t: the times, of shape (n,). They may be unsorted, repeated or datetimes.
            y: the values, of shape (n,), with NaN where one is missing.
            inputs: a mapping or a DataFrame with the columns that the model names, each of
                shape (n,).

        Returns:
            A `Posterior`, whose `converged` says whether to trust it.
        """
        data = read_data(self, t, y, None, inputs, "marginals")
        posterior = posterior_of(data)
        if not fields.is_traced(posterior.converged):
            self._warn_unless(bool(posterior.converged), data)
        return posterior

    def sample(
        self,
        key: PRNGKeyArray,
        t: Any,
        shape: int | tuple[int, ...] = (),
        *,
        noise: bool = False,
        inputs: Any = None,
    ) -> Float[Array, "*shape n"]:
        """Draws from the prior.

        Args:
            key: a JAX random key.
            t: the times, of shape (n,).
            shape: how many draws, as an int or a tuple.
            noise: whether to draw y rather than the process.
            inputs: the columns that the model names, each of shape (n,).

        Returns:
            Shape `shape + (n,)`.
        """
        return sample_prior(self, key, t, shape, noise, None, inputs)

    def _observation_model(self) -> "ThroughLikelihood":
        return ThroughLikelihood(self)

    def _warn_unless(self, converged: bool, data: Data) -> None:
        if not converged:
            data.model._observation_model().explain_failure(data.table)
            warn(
                f"The {type(self.method).__name__} approximation did not converge. Raise its "
                "max_steps, use float64, or bring the mean and the kernel nearer to the data."
            )


class ThroughLikelihood(ObservationModel[LatentGaussianProcess]):
    is_gaussian: ClassVar[bool] = False

    def column_specs(self) -> list[ColumnSpec]:
        return rowwise.column_specs_of(self.model.likelihood)

    def uses(self, inputs: list[Inputs]) -> Iterator[Use]:
        return rowwise.uses_of(self.model.likelihood, inputs)

    def noise_variances(self) -> dict[str, Any]:
        return {"likelihood.variance": getattr(self.model.likelihood, "variance", None)}

    @property
    def is_linked(self) -> bool:
        return traits_of(self.model.likelihood).linked

    def with_likelihood(self, likelihood: object) -> "ThroughLikelihood":
        own = rowwise.read_likelihood(likelihood)
        return ThroughLikelihood(fields.altered(self.model, likelihood=own))

    def with_own_columns(self, asked: Table, data: Callable[[], Table]) -> Table:
        names = rowwise.constant_columns(self.model.likelihood)
        if not names:
            return asked
        rows = data()
        rowwise.check_same_rows(self.model.likelihood, rows.times, asked.times)
        return asked.with_columns({name: rows.inputs.numbers[name] for name in names})

    def take(self, table: Table) -> tuple[LatentGaussianProcess, Table]:
        if table.yerr is not None:
            raise TypeError("A latent model takes no yerr: its likelihood describes the noise.")
        likelihood, columns = rowwise.split(self.model.likelihood, len(table))
        table = table.with_columns(columns)
        rowwise.check_observations(likelihood, table)
        return fields.altered(self.model, likelihood=likelihood), table

    def explain_failure(self, table: Table) -> None:
        rowwise.check_possible(self.model.likelihood, table)

    @property
    def may_widen(self) -> bool:
        return not traits_of(self.model.likelihood).log_concave

    def problem(self, evaluated: ModelAtRows) -> Problem:
        mean = jnp.broadcast_to(evaluated.mean, evaluated.table.y.shape)
        observed = Observed.of(part_of(self.model, "likelihood"), evaluated.table)
        return Problem(evaluated.process, jnp.where(jnp.isfinite(mean), mean, 0), observed)

    def log_likelihood(self, evaluated: ModelAtRows, plan: Plan) -> Scalar:
        problem = self.problem(evaluated)
        value = dispatch_score(plan, functools.partial(log_evidence, self.model.method), problem)
        return fields.nan_unless(value, problem.observed.valid)

    def smooth(self, table: Table, plan: Plan) -> tuple[ModelAtRows, Smoothed]:
        method = self.model.method

        def approximate(solver: Solver, problem: Problem) -> Smoothed:
            sites, converged = final_sites(method, solver, problem)
            value, marginals = solver.marginals(problem.gaussian(sites))
            evidence = method._evidence(problem, sites, problem.fitted(sites, marginals))
            return Smoothed(fields.nan_unless(evidence, ~jnp.isnan(value)), marginals, converged)

        evaluated = evaluate_model(self.model, table)
        problem = self.problem(evaluated)
        value, marginals, converged = dispatch(plan, approximate, problem)
        valid = evaluated.valid & problem.observed.valid & ~jnp.isnan(value)
        return evaluated._replace(valid=valid), Smoothed(value, marginals, converged & valid)

    def predictive(self, process: Prediction, rows: Callable[[], Table]) -> ObservedPrediction:
        likelihood, columns = rowwise.split(self.model.likelihood, len(process.mean))
        table = rows().with_columns(columns)
        rowwise.check_row_values(likelihood, table)
        return observe(Rowwise.of(likelihood, table), process)

    def check_drawable(self, table: Table) -> None:
        rowwise.check_row_values(self.model.likelihood, table)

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

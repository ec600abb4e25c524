"""A Gaussian process seen through a likelihood that need not be Gaussian."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import fields
from ..approximations import Laplace
from ..approximations.base import Approximation, evidence_at, final_sites, log_evidence
from ..approximations.sites import Problem
from ..kernels import Kernel
from ..likelihoods import rowwise
from ..likelihoods.base import traits_of
from ..likelihoods.rowwise import Observed, Rowwise
from ..rowvalues import Column, RowValue
from ..series import ColumnSpec, Inputs, Table, Times
from ..solvers.choices import Choice, solver_for
from ..solvers.smoother import Smoother
from ..statespace.steps import Scalar
from .base import Model, ModelAtRows, ObservationModel, Remembered, Smoothed
from .draws import sample_prior
from .evidence import for_likelihood, log_likelihood
from .observed import ObservedPrediction, observe
from .posterior import Posterior, posterior_of
from .reading import read_data
from .results import Prediction


class LatentGaussianProcess(Model):
    """y ~ likelihood(f(t)), where the process f has the given mean and kernel.

    In every method, `t` and `y` have shape (n,), NaN in `y` means missing, and `inputs` holds
    the columns that the model names.

    Args:
        kernel, mean, solver, start, time_unit, lag, duration: as for `GaussianProcess`.
        likelihood: one from `likelihoods`, or any object with `log_prob(y, f)`.
        method: `approximations.Laplace()`, the default, or `approximations.Variational()`.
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
        self.method = Laplace() if method is None else method

    def log_likelihood(self, t: Any, y: Any, *, inputs: Any = None) -> Float[Array, ""]:
        """The approximate log evidence, a scalar; NaN if the approximation did not converge."""
        data = read_data(self, t, y, None, inputs)
        value = log_likelihood(data.model, for_likelihood(data))
        if not fields.is_traced(value):
            self._warn_unless(not np.isnan(value))
        return value

    def condition(self, t: Any, y: Any, *, inputs: Any = None) -> Posterior:
        """The approximate posterior. Its `converged` says whether to trust it."""
        posterior = posterior_of(read_data(self, t, y, None, inputs))
        if not fields.is_traced(posterior.converged):
            self._warn_unless(bool(posterior.converged))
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
        """Draws from the prior at the times `t`, of shape `shape + (len(t),)`.

        They are of the process, or with `noise=True` of the observations.
        """
        return sample_prior(self, key, t, shape, noise, None, inputs)

    def _observation_model(self) -> "ThroughLikelihood":
        return ThroughLikelihood(self)

    def _warn_unless(self, converged: bool) -> None:
        if not converged:
            warnings.warn(
                f"The {type(self.method).__name__} approximation did not converge. Raise its "
                "max_steps, use float64, or bring the mean and the kernel nearer to the data.",
                stacklevel=3,
            )


class ThroughLikelihood(ObservationModel[LatentGaussianProcess]):
    def specs(self) -> list[ColumnSpec]:
        return rowwise.column_specs_of(self.model.likelihood)

    def take(self, table: Table) -> tuple[LatentGaussianProcess, Table]:
        if table.yerr is not None:
            raise TypeError("A latent model takes no yerr: its likelihood describes the noise.")
        likelihood, columns = rowwise.split(self.model.likelihood, len(table))
        table = table.with_columns(columns)
        rowwise.check_observations(likelihood, table)
        return fields.altered(self.model, likelihood=likelihood), table

    @property
    def may_widen(self) -> bool:
        return not traits_of(self.model.likelihood).log_concave

    def problem(self, evaluated: ModelAtRows) -> Problem:
        mean = jnp.broadcast_to(evaluated.mean, evaluated.table.y.shape)
        observed = Observed.of(self.model.likelihood, evaluated.table)
        return Problem(evaluated.process, jnp.where(jnp.isfinite(mean), mean, 0), observed)

    def log_likelihood(self, evaluated: ModelAtRows) -> Scalar:
        model = self.model
        problem = self.problem(evaluated)
        value = log_evidence(model.method, solver_for(model.solver), problem)
        return fields.nan_unless(value, problem.observed.valid)

    def smooth(self, evaluated: ModelAtRows) -> Smoothed:
        method = self.model.method
        solver = solver_for(self.model.solver)
        problem = self.problem(evaluated)
        sites, converged = final_sites(method, solver, problem)
        valid = problem.observed.valid
        value = evidence_at(method, problem, sites, problem.fit(solver, sites))
        smoother, _ = Smoother.run(solver, *problem.gaussian(sites))
        return Smoothed(
            smoother, fields.nan_unless(value, valid), converged & valid & evaluated.valid
        )

    def predictive(self, process: Prediction, inputs: Inputs) -> ObservedPrediction:
        likelihood, columns = rowwise.split(self.model.likelihood, len(process.mean))
        return observe(Rowwise.of(likelihood, inputs.numbers | columns), process)

    def draw(self, key: PRNGKeyArray, process: Float[Array, " n"], table: Table) -> Array:
        each = fields.cast(Rowwise.of(self.model.likelihood, table.inputs.numbers), process.dtype)
        if not hasattr(each.at(each.rows), "sample"):
            raise TypeError("To draw y, give the likelihood a method sample(key, f).")
        keys = jax.random.split(key, len(process))
        known = jnp.isfinite(process)
        # A sampler that rejects could run for ever on NaN.
        each = each.rearranged(lambda x: jnp.where(known, x, jnp.ones_like(x)))
        draws = each.map(lambda own, *row: own.sample(*row), keys, jnp.where(known, process, 0))
        return jnp.where(known, draws.astype(process.dtype), jnp.nan)

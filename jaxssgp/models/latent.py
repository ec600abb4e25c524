"""A Gaussian process seen through a likelihood that need not be Gaussian."""

import warnings
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import fields
from ..approximations import Laplace
from ..approximations.base import Approximation, final_sites, log_evidence
from ..approximations.sites import Problem
from ..kernels import Kernel
from ..likelihoods.base import Likelihood
from ..likelihoods.rowwise import Observed, Rowwise, check_observations, per_row, read_likelihood
from ..series import Series, Times
from ..solvers.base import Solver
from ..solvers.smoother import Smoother
from .base import Frame, Model, read_options
from .observed import observe
from .posterior import Posterior
from .results import Prediction


class LatentGaussianProcess(Model):
    """y ~ likelihood(f(t)), where the process f has the given mean and kernel.

    In every method, `t` and `y` have shape (n,), and NaN in `y` means missing.

    Args:
        kernel, mean, solver, start, time_unit: as for `GaussianProcess`.
        likelihood: one from `likelihoods`, or any object with `log_prob(y, f)`.
        method: `approximations.Laplace()`, the default, or `approximations.Variational()`.
    """

    kernel: Kernel
    likelihood: Any
    mean: Any
    method: Approximation = eqx.field(static=True)
    solver: Solver | None = eqx.field(static=True)
    start: Times | None = fields.field("constant", converter=lambda start: start)
    time_unit: str = eqx.field(static=True)  # pyright: ignore[reportGeneralTypeIssues]

    def __init__(
        self,
        kernel: Kernel,
        likelihood: Any,
        mean: Any = None,
        *,
        method: Approximation | None = None,
        solver: Solver | None = None,
        start: Any = None,
        time_unit: str = "D",
    ) -> None:
        if method is not None and not isinstance(method, Approximation):
            raise TypeError(
                f"method must be approximations.Laplace(), Variational() or None, got {method!r}."
            )
        self.mean, self.start = read_options(kernel, mean, solver, start, time_unit)
        self.kernel, self.solver, self.time_unit = kernel, solver, time_unit
        self.likelihood = read_likelihood(likelihood)
        self.method = Laplace() if method is None else method

    def log_likelihood(self, t: Any, y: Any) -> Float[Array, ""]:
        """The approximate log evidence, a scalar; NaN if the approximation did not converge."""
        value = _log_likelihood(self, self._read(t, y))
        if not fields.is_traced(value):
            self._warn_unless(not np.isnan(value))
        return value

    def condition(self, t: Any, y: Any) -> Posterior:
        """The approximate posterior. Its `converged` says whether to trust it."""
        posterior = self._condition(self._read(t, y))
        if not fields.is_traced(posterior.converged):
            self._warn_unless(bool(posterior.converged))
        return posterior

    def _warn_unless(self, converged: bool) -> None:
        if not converged:
            warnings.warn(
                f"The {type(self.method).__name__} approximation did not converge. Raise its "
                "max_steps, use float64, or bring the mean and the kernel nearer to the data.",
                stacklevel=3,
            )

    def _read(self, t: Any, y: Any, yerr: Any = None) -> Series:
        if yerr is not None:
            raise TypeError("A latent model takes no yerr: its likelihood describes the noise.")
        series = super()._read(t, y)
        check_observations(self.likelihood, series)
        return series

    @property
    def _may_widen(self) -> bool:
        return not (isinstance(self.likelihood, Likelihood) and self.likelihood._log_concave)

    def _problem(self, series: Series, *, observed_only: bool = False) -> tuple[Frame, Problem]:
        frame = self._frame(series, observed_only=observed_only)
        observed, mean = Observed.of(self.likelihood, frame.series), frame.mean + 0 * frame.dt
        problem = Problem(self._dynamics(frame.dt.dtype), frame.dt, mean, observed)
        return frame._replace(valid=frame.valid & observed.valid), problem

    def _log_likelihood(self, series: Series) -> Float[Array, ""]:
        frame, problem = self._problem(series, observed_only=True)
        return fields.poisoned(log_evidence(self.method, self._solver, problem), frame.valid)

    def _condition(self, series: Series) -> Posterior:
        return _condition(self, series)

    def _observed(self, process: Prediction, likelihood: Any) -> Any:
        return observe(
            self.likelihood if likelihood is None else read_likelihood(likelihood), process
        )

    def _check_describes(self, series: Series, queries: Times) -> None:
        if len(queries) != len(series) or fields.is_traced((series, queries)):
            return
        if any(per_row(self.likelihood, len(series))):
            times, queries = (x.map(np.asarray) for x in (series.restore(series.times), queries))
            if (times.precedes(queries) | queries.precedes(times)).any():
                raise ValueError(
                    "The likelihood has one value for each row of the data, but these are other "
                    "times. Pass theirs, as in likelihood=Poisson(exposure)."
                )

    def _left_out(self, process: Prediction, series: Series) -> Any:
        return observe(self.likelihood, process)

    def _noisy(self, key: PRNGKeyArray, process: Float[Array, " n"]) -> Float[Array, " n"]:
        rowwise = Rowwise.of(self.likelihood, len(process), process.dtype)
        if not hasattr(rowwise.at(rowwise.rows), "sample"):
            raise TypeError("To draw y, give the likelihood a method sample(key, f).")
        keys = jax.random.split(key, len(process))
        return rowwise.map(lambda each, *args: each.sample(*args), keys, process).astype(
            process.dtype
        )


_log_likelihood = jax.jit(LatentGaussianProcess._log_likelihood)


@jax.jit
def _condition(model: LatentGaussianProcess, series: Series) -> Posterior:
    (frame, problem), solver = model._problem(series), model._solver
    sites, converged = final_sites(model.method, solver, problem)
    rows = problem.rows(sites)
    value = model.method._evidence(problem, sites, problem.fit(solver, sites))
    smoother, _ = Smoother.run(solver, problem.system(rows), rows)
    return Posterior._of(model, frame, smoother, value, converged & frame.valid)

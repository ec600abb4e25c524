"""A Gaussian process seen through a likelihood that need not be Gaussian."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .. import fields, precision, tracers
from ..approximations import Laplace, Variational
from ..approximations.base import Approximation
from ..compiling import code_unchanged
from ..kernels import Kernel
from ..kernels.processes import Processes
from ..likelihoods import checks
from ..rowvalues import Column, RowValue
from ..series import Times
from ..solvers.choices import Choice
from ..statics import float_paths
from ..warning import warn
from . import many, several
from .base import Model, Remembered
from .draws import sample_prior
from .explanation import Explanation, explanation_of
from .likelihood import log_likelihood_of
from .posterior import Posterior, posterior_of
from .reading import Data, read_data
from .through_likelihood import ThroughLikelihood


class LatentGaussianProcess(Model):
    """y ~ likelihood(f(t)), where the process f has the given mean and kernel.

    Args:
        kernel: a `kernels.Kernel`; or a dict of them, for several independent processes. The
            likelihood's `f` and `mean` are then dicts by the same names.
        likelihood: one from `likelihoods`, or any object with `log_prob(y, f)`.
        mean: as for `GaussianProcess`.
        method: `approximations.Laplace()` or `approximations.Variational()`. The default is the
            first, unless the log density has a kink at f = y and so no curvature to go by.
        solver: as for `GaussianProcess`.
        start: as for `GaussianProcess`.
        time_unit: as for `GaussianProcess`.
        lag: as for `GaussianProcess`.
        duration: as for `GaussianProcess`.
        series: as for `GaussianProcess`.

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
    series: str | None = eqx.field(static=True)  # pyright: ignore[reportGeneralTypeIssues]
    _constants: frozenset[str] = eqx.field(static=True)  # pyright: ignore[reportGeneralTypeIssues]
    _duration: Remembered = eqx.field(static=True)  # pyright: ignore[reportGeneralTypeIssues]
    _reliable: Array | None  # pyright: ignore[reportGeneralTypeIssues]

    def __init__(
        self,
        kernel: Kernel | Mapping[str, Kernel],
        likelihood: Any,
        mean: Any = None,
        *,
        method: Approximation | None = None,
        solver: Choice = None,
        start: Any = None,
        time_unit: str = "D",
        lag: Any = None,
        duration: Any = None,
        series: str | None = None,
    ) -> None:
        if method is not None and not isinstance(method, Approximation):
            raise TypeError(
                f"method must be approximations.Laplace(), Variational() or None, got {method!r}."
            )
        kernel = Processes.of(kernel) if isinstance(kernel, Mapping) else kernel
        names = kernel.names if isinstance(kernel, Processes) else ()
        if names and (duration is not None or getattr(solver, "mesh", None) is not None):
            raise ValueError("A model with several processes takes no duration and no mesh.")
        self._set_options(kernel, mean, solver, start, time_unit, lag, duration, series)
        self.likelihood = checks.read_likelihood(likelihood, names)
        checks.check_takes(self.likelihood, names)
        self._constants |= float_paths(self.likelihood, "likelihood")
        self.method = method or (
            Variational() if not names and checks.has_kink(self.likelihood) else Laplace()
        )
        if series is not None:
            many.check_model(self)

    @precision.follows("y")
    @code_unchanged()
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
        if not tracers.is_traced(value):
            self._warn_unless(not np.isnan(value), data)
        return value

    @precision.follows("y")
    def explain(self, t: Any, y: Any, yerr: Any = None, *, inputs: Any = None) -> Explanation:
        """Say which algorithm a `fit` to these data would use, and why. It compiles nothing.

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

    @precision.follows("y")
    @code_unchanged()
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
        posterior = posterior_of(
            data, several.JointPosterior if isinstance(self.kernel, Processes) else Posterior
        )
        if not tracers.is_traced(posterior.converged):
            self._warn_unless(bool(posterior.converged), data)
        return posterior

    @precision.follows("t")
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
            Shape `shape + (n,)`; for several processes and no noise, a dict of such arrays.
        """
        if isinstance(self.kernel, Processes):
            return several.sample_prior(self, key, t, shape, noise, inputs)  # pyright: ignore
        return sample_prior(self, key, t, shape, noise, None, inputs)

    def _observation_model(self) -> ThroughLikelihood:
        return ThroughLikelihood(self)

    def _warn_unless(self, converged: bool, data: Data) -> None:
        if not converged:
            data.model._observation_model().explain_failure(data.table)
            warn(
                f"The {type(self.method).__name__} approximation did not converge. Raise its "
                "max_steps, or bring the mean and the kernel nearer to the data. For a log density "
                "that is not smooth, use method=approximations.Variational()."
            )

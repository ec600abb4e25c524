"""Maximum likelihood and maximum a posteriori fits."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import fields, limits
from .._xla.refusal import refusing_gradients
from ..compiling import CodeVersion
from ..kernels.reading import has_flat_prior
from ..models import parameters
from ..models.base import Model, shown
from ..models.likelihood import log_likelihood_of
from ..models.reading import read_data
from ..printing import as_html, as_table
from ..progress import shows_bar
from ..series import padding
from ..solvers.dispatch import Plan, plans_for
from ..statics import hide_static
from ..warning import warn
from . import advice, running, uncertainty
from .coordinates import Coordinates, Position
from .objective import Task
from .transforms import by_name, check_model, space_of

_NO_GRADIENT = (
    "fit has no gradient, since it runs until it converges. Wrap its arguments in "
    "jax.lax.stop_gradient, and differentiate the fitted model's log_likelihood."
)


class FitResult(fields.Module):
    """What `fit` returns.

    Attributes:
        model: the best model found.
        log_likelihood: its log likelihood, without the priors; a scalar.
        converged: whether it is at an optimum: the gradient vanished, as nearly as rounding
            allows, and no parameter does better at the data's own scale.
        steps: how many steps were taken. The first only evaluates the start.
        history: the objective, −(log likelihood + log priors), at each step; shape
            (max_steps,), padded with NaN.
        reason: why the fit ended, in words.
    """

    model: Any
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, " max_steps"]
    _task: Task
    _optimum: tuple[Coordinates, Position] | None
    _code: CodeVersion = eqx.field(static=True)

    @property
    def reason(self) -> str:
        """Why the fit ended, in words. For a batch, each member's reason is on its own line."""
        if fields.is_traced(self.converged):
            return "not known under jit or vmap"
        flags = self.converged, self.steps >= self.history.shape[-1], self.log_likelihood
        members = zip(*(np.ravel(x) for x in flags), strict=True)
        return "\n".join(advice.reason_for(*member) for member in members)

    def standard_errors(self) -> dict[str, Float[Array, "..."]]:
        """By name and on the natural scale, from the Hessian, in each parameter's shape.

        A parameter that the data do not identify gets infinity, and a warning.
        """
        if self._optimum is None:
            return {}
        if self.log_likelihood.ndim:
            return jax.vmap(FitResult.standard_errors)(self)
        self._code.check(self._task.uses(), "fit")
        errors = uncertainty.standard_errors(self._task, *self._optimum, len(self.history))
        free = self._task.space.without_held().transforms
        errors = {name: errors[name] for name in self.model.parameters() if name in free}
        if not fields.is_traced(errors):
            errors |= padding.to_device(errors, padding.device_of(self.log_likelihood))
            open_ended = [name for name, error in errors.items() if not np.isfinite(error).all()]
            if open_ended:
                warn(
                    f"These parameters are not identified, so their standard errors are infinite: "
                    f"{open_ended}. The objective is flat in them, or they are at a bound, or the "
                    "fit has not converged. Fix one of them, or give it a prior."
                )
        return errors

    def __repr__(self) -> str:
        title, values = self._summary()
        return f"{title}\n{as_table(values)}"

    def _repr_html_(self) -> str:
        return as_html(*self._summary())

    def _summary(self) -> tuple[str, dict[str, Any]]:
        title = "FitResult"
        if eqx.is_array(self.converged) and not fields.is_traced(self.converged):
            flags = np.asarray(self.converged)
            title += ": converged" if flags.all() else ": NOT converged"
            title += f" ({flags.sum()} of {flags.size} did)" if flags.ndim else ""
        return title, {"log likelihood": self.log_likelihood, "steps": self.steps} | shown(
            self.model
        )


def fit(
    model: Model,
    t: Any,
    y: Any,
    yerr: Any = None,
    *,
    inputs: Any = None,
    optimizer: Any = None,
    max_steps: int = 500,
    fixed: Iterable[str] = (),
    priors: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Maximise the log likelihood, plus any log priors. It runs under `jit` and `vmap`.

    On concrete data it warns if it has not converged, or if there is no maximum.

    Args:
        model: the model to start from.
        t, y, yerr: the data, each of shape (n,).
        inputs: the columns that the model names, each with n entries.
        optimizer: any optax optimizer; by default L-BFGS, with a line search.
        max_steps: the most steps to take.
        fixed: names of parameters to hold. Here and below, `*` is a wildcard.
        priors: by name, a function from the natural value to its log density, or an object with
            `log_prob`. No Jacobian is added.
        bounds: by name, (low, high), with None for an open end.
        progress: whether to show a bar; by default, in a terminal or a notebook.

    Returns:
        The fitted model, with its log likelihood and whether it converged.

    Examples:
        >>> t = np.linspace(0, 20, 200)
        >>> y = np.sin(t) + 0.1 * np.random.default_rng(0).normal(size=200)
        >>> result = ssgp.fit(ssgp.GaussianProcess(kernels.Matern32(1.0), 1.0), t, y)
        >>> result.reason
        'converged'
    """
    check_model(model)
    fields.check_count("max_steps", max_steps, 0)
    limits.check_at_most("max_steps", max_steps, limits.MOST_STEPS, "A few hundred usually do.")
    _check_optimizer(optimizer)
    model = fields.with_arrays(model)
    data = read_data(model, t, y, yerr, inputs, "likelihood")
    space = space_of(data.model, fixed, bounds)
    task = Task(
        space,
        _read_priors(priors, model),
        data.table,
        Plan(data.structure.parallel, data.structure.mesh),
    )
    code = CodeVersion(task.uses())
    advice.warn_of_constants(model)
    if not space.transforms:
        value = log_likelihood_of(data)
        history = padding.to_device(np.full(max_steps, np.nan, value.dtype))
        steps = jnp.zeros((), jnp.int32)
        return FitResult(model, value, jnp.isfinite(value), steps, history, task, None, code)
    optimizer = hide_static(optimizer)
    if task.table.on_host and not fields.gives_traced(task):
        solution = running.on_host(task, optimizer, max_steps, shows_bar(progress))
    else:
        (plan,) = plans_for(data.plans("likelihood")[0]._replace(traced=True))
        solution = running.in_one_program(task._replace(plan=plan), optimizer, max_steps=max_steps)
        solution = refusing_gradients(solution, _NO_GRADIENT)
    # The user's own model may hold constants for each row, which the task's has given up.
    places = space.transforms if data.model is model else parameters.table_of(model)
    fitted = parameters.replaced(model, {places[n].position: x for n, x in solution.values.items()})
    if not fields.is_traced(solution.log_likelihood):
        failed = np.isnan(np.asarray(solution.log_likelihood))
        if failed and has_flat_prior(model.kernel) and log_likelihood_of(data) == np.inf:
            raise ValueError(
                "The data do not determine every term that has an infinite variance, so the "
                "likelihood has no finite limit. Two such terms may be alike, as a Constant and a "
                "Wiener's level are, or the rows too few. Give one of them a finite variance."
            )
        if failed:
            data.model._observation_model().explain_failure(data.table)
            raise ValueError(
                "The objective or its gradient is not finite at the starting values, so there is "
                "no way downhill. Start nearer to the scale of the data, inside the support of "
                "any prior, and with some noise."
            )
        converged = bool(np.asarray(solution.converged))
        advice.warn_of_result(model, converged, solution.symptoms, max_steps)
        optimum = task, solution.coordinates, solution.position, max_steps
        advice.warn_of_saddles(
            model, fitted, space.transforms, lambda: converged and uncertainty.curves_down(*optimum)
        )
    end = solution.coordinates, solution.position
    return FitResult(
        fitted,
        solution.log_likelihood,
        solution.converged,
        solution.steps,
        solution.history,
        task,
        end,
        code,
    )


def _check_optimizer(optimizer: object) -> None:
    if optimizer is None:
        return
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be one from optax, such as optax.adam(0.05); got {optimizer!r}."
        )


def _read_priors(priors: Mapping[str, Any] | None, model: Model) -> dict[str, Any]:
    named = {} if priors is None else by_name(priors, model.parameters(), "priors")
    for name, prior in named.items():
        if not callable(getattr(prior, "log_prob", prior)):
            raise TypeError(
                f"The prior of {name} must be a function or have log_prob, got {prior!r}."
            )
    return hide_static(named, floats=False)

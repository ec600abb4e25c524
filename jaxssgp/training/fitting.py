"""Maximum likelihood and maximum a posteriori fits."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import fields
from .._xla.tracing import is_tracing
from ..models import evidence, parameters
from ..models.base import Model, shown
from ..models.reading import read_data
from ..progress import shows_bar
from ..series import padding
from ..statics import hide_static
from . import advice, running, uncertainty
from .coordinates import Coordinates, Position
from .objective import Task
from .transforms import by_name, check_model, space_of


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
    """

    model: Any
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, " max_steps"]
    _task: Task
    _optimum: tuple[Coordinates, Position] | None

    def standard_errors(self) -> dict[str, Float[Array, "..."]]:
        """By name and on the natural scale, from the exact Hessian, in each parameter's shape.

        A parameter that the data do not identify gets infinity, and a warning.
        """
        if self._optimum is None:
            return {}
        if self.log_likelihood.ndim:
            return jax.vmap(FitResult.standard_errors)(self)
        errors = uncertainty.standard_errors(self._task, *self._optimum)
        free = self._task.space.without_zeros().transforms
        errors = {name: errors[name] for name in self.model.parameters() if name in free}
        if not fields.is_traced(errors):
            open_ended = [name for name, error in errors.items() if not np.isfinite(error).all()]
            if open_ended:
                warnings.warn(
                    f"These parameters are not identified, so their standard errors are infinite: "
                    f"{open_ended}. The objective is flat in them, or they are at a bound, or the "
                    "fit has not converged. Fix one of them, or give it a prior.",
                    stacklevel=2,
                )
        return errors

    def __repr__(self) -> str:
        summary = {"log likelihood": self.log_likelihood, "steps": self.steps}
        solution = ""
        if eqx.is_array(self.converged) and not fields.is_traced(self.converged):
            flags = np.asarray(self.converged)
            solution = ": converged" if flags.all() else ": NOT converged"
            solution += f" ({flags.sum()} of {flags.size} did)" if flags.ndim else ""
        return f"FitResult{solution}\n{parameters.as_table(summary | shown(self.model))}"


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
        optimizer: any optax optimizer; by default optax's L-BFGS, with a line search of ours.
        max_steps: the most steps to take.
        fixed: names of parameters to hold. Here and below, `*` is a wildcard.
        priors: by name, a function from the natural value to its log density, or an object with
            `log_prob`. No Jacobian is added.
        bounds: by name, (low, high), with None for an open end.
        progress: whether to show a bar; by default, in a terminal or a notebook.
    """
    check_model(model)
    fields.check_count("max_steps", max_steps, 0)
    _check_optimizer(optimizer)
    model, exact = fields.with_arrays(model), not hasattr(model, "likelihood")
    data = read_data(model, t, y, yerr, inputs, sizes=padding.SKIPPED if exact else padding.WORKED)
    space = space_of(data.model, fixed, bounds)
    table = evidence.for_likelihood(data)
    task = Task(space, _read_priors(priors, model), table)
    advice.warn_of_constants(model)
    if not space.transforms:
        value = evidence.log_likelihood(data.model, task.table)
        history = padding.to_device(np.full(max_steps, np.nan, value.dtype))
        return FitResult(
            model, value, jnp.isfinite(value), jnp.zeros((), jnp.int32), history, task, None
        )
    optimizer = hide_static(optimizer)
    if task.table.on_host and not fields.is_traced(task) and not is_tracing():
        solution = running.on_host(task, optimizer, max_steps, shows_bar(progress))
    else:
        solution = running.in_one_program(task, optimizer, max_steps=max_steps)
    # The user's own model may hold constants for each row, which the task's has given up.
    places = space.transforms if data.model is model else parameters.table_of(model)
    fitted = parameters.replaced(model, {places[n].position: x for n, x in solution.values.items()})
    if not fields.is_traced(solution.log_likelihood):
        if np.isnan(np.asarray(solution.log_likelihood)):
            raise ValueError(
                "The objective or its gradient is not finite at the starting values, so there is "
                "no way downhill. Start nearer to the scale of the data, inside the support of "
                "any prior, and with some noise."
            )
        advice.warn_of_result(
            model, bool(np.asarray(solution.converged)), solution.symptoms, max_steps
        )
        advice.warn_of_saddles(model, fitted, space.transforms)
    return FitResult(fitted, *solution[1:5], task, (solution.coordinates, solution.position))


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

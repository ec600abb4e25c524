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
from ..models.base import Model
from ..models.parameters import as_table
from ..progress import run_with_progress, shows_bar
from ..series import Series
from . import descent, uncertainty
from .objective import Objective
from .transforms import Free, Rebuild, by_name, rebuild_of, without_zeros


class FitResult(fields.Module):
    """What `fit` returns.

    Attributes:
        model: the best model found.
        log_likelihood: its log likelihood, without the priors; a scalar.
        converged: whether the gradient vanished, as nearly as rounding allows.
        steps: how many steps were taken. The first only evaluates the start.
        history: the objective, −(log likelihood + log priors), at each step; shape
            (max_steps,), padded with NaN.
    """

    model: Any
    log_likelihood: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, " max_steps"]
    _objective: Objective
    _displacement: Free

    def standard_errors(self) -> dict[str, Float[Array, "..."]]:
        """By name and on the natural scale, from the exact Hessian, in each parameter's shape.

        A parameter that the data do not identify gets infinity, and a warning.
        """
        if not self._displacement:
            return {}
        if self.log_likelihood.ndim:
            return jax.vmap(FitResult.standard_errors)(self)
        errors = uncertainty.standard_errors(self._objective, self._displacement)
        free = without_zeros(self._objective.rebuild)._transforms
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
        shown = {"log likelihood": self.log_likelihood, "steps": self.steps}
        outcome = ""
        if eqx.is_array(self.converged) and not fields.is_traced(self.converged):
            flags = np.asarray(self.converged)
            outcome = ": converged" if flags.all() else ": NOT converged"
            outcome += f" ({flags.sum()} of {flags.size} did)" if flags.ndim else ""
        return f"FitResult{outcome}\n{as_table(shown | self.model._shown())}"


def fit(
    model: Model,
    t: Any,
    y: Any,
    yerr: Any = None,
    *,
    optimizer: Any = None,
    max_steps: int = 500,
    fixed: Iterable[str] = (),
    priors: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Maximise the log likelihood, plus any log priors. It runs under `jit` and `vmap`.

    Args:
        model: the model to start from.
        t, y, yerr: the data, each of shape (n,).
        optimizer: any optax optimizer; by default `optax.lbfgs()`.
        max_steps: the most steps to take.
        fixed: names of parameters to hold. Here and below, `*` is a wildcard.
        priors: by name, a function from the natural value to its log density, or an object with
            `log_prob`. No Jacobian is added.
        bounds: by name, (low, high), with None for an open end.
        progress: whether to show a bar; by default, in a terminal or a notebook.
    """
    rebuild = rebuild_of(model, fixed, bounds)
    fields.check_count("max_steps", max_steps, 0)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be one from optax, such as optax.adam(0.05); got {optimizer!r}."
        )
    named_priors = by_name(priors, model.parameters(), "priors")
    for name, prior in named_priors.items():
        if not callable(getattr(prior, "log_prob", prior)):
            raise TypeError(
                f"The prior of {name} must be a function or have log_prob, got {prior!r}."
            )
    task = rebuild, fields.hide_static(named_priors), model._read(t, y, yerr)
    if not rebuild._transforms:
        return _unfitted(*task, max_steps)
    run = _with_bar if shows_bar(progress) and not fields.is_traced(task) else _at_once
    result = run(*task, optimizer, max_steps)
    if not fields.is_traced(result.log_likelihood) and np.isnan(result.log_likelihood):
        raise ValueError(
            "The objective or its gradient is not finite at the starting values, so there is no "
            "way downhill. Start nearer to the scale of the data, inside the support of any "
            "prior, and with some noise."
        )
    return result


@eqx.filter_jit
def _at_once(
    rebuild: Rebuild, priors: dict[str, Any], series: Series, optimizer: Any, max_steps: int
) -> FitResult:
    """One program, which compiles sooner than its three parts."""
    objective, state = _begin(rebuild, priors, series, optimizer, max_steps)
    state = descent.advance(objective, optimizer, state, max(max_steps, 1))
    return _finish(objective, state, max_steps)


def _with_bar(
    rebuild: Rebuild, priors: dict[str, Any], series: Series, optimizer: Any, max_steps: int
) -> FitResult:
    objective, state = _begin(rebuild, priors, series, optimizer, max_steps)
    state = run_with_progress(
        lambda state, until: _advance(objective, optimizer, state, np.int32(until)),
        state,
        max(max_steps, 1),
        progress=True,
        label="fit",
        status=lambda now: (
            int(now.steps),
            bool(now.watch.finished),
            f"objective {now.here.value:.6g}",
        ),
    )
    return _finish(objective, state, max_steps)


_advance = eqx.filter_jit(descent.advance)


@eqx.filter_jit
def _begin(
    rebuild: Rebuild, priors: dict[str, Any], series: Series, optimizer: Any, max_steps: int
) -> tuple[Objective, descent.Descent]:
    objective = Objective.of(rebuild, priors, series)
    return objective, descent.begin(objective, optimizer, max_steps)


@eqx.filter_jit
def _finish(objective: Objective, state: descent.Descent, max_steps: int) -> FitResult:
    displacement = descent.best_displacement(objective, state)
    model = objective.rebuild(objective.free(displacement))
    value = (-state.best.value - objective.log_prior(model)).astype(objective.series.y.dtype)
    steps, history = jnp.minimum(state.steps, max_steps), state.history[:max_steps]
    return FitResult(model, value, state.watch.converged, steps, history, objective, displacement)


@eqx.filter_jit
def _unfitted(
    rebuild: Rebuild, priors: dict[str, Any], series: Series, max_steps: int
) -> FitResult:
    value = rebuild._model._log_likelihood(series)
    history, steps = jnp.full(max_steps, jnp.nan, value.dtype), jnp.zeros((), jnp.int32)
    objective = Objective.of(rebuild, priors, series)
    return FitResult(rebuild._model, value, jnp.isfinite(value), steps, history, objective, {})

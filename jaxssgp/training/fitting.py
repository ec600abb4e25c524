"""Maximum likelihood and maximum a posteriori fits."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from .. import fields, limits, precision, tracers
from .._xla.refusal import refusing_gradients
from ..compiling import CodeVersion
from ..kernels import harmonics
from ..kernels.hooks import LARGEST_STATE
from ..kernels.reading import has_flat_prior
from ..models import parameters
from ..models.base import Model, with_enough_states, with_kernel
from ..models.likelihood import log_likelihood_of
from ..models.reading import Data, read_data
from ..models.reliability import vetted
from ..progress import shows_bar
from ..series import padding, placement
from ..solvers.dispatch import Plan, plans_for
from ..statics import hide_static
from ..warning import warn
from . import advice, running, uncertainty
from .objective import Task
from .result import FitResult
from .transforms import by_name, check_model, space_of

_NO_GRADIENT = (
    "fit has no gradient, since it runs until it converges. Wrap its arguments in "
    "jax.lax.stop_gradient, and differentiate the fitted model's log_likelihood."
)


@precision.follows("y")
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
        optimizer: one from optax, but for `lookahead`; by default L-BFGS, with a line search.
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
    model = start = with_enough_states(fields.with_arrays(model))
    advice.warn_of_constants(model)
    history = np.zeros(0)
    while True:
        data = read_data(model, t, y, yerr, inputs, "likelihood", named=True)
        options = fixed, priors, bounds, hide_static(optimizer), shows_bar(progress)
        result, symptoms = _descended(model, data, *options, max_steps - len(history))
        if tracers.is_traced(result.log_likelihood):
            return _vetted(result, data)
        history = np.append(history, np.asarray(result.history)[: np.asarray(result.steps)])
        if (wider := _with_more_harmonics(start, result.model)) is None:
            break
        model = wider
    if len(result.history) < max_steps:
        whole = padding.padded(history.astype(result.history.dtype), max_steps, np.nan)
        steps, whole = placement.to_device((np.int32(len(history)), whole), data.device)
        result = fields.altered(result, steps=steps, history=whole)
    return result if symptoms is None else _advised(start, result, data, symptoms)


def _descended(
    model: Model,
    data: Data,
    fixed: Any,
    priors: Any,
    bounds: Any,
    optimizer: Any,
    progress: bool,
    max_steps: int,
) -> tuple[FitResult, advice.Symptoms | None]:
    """The fit at the state's present size; and its symptoms, if anything was free."""
    # A start in float32, such as the mean of a FITS column, would leave the search as coarse.
    inner = precision.widened(data.model) if data.table.y.dtype == np.float64 else data.model
    space = space_of(fields.altered(inner, _reliable=None), fixed, bounds)
    plan = Plan(data.structure.parallel, data.structure.mesh)
    task = Task(space, read_priors(priors, model), data.table, plan)
    code = CodeVersion(task.uses())
    if not space.transforms:
        value = log_likelihood_of(data)
        history = placement.to_device(np.full(max_steps, np.nan, value.dtype))
        steps = jnp.zeros((), jnp.int32)
        return FitResult(model, value, jnp.isfinite(value), steps, history, task, None, code), None
    if task.is_driven_by_host():
        solution = running.on_host(task, optimizer, max_steps, progress)
    else:
        (plan,) = plans_for(data.plans("likelihood")[0]._replace(traced=True))
        solution = running.in_one_program(task._replace(plan=plan), optimizer, max_steps=max_steps)
        solution = refusing_gradients(solution, _NO_GRADIENT)
    # The user's own model may hold constants for each row, which the task's has given up.
    places = parameters.table_of(model)
    fitted = parameters.replaced(model, {places[n].position: x for n, x in solution.values.items()})
    if not tracers.is_traced(solution.log_likelihood):
        _check_start(data, solution.log_likelihood)
    end = solution.coordinates, solution.position
    value, converged, steps, history = solution.summary()
    return FitResult(fitted, value, converged, steps, history, task, end, code), solution.symptoms


def _check_start(data: Data, log_likelihood: Any) -> None:
    if not np.isnan(np.asarray(log_likelihood)):
        return
    if has_flat_prior(data.model.kernel) and log_likelihood_of(data) == np.inf:
        raise ValueError(
            "The data do not determine every term that has an infinite variance, so the "
            "likelihood has no finite limit. Two such terms may be alike, as a Constant and a "
            "Wiener's level are, or the rows too few. Give one of them a finite variance."
        )
    data.model._observation_model().explain_failure(data.table)
    raise ValueError(
        "The objective or its gradient is not finite at the starting values, so there is "
        "no way downhill. Start nearer to the scale of the data, inside the support of "
        "any prior, and with some noise."
    )


def _with_more_harmonics(start: Model, fitted: Model) -> Model | None:
    """The model to go on from, if a `Periodic` has ended with too few harmonics."""
    if not harmonics.chooses_harmonics(fitted.kernel):
        return None
    had, needed = harmonics.harmonics_of(fitted.kernel), harmonics.harmonics_needed(fitted.kernel)
    if needed == had:
        return None
    pairs = list(zip(had, needed, strict=True))
    counts = tuple(min(need + need // 8, 2 * has) if need > has else has for has, need in pairs)
    # With too few, a lengthscale can run towards 0, where it only levels the harmonics' weights.
    model = start if any(need > 2 * has for has, need in pairs) else fitted
    kernel = harmonics.with_harmonics(model.kernel, counts)
    if kernel.state_dim > LARGEST_STATE:
        raise ValueError(
            f"A Periodic's lengthscale has shrunk until it needs over {LARGEST_STATE} states. "
            "Give that lengthscale a lower bound, or give the kernel its harmonics."
        )
    return with_kernel(model, kernel)


def _vetted(result: FitResult, data: Data) -> FitResult:
    """A traced fit, which is NaN if it has ended where its answer cannot be right."""
    space = result._task.space
    values = result.model.parameters()
    fitted = space.model_with({name: values[name] for name in space.transforms})
    reliable = vetted(fitted, data.table)._reliable
    if reliable is None:
        return result
    places = parameters.table_of(result.model)
    marked = {places[x].position: tracers.nan_unless(values[x], reliable) for x in space.transforms}
    return fields.altered(
        result,
        model=parameters.replaced(result.model, marked),
        log_likelihood=tracers.nan_unless(result.log_likelihood, reliable),
        converged=result.converged & reliable,
    )


def _advised(start: Model, result: FitResult, data: Data, symptoms: advice.Symptoms) -> FitResult:
    """A concrete fit, after any warnings, with what they found in its `reason`."""
    assert result._optimum is not None
    max_steps = len(result.history)
    converged = bool(np.asarray(result.converged))
    advice.warn_of_result(start, converged, symptoms, max_steps)
    task = result._task
    values = result.model.parameters()
    fitted = task.space.model_with({name: values[name] for name in task.space.transforms})
    data = data._replace(model=vetted(fitted, data.table))

    def curves_down(optimum: tuple[Any, Any] = result._optimum) -> bool:
        return converged and uncertainty.curves_down(task, *optimum, max_steps)

    if remark := advice.saddle_of(start, result.model, task.space.transforms, curves_down):
        result = fields.altered(result, converged=result.converged & False)
    elif not (remark := advice.pinned_start_of(data, result.log_likelihood)):
        return result
    warn(remark)
    return fields.altered(result, _remark=remark)


def _check_optimizer(optimizer: object) -> None:
    if optimizer is None:
        return
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be one from optax, such as optax.adam(0.05); got {optimizer!r}."
        )


def read_priors(priors: Mapping[str, Any] | None, model: Model) -> dict[str, Any]:
    named = {} if priors is None else by_name(priors, model.parameters(), "priors")
    for name, prior in named.items():
        if not callable(getattr(prior, "log_prob", prior)):
            raise TypeError(
                f"The prior of {name} must be a function or have log_prob, got {prior!r}."
            )
    return hide_static(named, floats=False)

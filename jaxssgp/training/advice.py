"""What a concrete fit warns of, and what it tells the user to try."""

import functools
import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool

from .. import fields
from .._linalg.trees import namespace
from ..approximations import Laplace
from ..kernels import Derived, Groups, Weighted, Wiener
from ..kernels.hooks import named_subkernels, subkernels_of
from ..kernels.naming import names_of
from ..likelihoods import Bernoulli
from ..models.base import Model
from ..models.likelihood import log_likelihood_of
from ..models.reading import Data
from ..rowvalues import ByRow, Column
from ..statics import dotted, reveal_static
from ..warning import warn

SEPARATING_VARIANCE = 30.0
"""With a process this large, a Bernoulli posterior is too skewed for the Laplace approximation."""
_GAIN_OF_A_FREE_START = 3.0
_VAGUE_ON_A_LINK = 25.0


class Symptoms(NamedTuple):
    unbounded: Bool[Array, ""]
    """Whether the objective was still falling as the variances vanished."""
    out_of_steps: Bool[Array, ""]
    large: Bool[Array, ""]
    """Whether the process's variance is over `SEPARATING_VARIANCE`."""


def reason_for(converged: bool, out_of_steps: bool, log_likelihood: float) -> str:
    if converged:
        return "converged"
    if math.isnan(log_likelihood):
        return "the objective is not finite at the start"
    if out_of_steps:
        return "max_steps was reached"
    return "no step gains, but this is no optimum: the objective may have no maximum, or a kink"


def warn_of_result(model: Model, converged: bool, symptoms: Symptoms, max_steps: int) -> None:
    if np.asarray(symptoms.unbounded):
        warn(
            "The likelihood has no maximum: it grows without end as the variances shrink, as it "
            "does for constant, noiseless or too few data. The fit has not converged, and stopped "
            "at a model that is still usable. Give yerr, fix the noise, or add bounds or priors."
        )
    elif not converged and np.asarray(symptoms.out_of_steps):
        warn(
            f"The fit has not converged in max_steps={max_steps}. Raise max_steps, go on from "
            "result.model, or start nearer to the data's scale."
        )
    elif not converged:
        warn(
            "The fit has not converged: no step gains anything, though a slope is left. Give y "
            "in float64, give bounds in place of a prior with an edge, or start from other values."
        )
    bernoulli = isinstance(getattr(model, "likelihood", None), Bernoulli)
    if bernoulli and isinstance(model.method, Laplace) and np.asarray(symptoms.large):  # pyright: ignore
        warn(
            "The 0s and 1s are almost separable, and there the Laplace approximation gives "
            "probabilities far too near to 1/2. Use method=approximations.Variational()."
        )


def warn_of_constants(model: Model) -> None:
    """A mean whose only numbers are hidden from `fit` was probably meant to be fitted."""
    mean = model.mean.function if isinstance(model.mean, ByRow) else model.mean
    if not callable(mean) or any(name.split(".")[0] == "mean" for name in model.parameters()):
        return
    numbers = []
    for path, leaf in jax.tree.leaves_with_path(reveal_static(mean)):
        if type(leaf) is float:
            numbers.append(f"{dotted(path)} = {leaf}")
        elif isinstance(leaf, functools.partial):
            bound = jax.tree.leaves((leaf.args, leaf.keywords))
            numbers += [str(x) for x in bound if type(x) is float or fields.is_float_array(x)]
    if numbers:
        warn(
            f"The mean holds numbers that stay constant and are not fitted: {', '.join(numbers)}. "
            "To fit them, make them arrays in an equinox.Module, or use jax.tree_util.Partial "
            "with arrays. To keep them constant without this warning, close over them in a lambda."
        )


def pinned_start_of(data: Data, log_likelihood: Array) -> str | None:
    """What to say if a `Wiener` starts at exactly 0, and the data plainly do not."""
    model = data.model
    parts = list(named_subkernels(model.kernel))
    names = (n for n, x in zip(names_of(parts), parts, strict=True) if isinstance(x, Wiener))
    values = model.parameters()
    pinned = [x for x in names if not np.asarray(values[f"{x}.initial_variance"])]
    concrete = data.table.on_host or data.table.resident
    if not pinned or model._observation_model().has_own_start or not concrete:
        return None
    y = namespace(data.table.y).nan_to_num(data.table.y)
    variance = _VAGUE_ON_A_LINK if model._observation_model().is_linked else (y * y).max()
    for name in pinned:
        old = values[f"{name}.initial_variance"]
        freed = model.with_parameters({f"{name}.initial_variance": np.asarray(variance, old.dtype)})
        if log_likelihood_of(data._replace(model=freed)) > log_likelihood + _GAIN_OF_A_FREE_START:
            return (
                f"The term {name} starts at exactly 0, far from the data, so the fit has stretched "
                "its parameters to make that jump. Give it initial_variance=inf, or give a mean."
            )
    return None


def saddle_of(
    start: Model, fitted: Model, free: Collection[str], curves_down: Callable[[], bool]
) -> str | None:
    """What to say if the fit has ended on a saddle.

    Weights enter as their square, so nothing moves them from 0, or parts two equal columns.
    """
    before, after = (list(named_subkernels(model.kernel)) for model in (start, fitted))
    if not any(isinstance(kernel, Groups | Weighted | Derived) for kernel in before):
        return None
    for name, *both in zip(names_of(before), before, after, strict=True):
        moves = any(x.startswith((f"{name}.weight", f"{name}.slope")) for x in free)
        if isinstance(both[0], Derived):
            tied = _are_tied(both[0]) and any(map(_has_ties, subkernels_of(both[0])))
            on_saddle = tied and any(x.startswith(f"{name}.") for x in free) and curves_down()
        else:
            tied = moves and _has_ties(both[0])
            on_saddle = (moves and all(map(_lacks_rank, both))) or (tied and curves_down())
        if on_saddle:
            return (
                f"The weights of {name} started at 0, or with columns that are alike, and the fit "
                "found no slope away from there. Start them at different values that are not 0."
            )
    return None


def _has_ties(kernel: object) -> bool:
    """Whether some of its weights are 0 or equal."""
    values = (kernel.weight, kernel.slope) if isinstance(kernel, Weighted) else ()
    return _are_tied(kernel.weights if isinstance(kernel, Groups) else values)


def _are_tied(tree: object) -> bool:
    """Whether some of its numbers are 0 or equal."""
    numbers = np.concatenate([[0], *map(np.ravel, jax.tree.leaves(tree))])
    return len(np.unique(numbers)) < len(numbers)


def _lacks_rank(kernel: object) -> bool:
    if isinstance(kernel, Groups) and kernel.weights is not None:
        weights = np.asarray(kernel.weights)
        return bool(np.linalg.matrix_rank(weights, rtol=1e-5) < min(weights.shape))
    values = (kernel.weight, kernel.slope) if isinstance(kernel, Weighted) else ()
    plain = not any(isinstance(value, Column | ByRow) for value in values)
    return (
        bool(values) and plain and not any(np.any(np.asarray(x)) for x in jax.tree.leaves(values))
    )

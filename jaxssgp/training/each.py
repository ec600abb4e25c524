"""`fit_each`: a fit for every series of a long table, on all the cores or on the GPU."""

import functools
import re
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .. import fields, limits, precision
from .._linalg.trees import at
from ..compiling import code_unchanged
from ..kernels.harmonics import chooses_harmonics
from ..models.base import Model, ready
from ..models.reading import plans_for
from ..progress import Bar, shows_bar
from ..series import Table
from ..solvers import costs
from ..warning import silenced
from . import running
from .catalogue import Catalogue, in_threads, read_catalogue
from .fits import Fits, Outcome
from .fitting import fit, read_priors
from .objective import Task, given_task
from .transforms import check_model, space_of

_SECONDS_TO_COMPILE = 4.0


@precision.follows("y")
def fit_each(
    model: Model,
    t: Any,
    y: Any,
    yerr: Any = None,
    *,
    inputs: Any,
    fixed: Iterable[str] = (),
    priors: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Any] | None = None,
    max_steps: int = 500,
    progress: bool | None = None,
) -> Fits:
    """Give every series its own hyperparameters, from the one start.

    A series that cannot be fitted gets its reason and NaN, and stops no other.

    Args:
        model: the model to start from. Its `series` names the column of labels.
        t, y, yerr: the long table, each of shape (n,).
        inputs: that column, and any others that the model names.
        fixed, priors, bounds, max_steps: as for `fit`.
        progress: whether to show a bar; by default, in a terminal or a notebook.

    Returns:
        The results by label, with `to_frame` and `predict`.

    Examples:
        >>> t = np.tile(np.linspace(0, 20, 60), 2)
        >>> y = np.repeat([1, 9], 60) * (np.sin(t) + np.random.default_rng(0).normal(0, 0.1, 120))
        >>> gp = ssgp.GaussianProcess(kernels.Matern32(1.0), 1.0, series="star")
        >>> fits = ssgp.fit_each(gp, t, y, inputs={"star": np.repeat(["a", "b"], 60)})
        >>> bool(fits["a"].model.noise_variance < fits["b"].model.noise_variance)
        True
    """
    check_model(model)
    fields.check_count("max_steps", max_steps, 0)
    limits.check_at_most("max_steps", max_steps, limits.MOST_STEPS, "A few hundred usually do.")
    catalogue = read_catalogue(ready(model), t, y, yerr, inputs)
    options = {"fixed": fixed if isinstance(fixed, str) else tuple(fixed or ())}
    options |= {"priors": priors, "bounds": bounds, "max_steps": max_steps}
    start = (
        precision.widened(catalogue.model) if catalogue.table.y.dtype == float else catalogue.model
    )
    space = space_of(start, options["fixed"], bounds)
    task = Task(space, read_priors(priors, start), None, None)  # pyright: ignore
    outcomes: dict[int, Outcome] = {}
    count = len(catalogue.labels)
    with Bar(count, "fit_each", shown=shows_bar(progress), unit="series") as bar, code_unchanged():
        if space.transforms and _repays_a_program(catalogue):
            batches = catalogue.batches(catalogue.ordinary())
            run = functools.partial(_fit_batch, catalogue, task, max_steps)
            for found in in_threads(run, batches):
                outcomes |= found
                bar.add(len(found))
        # What one program could not settle, `fit` does, or says why it cannot.
        for index in (index for index in range(count) if index not in outcomes):
            outcomes[index] = _fit_one(catalogue, index, options)
            bar.add(1)
    return Fits.of(catalogue, [outcomes[index] for index in range(count)], max_steps)


def _repays_a_program(catalogue: Catalogue) -> bool:
    """Whether to compile whole fits. Those cannot change the size of a `Periodic`."""
    if not catalogue.labels or chooses_harmonics(catalogue.model.kernel):
        return False
    request, _ = plans_for(catalogue.model, catalogue.rows_of(0), "likelihood")
    each = request._replace(rows=len(catalogue.table) // len(catalogue.labels))
    seconds = len(catalogue.labels) * costs.plain_seconds(each, costs.PASSES_OF_A_FIT / 3)
    return seconds > _SECONDS_TO_COMPILE


def _fit_batch(
    catalogue: Catalogue, task: Task, max_steps: int, batch: tuple[np.ndarray, int]
) -> dict[int, Outcome]:
    """The outcomes of those series that converge."""
    members, length = batch
    tables = catalogue.stacked(members, length)
    one = at(tables, 0)
    task = task._replace(table=one, plan=catalogue.plan_for("likelihood", one))
    tables = tables if catalogue.device is None else jax.device_put(tables, catalogue.device)
    found = jax.device_get(_fitted(task, tables, max_steps=max_steps))
    outcomes = {}
    for place, index in enumerate(members.tolist()):
        if found.converged[place]:
            outcomes[index] = Outcome.of_batch(task, found, place)
    return outcomes


@given_task
def _fitted(task: Task, tables: Table, *, max_steps: int) -> PyTree:
    def one(table: Table) -> running.Solution:
        return running.in_one_program(task._replace(table=table), None, max_steps=max_steps)

    return jax.lax.map(one, tables) if task.plan.cpu else jax.vmap(one)(tables)


def _fit_one(catalogue: Catalogue, index: int, options: dict[str, Any]) -> Outcome:
    model, *rows, inputs = catalogue.as_given(index)
    if np.isnan(rows[1]).all():
        return Outcome.failed("it has no observed value")
    try:
        with silenced():
            return Outcome.of_result(fit(model, *rows, inputs=inputs, progress=False, **options))
    except ValueError as error:
        places: Any = catalogue.places

        def in_the_table(row: re.Match[str]) -> str:
            return str(places[catalogue.edges[index] + int(row[0])])

        return Outcome.failed(re.sub(r"(?<=\b[Rr]ow )\d+", in_the_table, str(error)))

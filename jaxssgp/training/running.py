"""A whole fit: from the host for concrete data, and otherwise as one compiled program."""

import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .. import fields
from .._xla.platform import by_platform
from ..progress import Bar
from ..solvers.choices import has_mesh, is_sequential
from ..statespace.steps import Scalar
from ..statics import reveal_static
from . import advice, descent, scales
from .coordinates import Coordinates, Position, scale_ranges_of
from .descent import Descent, Record
from .objective import Objective, Task, given_task
from .restarts import explore
from .transforms import Free


class Solution(NamedTuple):
    values: Free
    log_likelihood: Scalar
    converged: Bool[Array, ""]
    steps: Int[Array, ""]
    history: Float[Array, " max_steps"]
    coordinates: Coordinates
    position: Position
    symptoms: advice.Symptoms


def _run(
    xp: ModuleType, task: Task, slopes: Free, descend: PyTree, own: bool, max_steps: int
) -> Solution:
    """descend(axes, count, record, position, bar) is one descent."""
    space, table = (
        lax.stop_gradient((task.space, task.table)) if xp is jnp else (task.space, task.table)
    )
    extent = scales.extent_of(xp, space.model, table)
    ranges = scale_ranges_of(xp, space, extent, scales.real_units(xp, space.model, extent, slopes))
    count = xp.maximum(xp.sum(~xp.isnan(table.y)), 1).astype(table.y.dtype)
    coordinates = ranges.coordinates
    blank = Record.blank(xp, coordinates.origin, max_steps)
    record = explore(
        xp, functools.partial(descend, coordinates, count), ranges, blank, count, fresh=not own
    )

    best = record.best
    converged = record.has_converged(count)
    natural = task.space.natural(
        task.space.named(coordinates.origin + coordinates.units * best.position), xp
    )
    values = {name: value for name, (value, _) in natural.items()}
    vanished = (ranges.variances & (best.position < (ranges.low + coordinates.floor) / 2)).any()
    size = scales.size_of(xp, task.space.model_with(values).kernel, extent)
    symptoms = advice.Symptoms(
        unbounded=(best.pressure > 0.05) | (vanished & ~converged & (record.steps < max_steps)),
        out_of_steps=record.steps >= max_steps,
        large=xp.asarray(size > advice.SEPARATING_VARIANCE),
    )
    value = xp.where(xp.isnan(best.value), xp.nan, best.log_likelihood).astype(count.dtype)
    steps = xp.minimum(record.steps, max_steps)
    history = record.history[:max_steps]
    return Solution(
        values,
        value,
        converged & ~symptoms.unbounded,
        steps,
        history,
        coordinates,
        best.position,
        symptoms,
    )


def _begin(
    task: Task, optimizer: PyTree, record: Record, position: Position, bar: Scalar
) -> Descent:
    return descent.begin(task.space, reveal_static(optimizer), record, position, bar)


def _advance(
    task: Task,
    optimizer: PyTree,
    coordinates: Coordinates,
    count: Scalar,
    state: Descent,
    until: int,
) -> Descent:
    return descent.advance(
        Objective.of(task, coordinates), reveal_static(optimizer), state, count, until
    )


def _descend(
    task: Task,
    optimizer: PyTree,
    coordinates: Coordinates,
    count: Scalar,
    record: Record,
    *start: Array,
) -> Record:
    state = _begin(task, optimizer, record, *start)
    return _advance(task, optimizer, coordinates, count, state, len(record.history)).record


_compiled_begin = given_task(_begin)
_compiled_advance = given_task(_advance)
_compiled_descend = given_task(_descend)
_slopes = given_task(lambda task: scales.slopes_of_mean(task.space.model, task.table))


def on_host(task: Task, optimizer: PyTree, max_steps: int, progress: bool) -> Solution:
    """Only the descent is compiled, which is most of the run and half of the program."""

    def descend(coordinates: Coordinates, count: Scalar, record: Record, *start: Array) -> Record:
        if not progress:
            return _to_host(_compiled_descend(task, optimizer, coordinates, count, record, *start))

        def status(now: Descent) -> tuple[int, bool, str]:
            record, ended = _to_host((now.record, now.ended))
            return int(record.steps), bool(ended), f"objective {record.best.value:.6g}"

        def advance(state: Descent, until: int) -> Descent:
            return _compiled_advance(task, optimizer, coordinates, count, state, np.int32(until))

        return _to_host(
            bar.run(advance, _compiled_begin(task, optimizer, record, *start), status).record
        )

    task = _to_host(task)
    slopes = _to_host(_slopes(task)) if scales.scaled_mean(task.space.model) else {}
    with Bar(max(max_steps, 1), "fit", shown=progress) as bar, np.errstate(all="ignore"):
        solution = _run(np, task, slopes, descend, optimizer is not None, max_steps)
    with fields.quiet_about_nans():
        return Solution._make((*jax.device_put(solution[:5]), *solution[5:]))


def _to_host(tree: PyTree) -> PyTree:
    def convert(leaf: object) -> object:
        numeric = isinstance(leaf, jax.Array) and not jnp.issubdtype(
            leaf.dtype, jax.dtypes.extended
        )
        return np.asarray(leaf) if numeric else leaf

    return jax.tree.map(convert, tree)


def _whole(task: Task, optimizer: PyTree, *, max_steps: int) -> Solution:
    model = task.space.model
    table, valid = task.table.arranged(may_sort=not has_mesh(model.solver))
    # Data that are not valid make the objective infinite, so that there is no descent.
    table = table.replace(y=jnp.where(valid, table.y, jnp.inf), places=None)
    if table.unpadded is None and is_sequential(model.solver) and len(table) > 256:
        # Series that were padded for `vmap` then cost only their own length.
        rows = jnp.arange(len(table))
        table = table.replace(unpadded=rows <= jnp.where(jnp.isnan(table.y), 0, rows).max())
    task = task._replace(table=table)
    slopes = (
        lax.stop_gradient(scales.slopes_of_mean(model, table)) if scales.scaled_mean(model) else {}
    )
    descend = functools.partial(_descend, task, optimizer)
    return _run(jnp, task, slopes, descend, optimizer is not None, max_steps)


@given_task
def in_one_program(task: Task, optimizer: PyTree, *, max_steps: int) -> Solution:
    """Under `vmap`, a CPU fits the members in turn, so that none waits for the slowest."""
    run = functools.partial(_whole, max_steps=max_steps)
    return by_platform(run, None, run, task, optimizer)

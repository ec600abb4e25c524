"""A whole fit: from the host for concrete data, and otherwise as one compiled program."""

import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._xla.platform import Target, by_platform
from ..compiling import compiled
from ..models.structure import structure_of
from ..progress import Bar
from ..series import padding
from ..statespace.steps import Scalar
from ..statics import reveal_static
from . import advice, descent, scales
from .coordinates import Coordinates, Position, scale_ranges_of
from .descent import Descent, Record
from .objective import Objective, Task, given_task
from .restarts import explore
from .transforms import Free

# Rows × states² × steps that take well under a second.
_WORK_OF_A_FIRST_RUN = 2**22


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
    xp: ModuleType, task: Task, slopes: Free, descend: PyTree, users_optimizer: bool, max_steps: int
) -> Solution:
    """The best point of all descents.

    descend(coordinates, observations, record, position, must_beat) makes one, where `observations`
    is the number of values that are not missing.
    """
    space, table = (
        lax.stop_gradient((task.space, task.table)) if xp is jnp else (task.space, task.table)
    )
    extent = scales.extent_of(xp, space.model, table)
    ranges = scale_ranges_of(xp, space, extent, scales.real_units(space.model, extent, slopes))
    observations = xp.maximum(xp.sum(~xp.isnan(table.y)), 1).astype(table.y.dtype)
    coordinates = ranges.coordinates
    blank = Record.blank(xp, coordinates.origin, max_steps)
    record = explore(
        xp,
        functools.partial(descend, coordinates, observations),
        ranges,
        blank,
        observations,
        fresh=not users_optimizer,
    )

    best = record.best
    converged = record.has_converged(observations)
    natural = task.space.natural(
        task.space.named(coordinates.origin + coordinates.units * best.position), xp
    )
    values = {name: value for name, (value, _) in natural.items()}
    vanished = (ranges.variances & (best.position < (ranges.low + coordinates.floor) / 2)).any()
    size = task.space.model_with(values).kernel._typical_variance(extent)
    symptoms = advice.Symptoms(
        unbounded=(best.pressure > 0.05) | (vanished & ~converged & (record.steps < max_steps)),
        out_of_steps=record.steps >= max_steps,
        large=xp.asarray(size > advice.SEPARATING_VARIANCE),
    )
    value = xp.where(xp.isnan(best.value), xp.nan, best.log_likelihood).astype(observations.dtype)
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
    task: Task, optimizer: PyTree, record: Record, position: Position, must_beat: Scalar
) -> Descent:
    return descent.begin(task.space, reveal_static(optimizer), record, position, must_beat)


def _advance(
    task: Task,
    optimizer: PyTree,
    coordinates: Coordinates,
    observations: Scalar,
    state: Descent,
    until: int,
) -> Descent:
    return descent.advance(
        Objective.of(task, coordinates), reveal_static(optimizer), state, observations, until
    )


def _descend(
    task: Task,
    optimizer: PyTree,
    coordinates: Coordinates,
    observations: Scalar,
    record: Record,
    *start: Array,
) -> Record:
    state = _begin(task, optimizer, record, *start)
    return _advance(task, optimizer, coordinates, observations, state, len(record.history)).record


@compiled(lambda _: ())
def _as_arrays(tree: PyTree) -> PyTree:
    """On the default device. For many small arrays, this is far quicker than `device_put`."""
    return tree


_compiled_begin = given_task(_begin)
_compiled_advance = given_task(_advance)
_slopes = given_task(lambda task: scales.slopes_of_mean(task.space.model, task.table))


def on_host(
    task: Task, optimizer: PyTree, max_steps: int, progress: bool, device: PyTree
) -> Solution:
    """The solution for concrete data. Only the descent is compiled; NumPy does the rest."""
    host_task = _to_host(task)
    with Bar(max(max_steps, 1), "fit", shown=progress) as bar, np.errstate(all="ignore"):
        slopes = _to_host(_slopes(host_task)) if scales.scaled_mean(task.space.model) else {}
        placed = task if device is None else padding.to_device(task, device)
        descend = functools.partial(_descend_from_host, bar, placed, optimizer)
        solution = _run(np, host_task, slopes, descend, optimizer is not None, max_steps)
    shown = solution[:5]
    results = _as_arrays(shown) if device is None else padding.to_device(shown, device)
    return Solution._make((*results, *solution[5:]))


def _descend_from_host(
    bar: Bar,
    task: Task,
    optimizer: PyTree,
    coordinates: Coordinates,
    observations: Scalar,
    *start: PyTree,
) -> Record:
    def advance(state: Descent, until: int) -> Descent:
        return _compiled_advance(task, optimizer, coordinates, observations, state, np.int32(until))

    def status(state: Descent) -> tuple[int, bool, str]:
        steps, ended, best = _to_host((state.record.steps, state.ended, state.record.best.value))
        return int(steps), bool(ended), f"objective {best:.6g}"

    work = int(observations) * structure_of(task.space.model).state_dim ** 2
    state = _compiled_begin(task, optimizer, *start)
    return _to_host(bar.run(advance, state, status, max(_WORK_OF_A_FIRST_RUN // work, 1)).record)


def gradient_on_host(
    task: Task, coordinates: Coordinates, max_steps: int, position: Position
) -> np.ndarray:
    """The objective's gradient, from the first step of a descent, which a fit has compiled."""
    far = np.full_like(position, np.inf)
    unbounded = coordinates._replace(floor=-far, ceiling=far)
    one, must_beat = np.array([1, np.inf], position.dtype)
    state = _compiled_begin(task, None, Record.blank(np, position, max_steps), position, must_beat)
    record = _compiled_advance(task, None, unbounded, one, state, np.int32(1)).record
    return np.asarray(record.here.gradient)


def _to_host(tree: PyTree) -> PyTree:
    def convert(leaf: object) -> object:
        numeric = isinstance(leaf, jax.Array) and not jnp.issubdtype(
            leaf.dtype, jax.dtypes.extended
        )
        return np.asarray(leaf) if numeric else leaf

    return jax.tree.map(convert, tree)


def _traced_fit(target: Target, task: Task, optimizer: PyTree, *, max_steps: int) -> Solution:
    model = task.space.model
    table, valid = task.table.arranged(may_sort=task.plans.cpu.mesh is None)
    # Data that are not valid make the objective infinite, so that there is no descent.
    table = table.replace(y=jnp.where(valid, table.y, jnp.inf), places=None)
    stays_in_order = model.lag is None and model.duration is None
    in_chunks = not task.plans.on(cpu=target.cpu).parallel and len(table) > 256
    if table.unpadded is None and stays_in_order and in_chunks:
        # Series that were padded for `vmap` then cost only their own length.
        rows = jnp.arange(len(table))
        table = table.replace(unpadded=rows <= jnp.where(jnp.isnan(table.y), 0, rows).max())
    task = task._replace(table=table, plans=task.plans.under_tracing())
    slopes = (
        lax.stop_gradient(scales.slopes_of_mean(model, table)) if scales.scaled_mean(model) else {}
    )
    descend = functools.partial(_descend, task, optimizer)
    return _run(jnp, task, slopes, descend, optimizer is not None, max_steps)


@given_task
def in_one_program(task: Task, optimizer: PyTree, *, max_steps: int) -> Solution:
    """Under `vmap`, a CPU fits the members in turn, so that none waits for the slowest."""
    run = functools.partial(_traced_fit, max_steps=max_steps)
    return by_platform(run, task, optimizer, mesh=task.plans.cpu.mesh, in_turn_on_cpu=True)

"""How many windows of `duration` are open at once, each of which takes a slot in the state.

The host counts them where it can. Under a trace, a program holds two versions of its question: one
with the likely number of slots, and one with the most that there may be.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from .. import rowvalues, tracers
from .._xla.batching import if_any
from ..kernels.hooks import LARGEST_STATE
from ..rowvalues import ByGroup, ByRow
from ..series import Table, Times
from ..series.windows import events_of, most_open
from ..solvers.dispatch import Plan
from .base import Model
from .evaluation import observation_times
from .structure import structure_of

Result = TypeVar("Result")
MOST_OPEN_WINDOWS = 32
SLOTS_WHEN_TRACED = 2


def centres_on_host(model: Model, table: Table) -> Times | None:
    """t − lag, or None if the host cannot tell."""
    if table.times.on_device:
        return None
    if model.lag is None:
        return table.times
    lag = rowvalues.on_host(model.lag, table.inputs, len(table))
    return None if lag is None else table.times.map(np.asarray).shifted(-lag)


def durations_on_host(model: Model, table: Table) -> np.ndarray | None:
    if model.duration is None:
        return np.zeros(len(table))
    hidden = tracers.is_traced(model.duration) and model._duration.value is not None
    value = model._duration.value if hidden else model.duration
    return rowvalues.on_host(value, table.inputs, len(table))


def with_slots(model: Model, table: Table) -> Table:
    """The table with room for its windows. If the host cannot see them, that is a guess."""
    if model.duration is None or not len(table):
        return table
    slots = _slots_for(model, table)
    durations = rowvalues.on_host(model.duration, table.inputs, len(table))
    hidden = durations is None or centres_on_host(model, table) is None
    hidden &= tracers.gives_traced(model, table)
    # A query's slots are added to the data's.
    most = min(
        MOST_OPEN_WINDOWS, (LARGEST_STATE // structure_of(model).state_dim - 1) // 2, len(table)
    )
    return table.replace(slots=slots, most_slots=most if hidden and 0 < slots < most else 0)


def _slots_for(model: Model, table: Table) -> int:
    """How many of the rows' windows may be open at once, whatever values a fit gives the lag."""
    durations = durations_on_host(model, table)
    times = table.times
    if durations is not None and not (durations > 0).any():
        return 0
    if durations is None or times.on_device:
        return SLOTS_WHEN_TRACED
    times = times.map(np.asarray)
    lag = model.lag
    if isinstance(lag, ByGroup) and isinstance(codes := table.inputs.codes[lag.column], np.ndarray):
        slots = sum(most_open(times[codes == x], durations[codes == x]) for x in np.unique(codes))
    elif isinstance(lag, ByGroup | ByRow):
        slots = most_open(times, durations) + SLOTS_WHEN_TRACED
    else:
        slots = most_open(centres_on_host(model, table) or times, durations)
    check_slots(model, slots)
    # A caller's `jit` may run this program again with a longer duration.
    return max(slots, SLOTS_WHEN_TRACED) if tracers.is_traced(model.duration) else slots


def check_slots(model: Model, slots: int) -> None:
    most = min(MOST_OPEN_WINDOWS, LARGEST_STATE // structure_of(model).state_dim - 1)
    if slots > most:
        raise ValueError(
            f"Up to {slots} windows of `duration` are open at once, and the limit for this kernel "
            f"is {most}, since each adds a copy of the state. Check the durations' unit, or use "
            "fewer rows whose windows overlap."
        )


def _is_table(node: object) -> bool:
    return isinstance(node, Table)


def _guessed_in(tree: PyTree) -> list[Table]:
    return [x for x in jax.tree.leaves(tree, is_leaf=_is_table) if _is_table(x) and x.most_slots]


def _changed(tree: PyTree, change: Callable[[Table], Table]) -> PyTree:
    def visit(node: Any) -> Any:
        return change(node) if _is_table(node) and node.most_slots else node

    return jax.tree.map(visit, tree, is_leaf=_is_table)


def with_most_slots(tree: PyTree) -> PyTree:
    """For a question whose result holds the state, and so cannot have two versions."""
    return _changed(tree, lambda x: x.replace(slots=x.most_slots)) if _guessed_in(tree) else tree


def _fits(model: Model, table: Table) -> Bool[Array, ""]:
    # A posterior's table has each row twice, as its window opens and as it closes.
    rows = table if table.places is None else table.map(table.restore)
    return jnp.asarray(events_of(*observation_times(model, rows), table.slots).fits)


def with_enough_slots(function: Callable[..., Result]) -> Callable[..., Result]:
    """For a function of a model, of anything that holds tables, and of the keyword `plan`."""

    @functools.wraps(function)
    def call(model: Model, rows: PyTree, *, plan: Plan, **options: Hashable) -> Result:
        likely = functools.partial(function, plan=plan, **options)
        guessed = _guessed_in(rows)
        if not guessed:
            return likely(model, rows)

        # A gradient then stores nothing for the version that is not taken.
        @functools.partial(jax.checkpoint, prevent_cse=False)
        def most(model: Model, rows: PyTree) -> Result:
            found = function(model, with_most_slots(rows), plan=plan.traced_plainly(), **options)
            return _changed(found, lambda table: table.replace(slots=guessed[0].slots))

        fits = jnp.stack([_fits(*jax.lax.stop_gradient((model, table))) for table in guessed])
        return if_any(~fits, most, likely, model, rows)

    return call

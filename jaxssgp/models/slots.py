"""Under a trace, how many windows are open at once is only known when the program runs.

So a program holds two versions of its question: one with the likely number of slots, and one with
the most that there may be.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._xla.batching import if_any
from ..series import Table
from ..series.windows import events_of
from ..solvers.dispatch import Plan
from .base import Model
from .evaluation import observation_times

Result = TypeVar("Result")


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

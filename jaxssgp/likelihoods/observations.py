"""Observations with their likelihood, to be evaluated at every row at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import fields
from .._linalg.trees import zero_padded
from .._xla.hints import first_true
from ..compiling import compiled
from ..series import Table
from .base import supports
from .joint import Joint
from .rowwise import Rowwise, uses_of


class Observed(eqx.Module):
    """Observations with their likelihood. A missing row borrows an observed one's values, which
    are sure to be in the support, so that its gradient is finite before it is discarded."""

    likelihood: Rowwise
    y: Float[Array, " n"]
    seen: Bool[Array, " n"]
    directions: Float[Array, "directions p"] | None = None
    """With several processes, each row comes once for each of these."""
    names: tuple[str, ...] = eqx.field(static=True, default=())

    @staticmethod
    def of(
        likelihood: Any, table: Table, directions: Array | None = None, names: tuple[str, ...] = ()
    ) -> "Observed":
        seen = ~jnp.isnan(table.y)
        rowwise = fields.cast(Rowwise.of(likelihood, table, seen), table.y.dtype)

        def filled(column: Array) -> Array:
            stand_in = jnp.where(seen.any(), column[first_true(seen)], 1).astype(column.dtype)
            return jnp.where(seen, column, stand_in)

        return Observed(rowwise.rearranged(filled), filled(table.y), seen, directions, names)

    def map(self, function: Callable[..., Any], *columns: Any) -> Any:
        """function(likelihood, y, *entries) for each row; 0 for a missing one."""
        if self.directions is not None:
            return self._map_jointly(function, self.directions, columns)
        columns = jax.tree.map(lambda x: jnp.where(self.seen, x, x[first_true(self.seen)]), columns)
        results = self.likelihood.map(function, self.y, *columns)
        return jax.tree.map(lambda x: jnp.where(self.seen, x, 0).astype(self.y.dtype), results)

    def _map_jointly(self, function: Callable[..., Any], directions: Array, columns: Any) -> Any:
        """The function gets all of a row's directions at once. A lone result goes to the first."""
        size, count = len(self.y), len(directions)
        rows = max(size // count, 1)

        def grouped(column: Array) -> Array:
            return zero_padded(column, max(size, count))[: rows * count].reshape(rows, count)

        def spread(result: Array) -> Array:
            result = (
                result if result.ndim > 1 else jnp.pad(result[:, None], [(0, 0), (0, count - 1)])
            )
            flat = zero_padded(result.reshape(-1), max(size, count))[:size]
            return jnp.where(self.seen, flat, 0).astype(self.y.dtype)

        def one(likelihood: Any, *row: Array) -> Any:
            return function(Joint(likelihood, self.names, directions.astype(self.y.dtype)), *row)

        seen = grouped(self.seen)[:, :1]
        columns = [
            jnp.where(seen, x, x[first_true(seen[:, 0])][None]) for x in map(grouped, columns)
        ]
        each = self.likelihood.rearranged(lambda column: grouped(column)[:, 0])
        return jax.tree.map(spread, each.map(one, grouped(self.y)[:, 0], *columns))

    @property
    def valid(self) -> Bool[Array, ""]:
        possible = self.likelihood.map(supports, self.y) & self.likelihood.allows(self.y)
        return (possible | ~self.seen).all()


class ObservedOnHost(NamedTuple):
    """`Observed` for a loop on the host. Each `map` is a compiled call, whatever the kernel."""

    likelihood: Any
    table: Table
    directions: Array | None
    names: tuple[str, ...]

    @property
    def seen(self) -> Bool[np.ndarray, " n"]:
        return ~np.isnan(self.table.y)

    def map(self, function: Callable[..., Any], *columns: Any) -> Any:
        columns = tuple(x.astype(self.table.y.dtype) for x in columns)
        given = self.likelihood, self.table, self.directions, dict.fromkeys(self.names), columns
        return jax.tree.map(np.asarray, _mapped(*given, function=function, names=self.names))


@compiled(lambda own, table, _, names, *__: uses_of(own, [table.inputs], tuple(names)))
def _mapped(
    likelihood: Any,
    table: Table,
    directions: Array | None,
    _: dict[str, None],
    columns: tuple[Array, ...],
    *,
    function: Callable[..., Any],
    names: tuple[str, ...],
) -> Any:
    return Observed.of(likelihood, table, directions, names).map(function, *columns)

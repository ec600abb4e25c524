"""Long columns on an accelerator, which are checked, ordered and padded where they are."""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .inputs import ColumnSpec, Inputs, column_names
from .placement import is_resident
from .table import Table, read_table
from .times import Times, read_times


def resident_table(
    t: Any,
    y: Any,
    yerr: Any,
    inputs: Any,
    specs: Iterable[ColumnSpec],
    unit: str,
    dtype: np.dtype,
) -> Table | None:
    """The rows in time order, on y's device. None if the host must read them.

    It must if they are not valid, since only it can say what is wrong.
    """
    specs = tuple(specs)
    if isinstance(inputs, Inputs) or not {x.column for x in specs} <= set(column_names(inputs)):
        return None
    columns = {spec.column: inputs[spec.column] for spec in specs}
    beside = [*columns.values(), *([] if yerr is None or isinstance(yerr, float) else [yerr])]
    if not all(map(is_resident, beside)) or not all(_is_numeric(x, columns) for x in specs):
        return None
    times = t if is_resident(t) else read_times(t, unit)
    if any(x.devices() != y.devices() for x in [*beside, *filter(is_resident, jax.tree.leaves(t))]):
        return None
    table, valid = _read(times, y, yerr, columns, specs, unit, dtype)
    return table if jax.device_get(valid) else None


def _is_numeric(spec: ColumnSpec, columns: dict[str, Array]) -> bool:
    whole = columns[spec.column].dtype.kind in "iub"
    return spec.labels is None or (whole and not any(isinstance(x, str) for x in spec.labels))


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _read(
    t: Any,
    y: Array,
    yerr: Any,
    columns: dict[str, Array],
    specs: tuple[ColumnSpec, ...],
    unit: str,
    dtype: np.dtype,
) -> tuple[Table, Bool[Array, ""]]:
    given = read_table(t, y, yerr, columns, specs, time_unit=unit, dtype=dtype, units={})
    table, valid = given.replace(times=given.times.without_zone()).arranged()
    for spec in specs:
        valid &= jnp.all(table.inputs.meets(spec) | jnp.isnan(table.y))
    if table.yerr is not None:
        valid &= ~jnp.any(table.yerr < 0)
    # A traced array might have held dates, but this one is known to hold numbers.
    dated = t.dated if isinstance(t, Times) else False
    times = Times.from_parts(table.times.parts, dated, given.times._origin)
    return table.replace(times=times), valid


padded_to = jax.jit(Table.padded_to, static_argnums=1)

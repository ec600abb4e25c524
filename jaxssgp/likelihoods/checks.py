"""What a model checks of its likelihood, and of the rows that it is given."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .. import fields, precision, tracers
from ..series import Table, Times, first_row
from ..statics import reveal_static, with_own_arrays, with_traceable_floats
from .base import is_built_in, named_columns, supports, traits_of
from .joint import Heteroscedastic
from .rowwise import (
    OWN_PREFIX,
    Rowwise,
    column_specs_of,
    constant_columns,
    count_mismatch,
    every_method,
    log_prob,
    with_row_values,
)


def read_likelihood(likelihood: Any, names: tuple[str, ...] = ()) -> Any:
    likelihood = reveal_static(likelihood)
    if isinstance(likelihood, type) or not callable(getattr(likelihood, "log_prob", None)):
        raise TypeError(
            "likelihood must be an object with log_prob(y, f), such as likelihoods.Poisson(); "
            f"got {likelihood!r}."
        )
    if columns := named_columns(likelihood):
        likelihood = fields.altered(likelihood, **columns)
    likelihood = with_traceable_floats(
        with_own_arrays(likelihood),
        lambda x: every_method(x, (zero := jnp.zeros(())), dict.fromkeys(names, zero) or zero),
    )
    for path, rule, leaf in fields.ruled_leaves(likelihood):
        if rule.kind == "positive":
            fields.check_value(f"likelihood.{path}", rule, leaf)
    return likelihood


def check_takes(likelihood: PyTree, names: tuple[str, ...]) -> None:
    """Refuse a likelihood that cannot take these processes, or that needs several."""
    if is_built_in(likelihood) and names:
        raise ValueError(
            f"{type(likelihood).__name__} takes one process, so give one kernel and not a dict."
        )
    if isinstance(likelihood, Heteroscedastic) and set(names) != {"mean", "log_std"}:
        raise ValueError('Heteroscedastic needs two kernels: {"mean": ..., "log_std": ...}.')
    number = jax.ShapeDtypeStruct((), fields.default_float())
    try:
        if names:
            jax.eval_shape(every_method, likelihood, number, dict.fromkeys(names, number))
    except KeyError as error:
        raise ValueError(
            f"The likelihood reads f[{error}], but the processes are {list(names)}."
        ) from None


def has_kink(likelihood: PyTree) -> bool:
    """Whether a user's log density comes to a point at f = y, as the double exponential's does.

    Its second difference then shrinks with the step, and not with the step's square.
    """
    if is_built_in(likelihood):
        return False

    def known(leaf: Any) -> Any:
        return np.full(leaf.shape, 0.5 if fields.is_float_array(leaf) else 1, leaf.dtype)

    with jax.ensure_compile_time_eval():
        own = jax.tree.map(lambda x: known(x) if tracers.is_traced(x) else x, likelihood)
        y = jnp.ones(())
        own = reveal_static(with_row_values(precision.for_users_code(own), lambda _: y))
        try:
            values = [own.log_prob(y, y + x) for x in (0, -(2**-8), 2**-8, -(2**-10), 2**-10)]
        except Exception:  # The call itself reports the code's faults, in its own words.
            return False
    if tracers.is_traced(values):
        return False
    middle, *sides = (np.asarray(x, np.float64) for x in values)
    with np.errstate(all="ignore"):
        far, near = (2 * middle - a - b for a, b in (sides[:2], sides[2:]))
        return bool(np.any((near > 1e-5 * (1 + abs(middle))) & (abs(far / near - 4) < 0.5)))


def check_same_rows(likelihood: PyTree, data: Times, asked: Times) -> None:
    if len(data) != len(asked):
        name = constant_columns(likelihood)[0].removeprefix(OWN_PREFIX)
        raise count_mismatch(len(data), name, len(asked))
    if not tracers.is_traced((data, asked)) and (data.precedes(asked) | asked.precedes(data)).any():
        raise ValueError(
            "The likelihood has one value for each row of the data, but these are other "
            "times. Pass theirs, as in likelihood=Poisson(exposure)."
        )


def check_observations(likelihood: PyTree, table: Table) -> None:
    """Refuse concrete values that the likelihood cannot produce."""
    y = table.y
    if not isinstance(y, np.ndarray):
        return
    if (bad := ~np.isnan(y) & ~supports(likelihood, y)).any():
        raise ValueError(
            f"Under {type(likelihood).__name__}, each y must be {traits_of(likelihood).support}, "
            f"but row {first_row(bad)} is {y[first_row(bad)]}. Mend it, or mark it as missing "
            "with NaN."
        )
    if not is_built_in(likelihood) or tracers.gives_traced(likelihood, table):
        return
    seen = ~np.isnan(y)
    each = jax.device_get(Rowwise.of(likelihood, table))
    for name in constant_columns(likelihood):
        if (bad := seen & np.isnan(each.rows[name])).any():
            raise ValueError(
                f"{name.removeprefix(OWN_PREFIX)} must be finite wherever y is observed, but row "
                f"{first_row(bad)} is NaN. Mend it, or set that row's y to NaN."
            )
    _refuse_faults(each, y, seen)


def check_row_values(likelihood: PyTree, table: Table) -> None:
    """Refuse concrete rows at which the likelihood is no distribution, whatever y is."""
    for spec in column_specs_of(likelihood):
        if spec.column not in table.inputs.numbers | table.inputs.codes:
            raise ValueError(
                f"The likelihood reads the column {spec.column!r}, which the data did not have. "
                "Give it in inputs, with the model's other columns."
            )
    if not tracers.gives_traced(likelihood, table):
        each = jax.device_get(Rowwise.of(likelihood, table))
        _refuse_faults(each, np.nan, np.isfinite(table.times.value))


def _refuse_faults(each: "Rowwise", y: Any, wanted: np.ndarray) -> None:
    for fault, rows in each.faults(y).items():
        if (bad := wanted & rows).any():
            raise ValueError(f"Row {first_row(bad)} has {fault}.")


def check_possible(likelihood: PyTree, table: Table) -> None:
    """Refuse a concrete y that a user's likelihood rules out at every f that is tried."""
    if is_built_in(likelihood) or tracers.gives_traced(likelihood, table):
        return

    def possible(own: Any, y: Array) -> Array:
        tried = jnp.stack([y, 0 * y, 0 * y + 1, 0 * y - 1, jnp.log(abs(y) + 1)])
        return jnp.isfinite(jax.vmap(functools.partial(log_prob, own, y))(tried)).any()

    each = Rowwise.of(likelihood, table).rearranged(table.restore)
    y = np.asarray(table.restore(table.y))
    _refuse_faults(jax.device_get(each), y, ~np.isnan(y))
    if (bad := ~np.asarray(each.map(possible, jnp.asarray(y))) & ~np.isnan(y)).any():
        raise ValueError(
            f"Row {first_row(bad)} has y = {y[first_row(bad)]}, where the likelihood's log_prob is "
            "not finite. Mend it, or mark it as missing with NaN."
        )

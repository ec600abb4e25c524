"""Any likelihood, built in or a user's own, taken one row at a time."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .. import fields, precision, rowvalues
from .._linalg.trees import zero_padded
from .._xla.hints import first_true
from ..compiling import Use, compiled
from ..rowvalues import Column, RowValue
from ..series import ColumnSpec, Inputs, Table, Times, first_row
from ..series.columns import stays_on_device
from ..statics import reveal_static, with_own_arrays, with_traceable_floats
from .base import BuiltIn, conflicts, is_built_in, named_columns, rules_of, supports, traits_of
from .joint import Heteroscedastic, Joint

# The names of columns that came from the likelihood itself begin with this.
_OWN = "likelihood's "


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
        lambda x: _every_method(x, (zero := jnp.zeros(())), dict.fromkeys(names, zero) or zero),
    )
    for path, rule, leaf in fields.ruled_leaves(likelihood):
        if rule.kind == "positive":
            fields.check_value(f"likelihood.{path}", rule, leaf)
    return likelihood


def uses_of(
    likelihood: PyTree, inputs: Iterable[Inputs] = (), names: tuple[str, ...] = ()
) -> Iterator[Use]:
    """The user's code in it, for `compiled`. `names` are the processes', if there are several."""
    yield from rowvalues.uses_of(_row_values(likelihood), inputs)
    if fields.is_users(type(reveal_static(getattr(likelihood, "inner_likelihood", likelihood)))):
        number = jax.ShapeDtypeStruct((), fields.default_float())
        yield Use(likelihood, (number, dict.fromkeys(names, number) or number), _every_method)


def _every_method(likelihood: Any, x: Array, f: PyTree) -> PyTree:
    own = reveal_static(_with_row_values(likelihood, lambda _: x))
    arguments = {"log_prob": (x, f), "cdf": (x, f), "moments": (f,)}
    arguments["sample"] = jax.random.key(0), f
    return [getattr(own, name)(*given) for name, given in arguments.items() if hasattr(own, name)]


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
            jax.eval_shape(_every_method, likelihood, number, dict.fromkeys(names, number))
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
        own = jax.tree.map(lambda x: known(x) if fields.is_traced(x) else x, likelihood)
        y = jnp.ones(())
        own = reveal_static(_with_row_values(precision.for_users_code(own), lambda _: y))
        try:
            values = [own.log_prob(y, y + x) for x in (0, -(2**-8), 2**-8, -(2**-10), 2**-10)]
        except Exception:  # The call itself reports the code's faults, in its own words.
            return False
    if fields.is_traced(values):
        return False
    middle, *sides = (np.asarray(x, np.float64) for x in values)
    with np.errstate(all="ignore"):
        far, near = (2 * middle - a - b for a, b in (sides[:2], sides[2:]))
        return bool(np.any((near > 1e-5 * (1 + abs(middle))) & (abs(far / near - 4) < 0.5)))


def _is_column(node: object) -> TypeGuard[Column]:
    return isinstance(node, Column)


def _varies(node: object) -> TypeGuard[RowValue]:
    return isinstance(node, RowValue)


def _row_values(likelihood: PyTree) -> list[RowValue]:
    return [x for x in jax.tree.leaves(likelihood, is_leaf=_varies) if _varies(x)]


def _with_row_values(likelihood: PyTree, change: Callable[[RowValue], Any]) -> PyTree:
    return jax.tree.map(lambda x: change(x) if _varies(x) else x, likelihood, is_leaf=_varies)


def constant_columns(likelihood: PyTree) -> list[str]:
    """The columns that `split` took out of it."""
    leaves = jax.tree.leaves(likelihood, is_leaf=_is_column)
    return [x.name for x in leaves if _is_column(x) and x.name.startswith(_OWN)]


def column_specs_of(likelihood: PyTree) -> list[ColumnSpec]:
    """The columns of `inputs` that it reads."""
    traits = {}
    for name, rule in rules_of(likelihood).items():
        non_negative = isinstance(likelihood, BuiltIn) and name in likelihood._non_negative
        if non_negative or rule.kind == "positive":
            traits[id(getattr(likelihood, name))] = {"role": f"the likelihood's {name}"}
        elif rule.limit:
            traits[id(getattr(likelihood, name))] = {"limit": True}
    each = (rowvalues.column_specs_of(x, **traits.get(id(x), {})) for x in _row_values(likelihood))
    return [spec for specs in each for spec in specs if not spec.column.startswith(_OWN)]


def split(likelihood: PyTree, count: int) -> tuple[PyTree, dict[str, Any]]:
    """With a `Column` in place of each constant that has one entry a row; and those columns."""
    leaves = list(fields.ruled_leaves(likelihood))
    shapes = {path: np.shape(x) for path, rule, x in leaves if rule.kind == "constant"}
    # A built-in constant is one number or one for each row. A user's may have any shape.
    by_row = {name for name, rule in rules_of(likelihood).items() if rule.gaps}
    built_in = {path: x for path, x in shapes.items() if path in by_row}
    for path, shape in built_in.items():
        if shape not in ((), (count,)):
            raise _mismatch(int(np.prod(shape)), path, count)
    own = {path for path, shape in shapes.items() if shape == (count,)}
    if not own or (count != 1 and not any(built_in.values()) and _gives_one_value(likelihood)):
        return likelihood, {}
    columns = {_OWN + x.path: x.value for x in leaves if x.path in own}
    kept = (Column(_OWN + x.path) if x.path in own else x.value for x in leaves)
    columns = {name: x if stays_on_device(x) else np.asarray(x) for name, x in columns.items()}
    return jax.tree.structure(likelihood).unflatten(kept), columns


def _gives_one_value(likelihood: PyTree) -> bool:
    """Then its constants are shared, however many rows there happen to be."""
    number = jax.ShapeDtypeStruct((), fields.default_float())

    def density(own: PyTree, x: Array) -> Array:
        return reveal_static(_with_row_values(own, lambda _: x)).log_prob(x, x)

    try:
        value = jax.eval_shape(density, likelihood, number)
    except (TypeError, ValueError):
        return False
    return value.size == 1


def joined(likelihood: PyTree, columns: Mapping[str, Any]) -> PyTree:
    """The inverse of `split`."""
    own = constant_columns(likelihood)
    return jax.tree.map(
        lambda x: columns[x.name] if _is_column(x) and x.name in own else x,
        likelihood,
        is_leaf=_is_column,
    )


def _mismatch(size: int, name: str, count: int) -> ValueError:
    what = f"{name.removesuffix('s')}s" if name in ("exposure", "trials") else f"values of {name}"
    return ValueError(
        f"The likelihood has {size} {what}, but there are {count} times. To predict at new times, "
        "pass theirs, as in likelihood=Poisson(exposure). To draw there, let the likelihood name a "
        'column of inputs, as in Poisson("exposure").'
    )


def check_same_rows(likelihood: PyTree, data: Times, asked: Times) -> None:
    if len(data) != len(asked):
        name = constant_columns(likelihood)[0].removeprefix(_OWN)
        raise _mismatch(len(data), name, len(asked))
    if not fields.is_traced((data, asked)) and (data.precedes(asked) | asked.precedes(data)).any():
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
    if not is_built_in(likelihood) or fields.gives_traced(likelihood, table):
        return
    seen = ~np.isnan(y)
    each = jax.device_get(Rowwise.of(likelihood, table))
    for name in constant_columns(likelihood):
        if (bad := seen & np.isnan(each.rows[name])).any():
            raise ValueError(
                f"{name.removeprefix(_OWN)} must be finite wherever y is observed, but row "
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
    if not fields.gives_traced(likelihood, table):
        each = jax.device_get(Rowwise.of(likelihood, table))
        _refuse_faults(each, np.nan, np.isfinite(table.times.value))


def _refuse_faults(each: "Rowwise", y: Any, wanted: np.ndarray) -> None:
    for fault, rows in each.faults(y).items():
        if (bad := wanted & rows).any():
            raise ValueError(f"Row {first_row(bad)} has {fault}.")


class Rowwise(eqx.Module):
    """A likelihood with a `Column` for each of its row values, and those columns."""

    shared: Any
    rows: dict[str, Array]

    @staticmethod
    def of(likelihood: PyTree, table: Table, wanted: Bool[Array, " n"] | None = None) -> "Rowwise":
        """`ByGroup` and `ByRow` are evaluated at the wanted rows; by default, all with a time."""
        columns = {}

        def evaluated(value: RowValue) -> Column:
            if isinstance(value, Column):
                columns[value.name] = table.inputs.numbers[value.name]
                return value
            rows, timed = rowvalues.rows_of(table)
            name = f"{_OWN}value {len(columns)}"
            needed = timed if wanted is None else wanted
            columns[name] = rowvalues.evaluate(value, rows, table.y.dtype, needed)
            return Column(name)

        return Rowwise(_with_row_values(likelihood, evaluated), columns)

    def rearranged(self, function: Callable[[Array], Array]) -> "Rowwise":
        return Rowwise(self.shared, jax.tree.map(function, self.rows))

    def at(self, row: Mapping[str, Array]) -> Any:
        """The likelihood of one row, from that row of `rows`."""
        own = _with_row_values(self.shared, lambda x: row[x.name] if _is_column(x) else x)
        return reveal_static(own)

    def map(self, function: Callable[..., PyTree], *columns: PyTree) -> PyTree:
        """function(likelihood, *entries) for each row."""
        return jax.vmap(lambda row, *entries: function(self.at(row), *entries))(self.rows, *columns)

    def faults(self, y: Any) -> dict[str, Any]:
        """For each thing that can be wrong with a row's values: in which rows it is. NaN is not."""
        likelihood = self.at(self.rows)
        faults = conflicts(likelihood, y)
        for name, rule in rules_of(self.shared).items():
            if rule.kind == "positive" and _is_column(getattr(self.shared, name)):
                value = getattr(likelihood, name)
                broken = ~rule.allows(value) & (value == value)
                faults[f"a {name} that is not {rule.expectation}"] = broken
        return faults

    def allows(self, y: Any = np.nan) -> Bool[Array, "*n"]:
        """Where the values are known and have no fault; by default, whatever y is."""
        wrong = [*map(jnp.isnan, self.rows.values()), *self.faults(y).values()]
        return ~functools.reduce(jnp.logical_or, wrong, jnp.asarray(False))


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


def log_prob(likelihood: Any, y: Array, f: Array) -> Float[Array, ""]:
    value = jnp.asarray(likelihood.log_prob(y, f))
    if value.size != 1:
        raise ValueError(
            f"{type(likelihood).__name__}'s log_prob must give one value for one y and one f, got "
            f'shape {value.shape}. Declare an array with one entry a row as field("constant"), or '
            "give the name of a column in its place."
        )
    return value.reshape(()).astype(f.dtype)


def check_possible(likelihood: PyTree, table: Table) -> None:
    """Refuse a concrete y that a user's likelihood rules out at every f that is tried."""
    if is_built_in(likelihood) or fields.gives_traced(likelihood, table):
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

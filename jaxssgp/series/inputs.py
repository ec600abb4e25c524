"""What else is known about each row: the columns of `inputs` that a model names."""

import dataclasses
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Real

from .. import limits
from ..fields import default_float
from ..tracers import is_traced
from . import alignment, dates, membership, rounding
from .columns import as_written, first_row, is_missing_marker, mask_of, read_numbers
from .placement import is_traced_or_split
from .units import Units, in_unit, units_in

Label = str | int | float
Labels = tuple[Label, ...]
# Up to this many labels, one comparison of the column for each beats a look-up for each row.
_MOST_COMPARED = 32
_MOST_LISTED = 20


class ColumnSpec(NamedTuple):
    """One use that a model makes of a column."""

    column: str
    labels: Labels | None = None
    """The labels that it knows; None if it reads numbers."""
    vectors: bool = False
    """Whether each entry may be a vector."""
    role: str | None = None
    """What the numbers are, if they cannot be negative, as in "a duration"."""
    time: bool = False
    """Whether the numbers are lengths of time, and so may come as timedeltas."""
    limit: bool = False
    """Whether they may be infinite."""
    series: bool = False
    """Whether it says which series each row is of."""
    known: membership.Names = None
    """If so, the data's labels."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Inputs:
    """Columns by name, for many rows or for one."""

    numbers: dict[str, Real[Array, "*n"] | Any] = dataclasses.field(default_factory=dict)
    codes: dict[str, Int[Array, "*n"] | Any] = dataclasses.field(default_factory=dict)
    """For a column of labels, each row's place in its vocabulary; −1 if it is not there."""
    vocabularies: tuple[tuple[str, Labels], ...] = dataclasses.field(
        default=(), metadata={"static": True}
    )

    def place(self, column: str, labels: Labels) -> Int[Array, "*n"] | Any:
        """Each row's place among `labels`, or −1."""
        code = self.codes[column]
        vocabulary = dict(self.vocabularies)[column]
        if labels == vocabulary:
            return code
        places = {label: place for place, label in enumerate(labels)}
        table = np.array([*(places.get(label, -1) for label in vocabulary), -1], np.int32)
        return table[code] if isinstance(code, np.ndarray) else jnp.asarray(table)[code]

    def column(self, spec: ColumnSpec) -> Any:
        """Its numbers, or its labels' codes."""
        return (self.numbers if spec.labels is None else self.codes)[spec.column]

    def meets(self, spec: ColumnSpec) -> Bool[Array, " n"]:
        """Whether each row has a value that can be used."""
        if spec.series:
            return self.numbers[membership.COLUMN] != membership.NO_SERIES
        if spec.labels is not None:
            return self.place(spec.column, spec.labels) >= 0
        values = self.numbers[spec.column]
        usable = (values == values if spec.limit else abs(values) < np.inf) & (
            values >= 0 if spec.role else True
        )
        return usable.all(1) if usable.ndim > 1 else usable


def _as_label(item: Any) -> Any:
    """An interval, as `pandas.cut` gives, goes by its text. So do bytes, which FITS pads."""
    if isinstance(item, bytes):
        return item.decode(errors="surrogateescape").rstrip(" ")
    if type(item).__name__ == "Interval":
        return str(item)
    return item.item() if isinstance(item, np.generic) else item


def listed(labels: Iterable[object]) -> str:
    """For a message, which should fit on a screen."""
    labels = list(labels)
    rest = f" and {len(labels) - _MOST_LISTED:,} more" if len(labels) > _MOST_LISTED else ""
    return f"{labels[:_MOST_LISTED]}{rest}"


def read_labels(labels: Iterable[object], owner: str) -> Labels:
    """Plain strings and numbers, each once."""
    plain = tuple(map(_as_label, labels))
    for label in plain:
        if not isinstance(label, str | numbers.Real) or label != label:
            raise TypeError(f"{owner}'s labels must be strings or integers, got {label!r}.")
    if not plain or len(set(plain)) < len(plain) or len(set(map(str, plain))) < len(plain):
        raise ValueError(
            f"{owner} needs at least one label, and each only once; got {listed(plain)}."
        )
    return plain  # pyright: ignore[reportReturnType]


def vocabularies_of(specs: Iterable[ColumnSpec]) -> tuple[tuple[str, Labels], ...]:
    merged: dict[str, dict[Label, None]] = {}
    for spec in specs:
        if spec.labels is not None:
            merged.setdefault(spec.column, {}).update(dict.fromkeys(spec.labels))
    return tuple((column, tuple(labels)) for column, labels in merged.items())


def column_names(inputs: Any) -> list[Any]:
    if inputs is None:
        return []
    if isinstance(inputs, Mapping):
        return list(inputs)
    if names := getattr(getattr(inputs, "dtype", None), "names", None):
        return list(names)
    if hasattr(type(inputs), "column_names"):
        return list(inputs.column_names)
    if not hasattr(type(inputs), "collect") and hasattr(inputs, "columns"):
        return list(inputs.columns)
    raise TypeError(
        "inputs must be a mapping from names to columns, a DataFrame or a table; got "
        f"{type(inputs).__name__}. Use .to_dict() on a row, or .collect() on a lazy frame."
    )


def read_inputs(
    inputs: Any,
    specs: Iterable[ColumnSpec],
    required: np.ndarray,
    *,
    time_unit: str = "D",
    beside: Mapping[str, Any] | None = None,
    all_specs: Iterable[ColumnSpec] | None = None,
    units: Units | None = None,
) -> Inputs:
    """Convert and check the columns that are needed.

    Args:
        required: for each row, whether its concrete values must be usable.
        beside: the other columns of the call, whose index these must share.
        all_specs: all that the model has, if `specs` is only some of them.
        units: what to convert to. A column with any other unit is refused.
    """
    if isinstance(inputs, Inputs):
        return _read_again(inputs, specs, required)
    specs = list(specs)
    available = column_names(inputs)
    vocabularies = vocabularies_of(specs if all_specs is None else all_specs)
    for spec in specs:
        if spec.column not in available:
            found = (
                "no inputs were given" if inputs is None else f"inputs has only {listed(available)}"
            )
            raise ValueError(
                f"The model reads the column {spec.column!r}, but {found}. Pass it in inputs=, "
                "with one entry a row or one value for all."
            )
    raw = {spec.column: inputs[spec.column] for spec in specs}
    alignment.check({**(beside or {}), **columns_named(inputs, specs)})
    result = Inputs({}, {}, vocabularies)
    for spec in specs:
        value = raw[spec.column]
        name = f"The column {spec.column!r}"
        store = result.numbers if spec.labels is None else result.codes
        key = membership.COLUMN if spec.series else spec.column
        if spec.series:
            store[key] = _one_a_row(
                membership.numbered(value, name, spec.known), name, len(required), False
            )
        elif spec.column not in store:
            if spec.labels is None:
                plain = value if spec.time else in_unit(value, (units or {}).get(spec.column), name)
                column = _numbers(plain, name, spec, time_unit)
            else:
                column = _codes(value, name, dict(vocabularies)[spec.column])
            store[spec.column] = _one_a_row(column, name, len(required), spec.vectors)
        elif not spec.vectors:
            store[spec.column] = _one_a_row(store[spec.column], name, len(required), False)
        if isinstance(store[key], np.ndarray):
            _check_usable(result, spec, value, required)
    return result


def _unread_names(inputs: Any) -> Any:
    """The names of the user's columns; none if they have been read already."""
    return [] if isinstance(inputs, Inputs) else column_names(inputs)


def with_known_series(
    specs: Iterable[ColumnSpec], inputs: Any
) -> tuple[list[ColumnSpec], membership.Names]:
    """The specs for reading a model's data, and the labels of the series in them."""
    specs = list(specs)
    given = _unread_names(inputs)
    columns = (spec.column for spec in specs if spec.series and spec.column in given)
    names = next((membership.names_in(inputs[x], f"The column {x!r}") for x in columns), None)
    return knowing(specs, names), names


def knowing(specs: Iterable[ColumnSpec], names: membership.Names) -> list[ColumnSpec]:
    return [spec._replace(known=names) if spec.series else spec for spec in specs]


def columns_named(inputs: Any, specs: Iterable[ColumnSpec]) -> dict[str, Any]:
    """Those that are read and are there, under the names that a message gives them."""
    names = _unread_names(inputs)
    return {f"the column {x.column!r}": inputs[x.column] for x in specs if x.column in names}


def units_of(y: Any, inputs: Any, specs: Iterable[ColumnSpec]) -> Units:
    """Of y, by the name "", and of the columns of plain numbers that a model reads."""
    names = _unread_names(inputs)
    read = (
        x.column
        for x in specs
        if x.labels is None and not (x.time or x.series) and x.column in names
    )
    return units_in({"": y} | {name: inputs[name] for name in read})


def _read_again(inputs: Inputs, specs: Iterable[ColumnSpec], required: np.ndarray) -> Inputs:
    inputs = jax.tree.map(lambda x: x if is_traced_or_split(x) else np.asarray(x), inputs)
    for spec in specs:
        if not is_traced(inputs):
            known = dict(inputs.vocabularies).get(spec.column, ())
            codes = np.asarray(inputs.codes.get(spec.column, -1))
            _check_usable(inputs, spec, np.array([*known, "another"], object)[codes], required)
    return inputs


def in_time_unit(value: Any, name: str, time_unit: str) -> Any:
    """Timedeltas as numbers. Anything else stays as it is."""
    calendar = None if is_traced_or_split(value) else dates.read_calendar(value, name)
    if calendar is None or calendar.dated:
        return value
    return (calendar.seconds + calendar.fraction) / dates.SECONDS[time_unit]


def _numbers(value: Any, name: str, spec: ColumnSpec, time_unit: str) -> Any:
    array = read_numbers(in_time_unit(value, name, time_unit) if spec.time else value, name)
    if not isinstance(array, np.ndarray):
        return (
            array if array.dtype.kind in "iub" else array.astype(jnp.result_type(array, np.float32))
        )
    if array.dtype.kind in "iu" and np.abs(array.astype(np.float64)).max(initial=0) < 2**31:
        return array.astype(np.int32)
    if array.dtype.kind == "b":
        return array
    if default_float() == np.float32:
        rounding.check_column(array, name)
    return array.astype(default_float())


def _codes(value: Any, name: str, vocabulary: Labels) -> Any:
    """Each label's place in the vocabulary, or −1."""
    if is_traced_or_split(value):
        array = jnp.asarray(value)
        if array.dtype.kind not in "iub" or any(isinstance(x, str) for x in vocabulary):
            raise TypeError(
                f"{name} is traced, so it and the model's labels must be integers; got "
                f"{array.dtype} and {listed(vocabulary)}. Number the labels, or close over it."
            )
        labels = np.array(vocabulary).reshape((1,) * array.ndim + (-1,))
        if (
            array.dtype == np.int32
            and default_float() == np.float32
            and (abs(labels) >= 2**31).any()
        ):
            raise TypeError(
                f"{name} is traced in int32, which cannot hold the labels {listed(vocabulary)}. "
                "Number the labels from 0, or close over the column."
            )
        # A label that the column's type cannot hold would wrap round to another.
        held = labels.astype(array.dtype)
        matches = (array[..., None] == held) & (held == labels)
        return jnp.where(matches.any(-1), matches.argmax(-1), -1).astype(jnp.int32)
    categorical = getattr(value, "array", value)
    if hasattr(categorical, "categories") and hasattr(categorical, "codes"):
        known = _codes(np.asarray(categorical.categories), name, vocabulary)
        return np.append(known, np.int32(-1))[np.asarray(categorical.codes)]
    array = as_written(value)
    array = (
        np.char.rstrip(np.char.decode(array, "utf-8", "surrogateescape"), " ")
        if array.dtype.kind == "S"
        else array
    )
    # A FITS column hides its padding, until it is made a plain array.
    array = np.char.rstrip(array, " ") if type(value).__name__.lower() == "chararray" else array
    places = {label: place for place, label in enumerate(vocabulary)}
    if array.dtype != object and len(vocabulary) <= _MOST_COMPARED:
        codes = np.full(array.shape, -1, np.int32)
        for label, place in places.items():
            if isinstance(label, str) == (array.dtype.kind in "UT"):
                codes[array == label] = place
    else:
        entries = array.reshape(-1).tolist()
        if entries and not {"Interval", "bytes"}.isdisjoint(
            x.__name__ for x in set(map(type, entries))
        ):
            entries = map(_as_label, entries)
        try:
            codes = np.array([places.get(x, -1) for x in entries], np.int32)
        except TypeError:
            raise TypeError(f"{name} must hold one label a row, a string or an integer.") from None
    return np.where(mask_of(value), -1, codes.reshape(array.shape))


def _one_a_row(column: Any, name: str, length: int, vectors: bool) -> Any:
    if column.ndim == 0:
        return column.reshape(1).repeat(length)
    if len(column) != length:
        raise ValueError(
            f"{name} must have one entry for each of the {length} rows, or be one value for all; "
            f"got {len(column)} entries."
        )
    if column.ndim == 1 or (vectors and column.ndim == 2):
        return column
    if column.shape[1:] == (1,):
        return column[:, 0]
    raise ValueError(
        f"{name} must have one value a row, got shape {column.shape}. Give each of its columns a "
        "name of its own."
    )


def _check_usable(inputs: Inputs, spec: ColumnSpec, raw: Any, required: np.ndarray) -> None:
    bad = required & ~inputs.meets(spec)
    if is_traced(bad) or not bad.any():
        return
    row = first_row(bad)
    name = f"The column {spec.column!r}"
    if spec.series:
        raise ValueError(
            f"{name} says which series each row is of, but row {row} has no label. Mend or drop "
            "the row."
        )
    if spec.labels is not None:
        as_array = np.ma.asarray if np.ma.is_masked(raw) else np.asarray
        entries = as_array(raw, object).reshape(-1)
        label = entries[min(row, len(entries) - 1)]
        found = "has no label" if is_missing_marker(label) or label != label else f"is {label!r}"
        raise ValueError(
            f"{name} must hold one of the labels {listed(spec.labels)}, but row {row} {found}. "
            "Mend or drop the row, or add its label to the model."
        )
    expected = (
        f"is {spec.role}, so it must be finite and not negative" if spec.role else "must be finite"
    )
    raise ValueError(
        f"{name} {expected}, but row {row} is {inputs.numbers[spec.column][row]}. Mend or drop "
        "the row; in the data, NaN in its y marks it as missing."
    )


def read_periods(periods: Any, time_unit: str) -> tuple[float, ...]:
    """Lengths of seasons, as numbers or timedeltas; each once, from the shortest."""
    given = list(periods) if np.ndim(periods) else [periods]
    limits.check_at_most("The number of periods", len(given), limits.MOST_PERIODS, "Use a few.")
    lengths = [read_numbers(in_time_unit(x, "periods", time_unit), "periods") for x in given]
    if not all(x.ndim == 0 and 0 < x < np.inf for x in lengths):
        raise ValueError(
            f"periods must be positive lengths of time, or () for none; got {periods}."
        )
    return tuple(sorted(set(map(float, lengths))))


def in_order_of(labels: Labels, values: Any, name: str) -> Any:
    """Values with one entry for each label. A pandas index of those labels says which is whose."""
    index = alignment.index_of(values)
    if index is None or len(index) != len(labels):
        return values
    given = list(map(_as_label, index))
    if set(given) == set(labels):
        return np.asarray(values)[[given.index(label) for label in labels]]
    if given != list(range(len(labels))):
        raise ValueError(
            f"{name} is indexed by {listed(given)}, but stands for {listed(labels)}. Give it that "
            "index, or pass .to_numpy() to pair by position."
        )
    return values

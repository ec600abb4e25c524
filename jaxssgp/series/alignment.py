"""Columns that carry labels, as pandas' do. Those that disagree are never paired by position."""

import weakref
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")
_LABELS: dict[int, dict[str, Any]] = {}
"""By the identity of an array. They cannot be part of a pytree: as leaves they could not be traced,
and as its structure they would keep two results from stacking."""


class Labelled:
    """Stands for a column of which only the labels are kept."""

    def __init__(self, index: Any) -> None:
        self.index = index


def index_of(column: Any) -> Any:
    """A pandas column's index, or the coordinate of a one-dimensional xarray; otherwise None."""
    if isinstance(column, np.ndarray):
        return None
    if hasattr(column, "dims") and hasattr(column, "indexes"):
        return next((column.indexes[d] for d in column.dims[:1] if d in column.indexes), None)
    index = getattr(column, "index", None)
    return index if hasattr(index, "equals") else None


def _is_index(t: Any) -> bool:
    return hasattr(t, "is_monotonic_increasing") and index_of(t) is None


def _as_given(columns: Mapping[str, Any]) -> dict[str, Any]:
    """With the labels of what a `Times` was made from, in its place."""
    t = columns.get("t")
    return {**columns, **(labels_of(t.parts[0]) if t is not None and hasattr(t, "parts") else {})}


def labels_in(**columns: Any) -> dict[str, Any]:
    """What `check` needs of a call's columns. It is empty unless some have labels."""
    columns = _as_given(columns)
    indexes = {name: index_of(column) for name, column in columns.items()}
    labels = {name: Labelled(index) for name, index in indexes.items() if index is not None}
    return labels | ({"t": columns["t"]} if _is_index(columns.get("t")) else {})


def attach(array: Value, labels: Mapping[str, Any]) -> Value:
    """The same array, whose rows are now known to have these labels."""
    if labels and np.ndim(array):  # pyright: ignore[reportArgumentType]
        _LABELS[id(array)] = dict(labels)
        weakref.finalize(array, _LABELS.pop, id(array), None)
    return array


def labels_of(array: Any) -> dict[str, Any]:
    return _LABELS.get(id(array), {})


def like(source: Any, array: Value) -> Value:
    """The array, with any labels of `source`."""
    return array if array is source else attach(array, labels_of(source))


def check(columns: Mapping[str, Any]) -> None:
    """Refuse columns whose labels disagree with each other's, or with the order of "t"."""
    columns = _as_given(columns)
    indexes = {name: index_of(column) for name, column in columns.items()}
    indexed = [(name, index) for name, index in indexes.items() if index is not None]
    for name, index in indexed[1:]:
        first, expected = indexed[0]
        if len(index) == len(expected) and not index.equals(expected):
            row = np.argmax([a != b for a, b in zip(index, expected, strict=True)])
            raise ValueError(
                f"{first} and {name} have different pandas indexes or xarray coordinates, first "
                f"at row {row}. Align them, or pass .to_numpy() of each to pair them by position."
            )
    check_order(columns.get("t"), columns)


def check_against(result: Any, values: Any, name: str) -> None:
    """Refuse labelled values that are not for the rows that the array `result` is for."""
    labels = labels_of(result)
    if labels and index_of(values) is not None:
        check({f"the rows' {key}": x for key, x in labels.items()} | {name: values})
        check_order(labels.get("t"), {name: values}, exactly=len(labels) == 1)


def _comparable(a: Any, b: Any) -> bool:
    """Whether two indexes are as long, and hold one kind of value, in whatever unit or zone."""
    kinds = {a.dtype.kind, b.dtype.kind}
    alike = a.dtype == b.dtype or kinds <= set("iuf") or kinds in ({"M"}, {"m"})
    return alike and len(a) == len(b)


def _in_one_form(a: Any, b: Any) -> tuple[Any, Any]:
    """Two indexes of dates both as periods, or both on the wall clock, if only one of them is."""
    if (getattr(a, "tz", None) is None) != (getattr(b, "tz", None) is None):
        a, b = (x.tz_localize(None) if hasattr(x, "tz") else x for x in (a, b))
    if hasattr(a, "to_period") and hasattr(b, "to_timestamp"):
        return a.to_period(b.freq), b
    if hasattr(b, "to_period") and hasattr(a, "to_timestamp"):
        return a, b.to_period(a.freq)
    return a, b


def _same(a: Any, b: Any) -> bool:
    return bool(a.equals(b) or (a == b).all())


def check_order(t: Any, columns: Mapping[str, object], *, exactly: bool = False) -> None:
    """Refuse a column whose index holds the pandas Index `t` in another order.

    With `exactly`, also one whose index holds other dates.
    """
    for name, column in columns.items() if _is_index(t) else ():
        index, times = _in_one_form(index_of(column), t)
        if index is None or not _comparable(index, times) or _same(index, times):
            continue
        shuffled = _same(index.sort_values(), times.sort_values())
        if shuffled or (exactly and times.dtype.kind not in "iuf"):
            found = "the times t in another order" if shuffled else "other dates than t"
            raise ValueError(
                f"The index of {name} holds {found}, first at row {np.argmax(index != times)}. "
                "Align them, or pass .to_numpy() to pair by position."
            )

"""`autofit`'s inputs: which columns are numbers and which labels, and their future rows."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from .. import tracers
from ..kernels.hooks import check_state_dim
from ..models.base import Model
from ..models.structure import structure_of
from ..series import ColumnSpec, dates
from ..series.alignment import check_order, index_of
from ..series.columns import (
    as_written,
    first_row,
    is_missing_marker,
    is_number,
    read_numbers,
)
from ..series.inputs import column_names, read_labels
from ..series.units import Units, in_unit
from ..warning import warn
from .history import History
from .stamps import pandas
from .transforms import array_module

_FAR = 10.0
"""How many times its past range a column must stray before a forecast warns of it."""
_DUST = 1e-5
"""Beside a value this far out, all of a column's past variation was within float32's rounding."""
_MOSTLY_NUMBERS = 0.8
"""With this share of numbers among its texts, a column was not meant as labels."""
_PLACEHOLDER = re.compile(r"(\W*|#?n/?a|null|none|missing|unknown)$", re.IGNORECASE)
_WITH_UNIT = re.compile(r"([A-Z]{3})?-?\d+\.\d+[A-Za-z]{0,3}$")


def column_specs_of(inputs: Any) -> list[ColumnSpec]:
    specs = []
    for name in column_names(inputs):
        if not isinstance(name, str):
            raise TypeError(f"The columns of inputs must be named by strings, got {name!r}.")
        values = as_written(inputs[name]).reshape(-1)
        categorical = str(getattr(inputs[name], "dtype", "")) == "category"
        labelled = values.dtype.kind in "OSUT" or categorical
        entries = values.tolist() if labelled else []
        entries += list(getattr(inputs[name].dtype, "categories", ())) if categorical else []
        present = [x for x in entries if not is_missing_marker(x) and x == x]
        worded = any(isinstance(x, str | bytes) or type(x).__name__ == "Interval" for x in present)
        labelled = labelled and (values.dtype != object or worded)
        if labelled and not categorical:
            _refuse_stray_text(name, entries)
        labels = read_labels(dict.fromkeys(present), name) if labelled else None
        check_state_dim(len(labels or ()), [name])
        specs.append(ColumnSpec(name, labels))
    return specs


def _refuse_stray_text(name: str, entries: list[Any]) -> None:
    """Each spelling becomes a label of its own, which is seldom meant of numbers or of variants."""
    rows = {text: row for row, text in reversed(list(enumerate(entries))) if isinstance(text, str)}
    words = sorted((text for text in rows if not is_number(text)), key=rows.__getitem__)
    # Placeholders such as "-" and "n/a" do not count either way.
    bare = [re.sub(r"[\s,%$£€¥]", "", x) for x in entries if isinstance(x, str)]
    numbers = [is_number(x) or bool(_WITH_UNIT.match(x)) for x in bare if not _PLACEHOLDER.match(x)]
    numbers += [True for x in entries if isinstance(x, int | float) and x == x]
    numeric = sum(numbers) > _MOSTLY_NUMBERS * len(numbers)
    if numeric and (words or any("." in text for text in rows)):
        cell = words[0] if words else min(rows, key=rows.__getitem__)
        raise ValueError(
            f"The column {name!r} holds numbers as text, so each would be a label; row "
            f"{rows[cell]} is {cell!r}. Strip any signs and separators, and convert it with "
            'pandas.to_numeric(errors="coerce"); or make it a category if labels are meant.'
        )
    spellings: dict[str, str] = {}
    for text in words:
        if (other := spellings.setdefault(text.strip().casefold(), text)) != text:
            raise ValueError(
                f"The column {name!r} has {text!r} in row {rows[text]} and {other!r} in row "
                f"{rows[other]}, which would be two labels. Tidy it with .str.strip().str.lower(), "
                "or make it a category if both are meant."
            )


def with_new_labels(specs: list[ColumnSpec], inputs: Any) -> list[ColumnSpec]:
    labelled = [x.column for x in specs if x.labels and x.column in column_names(inputs)]
    new = {x.column: x.labels for x in column_specs_of({name: inputs[name] for name in labelled})}
    return [
        spec._replace(labels=tuple(dict.fromkeys((*spec.labels, *(new.get(spec.column) or ())))))
        if spec.labels
        else spec
        for spec in specs
    ]


def _beside_their_past(
    history: History, inputs: Any, units: Units
) -> Iterator[tuple[str, np.ndarray, Any]]:
    """For each column of numbers: its name, its values in the data, and those now given."""
    for name, column in history.columns.items():
        if column.dtype != object and name in column_names(inputs):
            values = read_numbers(in_unit(inputs[name], units.get(name), name), name)
            yield name, column[~np.isnan(history.y)].astype(float), values


def without_dust(history: History, inputs: Any, units: Units) -> Any:
    """`inputs`, with a column at its past mean wherever its past was only rounding error."""
    mended = {}
    for name, past, values in _beside_their_past(history, inputs, units):
        dust = (_DUST * abs(values - past.mean()) > np.ptp(past)) & (np.ptp(past) > 0)
        if tracers.is_traced(values) or dust.any():
            mended[name] = array_module(values).where(dust, past.mean(), values)
    return {name: inputs[name] for name in column_names(inputs)} | mended if mended else inputs


def warn_of_extrapolation(history: History, inputs: Any, units: Units) -> None:
    if tracers.is_traced(inputs):
        return
    for name, past, given in _beside_their_past(history, inputs, units):
        values = np.asarray(given, float).reshape(-1)
        beyond = np.maximum(past.min() - values, values - past.max())
        far = beyond > _FAR * np.ptp(past) + 1e-6 * np.abs(past).max()
        if far.any():
            warn(
                f"The column {name!r} is {values[first_row(far)]:.6g} in row {first_row(far)}, but "
                f"it ran only from {past.min():.6g} to {past.max():.6g} in the data, which say "
                "little of its effect so far out."
            )


def check_order_of_numbers(inputs: Any, t: Any) -> None:
    """Refuse a column whose index holds the times `t`, which are numbers, in another order."""
    columns = {name: inputs[name] for name in column_names(inputs)}
    indexed = {name: x for name, x in columns.items() if index_of(x) is not None}
    if indexed and np.asarray(t).dtype.kind in "iuf":
        check_order(pandas().Index(t), indexed)


def at_dates(inputs: Any, t: Any, model: Model) -> Any:
    """`inputs`, with each column indexed by dates read at the dates `t`, unless `t` is indexed."""
    if inputs is None or t is None or index_of(t) is not None:
        return inputs
    wanted = _stamps(t)
    if wanted is None:
        return inputs
    available = column_names(inputs)
    names = {spec.column for spec in structure_of(model).specs}
    if not names <= set(available):
        return inputs
    columns = {name: inputs[name] for name in names}
    for name, column in columns.items():
        index = index_of(column)
        known = None if index is None else _stamps(index)
        if known is None:
            continue
        if known == wanted:
            columns[name] = np.asarray(column)
            continue
        rows = {stamp: row for row, stamp in enumerate(known)}
        absent = [stamp not in rows for stamp in wanted]
        if any(absent) or len(rows) < len(known):
            missed = np.asarray(t, object).reshape(-1)[first_row(absent)]
            fault = f"no row for {missed}" if any(absent) else "several rows for one date"
            raise ValueError(
                f"The column {name!r} is indexed by dates, but has {fault}. Give it one row for "
                "each time to predict, or pair the rows by position with reset_index(drop=True)."
            )
        columns[name] = np.asarray(column)[[rows[stamp] for stamp in wanted]]
    return columns


def _stamps(times: Any) -> list[tuple[int, float]] | None:
    """Each date as whole seconds and a fraction; None unless the times are dates."""
    if tracers.is_traced(times) or np.asarray(times).dtype.kind not in "MO":
        return None
    calendar = dates.read_calendar(times, "t")
    if calendar is None or not calendar.dated:
        return None
    return list(zip(*(np.ravel(x).tolist() for x in calendar[:2]), strict=True))

"""Which series each row of a long table belongs to, as a number that orders the series."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from . import dates
from .columns import as_written, is_missing_marker, mask_of
from .placement import is_traced_or_split

COLUMN = "series of the row"
"""The name of those numbers among the inputs."""
NO_SERIES = np.iinfo(np.int32).min
NEW_SERIES = np.iinfo(np.int32).max
Names = tuple[Any, ...] | None
"""Each series' label, by its number; None if the labels are whole numbers themselves."""


def plain(item: Any) -> Any:
    """A label that compares and prints as the user would expect; None if it is missing."""
    if isinstance(item, bytes):
        return item.decode(errors="surrogateescape").rstrip(" ")
    if is_missing_marker(item) or item != item:
        return None
    if isinstance(date := dates.as_numpy(item), np.datetime64):
        # One text for a date, whatever its class or its unit.
        return str(np.datetime_as_string(date.astype("M8[us]"), "auto"))
    if not isinstance(item, str | numbers.Real):
        return str(item)
    item = item.item() if isinstance(item, np.generic) else item
    return int(item) if isinstance(item, float) and item.is_integer() else item


def _factorised(value: Any, name: str) -> tuple[Int[np.ndarray, "*n"], list[Any]]:
    """For each row a place among the distinct labels, which come in order of first appearance."""
    array = as_written(value)
    flat = array.reshape(-1)
    if array.dtype == object:
        flat = np.array([None if is_missing_marker(x) else x for x in flat.tolist()] + [None])[:-1]
    # The rows of a series mostly come together, so only the first of each run is looked at.
    try:
        starts = np.flatnonzero(np.append(True, flat[1:] != flat[:-1]))[: len(flat)]
        firsts = flat[starts] if array.dtype.kind in "mM" else flat[starts].tolist()
        places: dict[Any, int] = {}
        runs = [places.setdefault(x, len(places)) for x in firsts]
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold one label a row, a string or an integer.") from None
    codes = np.repeat(np.array(runs, int), np.diff(starts, append=len(flat))).reshape(array.shape)
    return np.where(mask_of(value), len(places), codes), [*map(plain, places), None]


def _is_small_integer(label: Any) -> bool:
    return type(label) is int and NO_SERIES < label < NEW_SERIES


def names_in(value: Any, name: str) -> Names:
    """For the labels of a model's data."""
    if is_traced_or_split(value):
        return None
    labels = dict.fromkeys(x for x in _factorised(value, name)[1] if x is not None)
    return None if labels and all(map(_is_small_integer, labels)) else tuple(labels)


def numbered(value: Any, name: str, known: Names) -> Int[Array | np.ndarray, "*n"]:
    """Each row's series. A label that is not among those `known` gets a number of its own."""
    if is_traced_or_split(value):
        if known:
            raise TypeError(
                f"{name} is traced, but the data's labels are not small integers. Close over the "
                "column, or number the series."
            )
        array = jnp.asarray(value)
        whole = (array == array.astype(jnp.int32)) & (array < NEW_SERIES)
        return jnp.where(whole, array.astype(jnp.int32), NO_SERIES)
    codes, labels = _factorised(value, name)
    given = [x for x in labels if x is not None]
    kinds = {isinstance(x, str) for x in ([0] if known is None else known or given)}
    if strange := [x for x in given if isinstance(x, str) not in kinds]:
        raise TypeError(
            f"{name} holds {strange[0]!r}, but the data's labels are "
            f"{'numbers' if isinstance(strange[0], str) else 'strings'}. Use one kind throughout."
        )
    if known is None:
        others = [x for x in given if not _is_small_integer(x)]
        places = {x: x for x in given} | {x: NEW_SERIES - i for i, x in enumerate(others)}
    else:
        places = {x: place for place, x in enumerate(dict.fromkeys([*known, *given]))}
    return np.array([NO_SERIES if x is None else places[x] for x in labels], np.int32)[codes]


def labels_of(codes: Int[np.ndarray, " n"] | Any, known: Names) -> np.ndarray:
    """The inverse of `numbered` for the data's rows, with None for a missing label."""
    missing = codes == NO_SERIES
    present = np.where(missing, 0, codes)
    labels = present.astype(object) if known is None else np.array([*known, None], object)[present]
    return np.where(missing, None, labels)  # pyright: ignore

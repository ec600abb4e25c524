"""Columns of numbers, from whatever container holds them. No optional package is imported."""

import re
from collections.abc import Sized
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding

from .._xla.tracing import is_batched_explicitly
from ..tracers import is_traced
from .placement import is_traced_or_split
from .units import refuse_unit


def first_row(flags: Any) -> int:
    return int(np.argmax(flags))


def is_missing_marker(item: object) -> bool:
    return item is None or item is np.ma.masked or type(item).__name__ in ("NAType", "NaTType")


def one_dimensional(array: Any, name: str) -> Any:
    if array.ndim == 1:
        return array
    if array.ndim == 0 or (array.ndim == 2 and array.shape[1] == 1):
        return array.reshape(-1)
    raise ValueError(
        f"{name} must be one-dimensional, got shape {array.shape}. "
        "For several series, map the call over them with jax.vmap."
    )


def on_host(value: Any, name: str) -> np.ndarray:
    refuse_unit(value, name)
    try:
        return np.asarray(getattr(value, "unmasked", value))
    except jax.errors.TracerArrayConversionError:
        raise TypeError(f"{name} mixes traced and plain values; join them by jnp.stack.") from None
    except ValueError as error:
        raise ValueError(f"{name} must be a flat sequence, got a ragged one.") from error


def as_written(column: Any) -> np.ndarray:
    """Its entries as written. NumPy would turn them into strings or floats beside a missing one."""
    array = np.asarray(column, object if isinstance(column, list | tuple) else None)
    declared = getattr(column, "dtype", getattr(column, "type", ""))
    if array.dtype.kind == "f" and "int" in str(declared).lower():
        entries = getattr(column, "to_pylist", lambda: list(column))()
        return np.array(entries, object)
    return array


def _with_automatic_axes(array: Any) -> Any:
    """The array on a mesh with automatic axes: explicit ones forbid differencing neighbours."""
    if not all(isinstance(size, int) for size in array.shape):
        raise ValueError(
            f"A series cannot have the symbolic shape {array.shape}, since its length decides how "
            "it is cut up. Export for one length, and pad shorter series with NaN."
        )
    sharding = jax.typeof(array).sharding
    if sharding.mesh.explicit_axes and is_batched_explicitly(array):
        raise ValueError(
            "A batch of series cannot be split over explicit mesh axes. Build the mesh with "
            "jax.sharding.Mesh, whose axes are automatic."
        )
    if not sharding.mesh.explicit_axes or not any(sharding.spec):
        return array
    if jax.sharding.get_abstract_mesh().explicit_axes:
        raise ValueError(
            "A series cannot be split over explicit axes under jax.set_mesh. Leave set_mesh out, "
            "or build the mesh with axis_types=(jax.sharding.AxisType.Auto,)."
        )
    mesh = sharding.mesh if is_traced(array) else array.sharding.mesh
    automatic = dict.fromkeys(mesh.axis_names, AxisType.Auto)
    if is_traced(array):
        mesh = mesh.update_axis_types(automatic)
    else:
        mesh = Mesh(mesh.devices, mesh.axis_names, axis_types=tuple(automatic.values()))
    return jax.device_put(array, NamedSharding(mesh, sharding.spec))


def refuse_wide_form(t: Any, y: Any) -> None:
    """Several outputs come as rows with labels, which people from other libraries do not expect."""
    paired = isinstance(t, tuple) and len(t) > 1 and np.ndim(t[0]) > 0
    shape = getattr(y, "shape", None)
    if shape is None and isinstance(y, list | tuple) and y and isinstance(y[0], Sized):
        first: Any = y[0]
        shape = () if isinstance(first, str) or not np.ndim(first) else (len(y), len(first))
    wide = shape and len(shape) > 1 and shape[1:] != (1,)
    if (paired and np.size(t[0]) > 1) or wide:  # pyright: ignore
        found = "a tuple of columns as t" if paired else f"y of shape {shape}"
        raise ValueError(
            f"t and y must be one-dimensional, got {found}. For several outputs of one model, use "
            'the long form, one value a row with its label: fit(gp, time, value, inputs={"band": '
            "band}), with ByGroup or kernels.Groups in the model; pandas.melt makes it from a "
            "wide table. For independent series, map the call over them with jax.vmap."
        )


def read_column(value: Any, name: str) -> Any:
    """`read_numbers`, with one dimension."""
    return one_dimensional(read_numbers(value, name), name)


def read_numbers(value: Any, name: str) -> Any:
    """A real array, on the host unless it must stay on the device. NaN marks what is missing."""
    if is_traced_or_split(value):
        array = _with_automatic_axes(jnp.asarray(value))
    else:
        array = on_host(value, name)
        array = (
            array.astype(array.dtype.newbyteorder("="), copy=False)
            if array.dtype.kind in "fiu"
            else array
        )
        if array.dtype == object:
            array = _from_objects(array, name)
    if not (array.dtype.kind in "biu" or jnp.issubdtype(array.dtype, jnp.floating)):
        found = {"c": "complex values", "U": "strings", "S": "strings", "T": "strings"}
        raise TypeError(
            f"{name} must hold real numbers, got {found.get(array.dtype.kind, array.dtype)}"
            f"{_first_text(array)}. "
            "Convert them first, for example with pandas.to_numeric or pandas.to_datetime."
        )
    mask = mask_of(value)
    return np.where(mask, np.nan, array) if np.any(mask) else array


def mask_of(value: Any) -> Any:
    """Which entries of one of NumPy's or astropy's masked arrays are masked; otherwise False."""
    return getattr(value, "mask", False) if isinstance(value, np.ndarray) else False


def is_number(text: object) -> bool:
    try:
        float(text)  # pyright: ignore[reportArgumentType]
    except (TypeError, ValueError):
        return False
    return True


def _first_text(array: Any) -> str:
    """Where the first string that is no number stands, for a message."""
    if array.dtype.kind not in "UST" or not array.size:
        return ""
    entries = array.reshape(-1).tolist()
    rows = [row for row, text in enumerate(entries) if not is_number(text)]
    # Among dates that came as text, the cause is more likely a word, such as "Total".
    row = next((row for row in rows if not re.search(r"\d", str(entries[row]))), [*rows, 0][0])
    return f": row {row} is {entries[row][:40]!r}"


def _from_objects(array: np.ndarray, name: str) -> np.ndarray:
    items = [np.nan if is_missing_marker(item) else item for item in array.flat]
    if items and isinstance(items[0], tuple):
        raise TypeError(
            f"{name} holds tuples, as a MultiIndex does. Make one number or date of each, for "
            "example with pandas.to_datetime."
        )
    plain = np.array(items)
    if plain.dtype != object:
        return plain.reshape(array.shape)
    try:
        return np.array(items, dtype=np.float64).reshape(array.shape)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers; convert it first. ({error})") from None

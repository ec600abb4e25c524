"""Numbers with a unit, as astropy's quantities and columns have. It is converted, or refused."""

from collections.abc import Mapping
from typing import Any

import numpy as np

Units = Mapping[str, str]
"""By name, the unit of each of the data's columns that has one. y's name is empty."""


def unit_of(value: Any) -> Any:
    """None if it has none. The `unit` of pandas' dates is a string, and no such thing."""
    unit = getattr(value, "unit", None)
    return unit if hasattr(unit, "is_equivalent") and str(unit) else None


def units_in(columns: dict[str, Any]) -> Units:
    return {name: str(unit) for name, x in columns.items() if (unit := unit_of(x)) is not None}


def refuse_unit(value: Any, name: str) -> None:
    """For a place that has nothing to convert to."""
    if isinstance(value, list | tuple):
        value = next((x for x in (*value[:1], *value[-1:]) if unit_of(x) is not None), None)
    if (unit := unit_of(value)) is not None:
        raise TypeError(
            f"{name} has the unit {unit}, but is needed here as plain numbers: times in the "
            "model's time_unit, and other values in the data's unit. Use .to_value(unit)."
        )


def in_unit(value: Any, unit: str | None, name: str, *, difference: bool = False) -> Any:
    """Plain numbers, with NaN for a masked one. Those that have no unit are taken to be in `unit`.

    A `difference` of two magnitudes is in mag, whatever their zero point.
    """
    own = unit_of(value)
    if own is None or unit is None:
        return value
    numbers = np.asarray(getattr(value, "unmasked", value), np.float64)
    numbers = np.where(getattr(value, "mask", False), np.nan, numbers)
    target = unit.partition("(")[0] if difference and unit.startswith(("mag(", "dex(")) else unit
    try:
        return numbers if str(own) == unit else own.to(target, numbers)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} has the unit {own}, which cannot be converted to {unit}. Give it in such a "
            "unit, or as plain numbers with .value."
        ) from None

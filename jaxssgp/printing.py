"""Numbers and tables of them, in a screen or less."""

import dataclasses
import html
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from . import tracers

_MOST_ENTRIES_SHOWN = 12
_MOST_ROWS_SHOWN = 40


class Text(str):
    """Words in a table of values, which are shown without quotation marks."""

    def __repr__(self) -> str:
        return str(self)


def formatted(value: Any) -> str:
    if isinstance(value, tuple) and len(value) > _MOST_ENTRIES_SHOWN:
        return f"{repr(value[:_MOST_ENTRIES_SHOWN])[:-1]}, … {len(value):,} in all)"
    if not isinstance(value, jax.Array | np.ndarray | np.generic) or tracers.is_traced(value):
        return repr(value)
    if value.size > _MOST_ENTRIES_SHOWN:
        finite = np.asarray(value)[np.isfinite(np.asarray(value))]
        extent = f", from {finite.min():.6g} to {finite.max():.6g}" if finite.size else ""
        return f"<shape {value.shape}{extent}>"
    text = np.array2string(np.asarray(value), formatter={"all": "{:.6g}".format}, separator=", ")
    return " ".join(text.split())


def as_call(module: Any) -> str:
    """A module as a call of its class, with its numbers and without what is None."""
    shown = (x.name for x in dataclasses.fields(module) if x.repr and not x.name.startswith("_"))
    values = {name: getattr(module, name) for name in sorted(shown, key=lambda x: x == "name")}
    arguments = (f"{name}={formatted(x)}" for name, x in values.items() if x is not None)
    return f"{type(module).__name__}({', '.join(arguments)})"


def _rows(values: Mapping[str, Any]) -> dict[str, str]:
    """The text for each name, cut to fit on a screen."""
    rows = {name: formatted(value) for name, value in list(values.items())[:_MOST_ROWS_SHOWN]}
    left_out = len(values) - len(rows)
    return rows | ({"…": f"and {left_out:,} more"} if left_out else {})


def as_table(values: Mapping[str, Any]) -> str:
    rows = _rows(values)
    width = max(map(len, rows), default=0)
    return "\n".join(f"  {name:<{width}}  {text}" for name, text in rows.items())


def as_html(title: str, values: Mapping[str, Any]) -> str:
    """The same table for Jupyter. A user's label stays text, also to MathJax."""

    def cell(text: str) -> str:
        return f'<td style="text-align: left"><code>{html.escape(text)}</code></td>'

    rows = "".join(f"<tr>{cell(name)}{cell(text)}</tr>" for name, text in _rows(values).items())
    return f"<table><caption>{html.escape(title)}</caption>{rows}</table>"

"""What the pictures share: panels, a time axis, markers and bands."""

import math
from typing import Any

import numpy as np

from ..series import Times
from ..series.dates import as_datetimes

_MOST_MARKERS = 20_000
_STRETCHES = 100
_MOST_VECTOR_MARKERS = 5000


def panels(ax: Any, rows: int = 1, columns: int = 1, height: float = 3.5) -> tuple[Any, list[Any]]:
    """`ax`, or new axes if it is None; and the same axes as a flat list."""
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError("jaxssgp.plot needs matplotlib: pip install matplotlib") from error
        size = 9, height * rows
        _, ax = plt.subplots(rows, columns, figsize=size, sharex=columns == 1, layout="constrained")
    axes = list(np.ravel(ax))
    if len(axes) not in (1, rows * columns):
        raise ValueError(f"ax must be one axes or {rows * columns} of them, got {len(axes)}.")
    return ax, axes


def expect(value: Any, kind: Any, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"This picture takes {source}, got {type(value).__name__}.")


def along(ax: Any, times: Times, time_unit: str) -> np.ndarray:
    """Positions on a time axis, which shows dates if the times came so."""
    ax.margins(x=0.01)
    if not times.dated:
        return times.to_numpy()
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    ax.xaxis_date()
    locator = AutoDateLocator()
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return as_datetimes(times.to_numpy(), time_unit)


def markers(ax: Any, x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    """A long series is thinned, keeping the extremes of each stretch."""
    seen = np.isfinite(y)
    x = x[seen]
    y = y[seen]
    if len(y) > _MOST_MARKERS:
        width = math.ceil(len(y) / _STRETCHES)
        stretches = np.pad(y, (0, -len(y) % width), "edge").reshape(-1, width)
        starts = np.arange(0, len(y), width)
        extremes = np.concatenate([starts + stretches.argmin(1), starts + stretches.argmax(1)])
        stride = math.ceil(len(y) / (_MOST_MARKERS - 2 * _STRETCHES))
        kept = np.union1d(extremes, np.arange(0, len(y), stride))
        x = x[kept]
        y = y[kept]
    size = np.clip(40 / np.sqrt(len(y) + 1), 1, 6)
    style = {"color": "0.25"} | style
    ax.plot(x, y, ".", ms=size, zorder=1.5, rasterized=len(y) > _MOST_VECTOR_MARKERS, **style)


def _as_text(label: str) -> str:
    """Matplotlib reads "$…$" as a formula, and hides a label that begins with an underscore."""
    text = label.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def band(
    ax: Any, x: np.ndarray, prediction: Any, order: np.ndarray, level: float, label: str, color: str
) -> None:
    """`order` picks the rows of the prediction that belong at `x`."""
    mean, *ends = (
        np.asarray(each)[order] for each in (prediction.mean, *prediction.interval(level))
    )
    ax.plot(x, mean, color=color, lw=1.2, label=_as_text(label))
    interval = f"{100 * level:g}% interval" if label == "mean" else None
    ax.fill_between(x, *ends, color=color, alpha=0.25, lw=0, label=interval)


def legend_above(ax: Any) -> None:
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=6, borderaxespad=0)

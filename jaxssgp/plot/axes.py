"""What the pictures share: panels, a time axis, markers and bands."""

from typing import Any

import numpy as np

from ..series import Times
from ..series.dates import as_datetimes

_MOST_MARKERS = 20_000
_STRETCHES = 100


def panels(ax: Any, rows: int = 1, columns: int = 1, height: float = 3.5) -> tuple[Any, list[Any]]:
    """What to return, and the axes as a list."""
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
    ax.xaxis.set_major_locator(locator := AutoDateLocator())
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return as_datetimes(times.to_numpy(), time_unit)


def markers(ax: Any, x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    """A long series is thinned, keeping the extremes of each stretch."""
    seen = np.isfinite(y)
    x = x[seen]
    y = y[seen]
    if len(y) > _MOST_MARKERS:
        width = -(-len(y) // _STRETCHES)
        stretches = np.pad(y, (0, -len(y) % width), "edge").reshape(-1, width)
        starts = np.arange(0, len(y), width)
        kept = np.concatenate([starts + stretches.argmin(1), starts + stretches.argmax(1)])
        kept = np.union1d(
            kept, np.arange(0, len(y), -(-len(y) // (_MOST_MARKERS - 2 * _STRETCHES)))
        )
        x = x[kept]
        y = y[kept]
    size = np.clip(40 / np.sqrt(len(y) + 1), 1, 6)
    style = {"color": "0.25"} | style
    ax.plot(x, y, ".", ms=size, zorder=1.5, rasterized=len(y) > 5000, **style)


def band(ax: Any, x: np.ndarray, prediction: Any, level: float, label: str, color: str) -> None:
    ax.plot(x, prediction.mean, color=color, lw=1.2, label=label)
    interval = f"{100 * level:g}% interval" if label == "mean" else None
    ax.fill_between(x, *prediction.interval(level), color=color, alpha=0.25, lw=0, label=interval)


def legend_above(ax: Any) -> None:
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=6, borderaxespad=0)

"""A picture of what `autofit` expects."""

from typing import Any

import numpy as np

from ..automatic.fitting import AutoFit, history_of
from ..series import read_times
from .axes import along, expect, legend_above, panels


def forecast(
    result: AutoFit, steps: int, *, inputs: Any = None, ax: Any = None, level: float = 0.95
) -> Any:
    """The last of the data, and the median and a band of mass `level` for the next `steps`."""
    expect(result, AutoFit, "the result of autofit")
    ax, (axes,) = panels(ax)
    prediction: Any = result.forecast(steps, inputs=inputs)
    t, y, _ = history_of(result)
    unit = result.model.time_unit
    past = read_times(t, unit)
    order = np.asarray(past.ordering())[: np.isfinite(past.value).sum()][-max(6 * steps, 150) :]
    axes.plot(along(axes, past[order], unit), y[order], color="0.25", lw=1, label="data")
    x = along(axes, read_times(prediction.times, unit), unit)
    mass = f"{100 * level:g}% interval"
    axes.plot(x, prediction.median, color="C0", lw=1.2, label="median")
    axes.fill_between(x, *prediction.interval(level), color="C0", alpha=0.25, lw=0, label=mass)
    legend_above(axes)
    return ax

"""A picture of what `autofit` expects."""

from typing import Any

import numpy as np

from .. import precision
from ..automatic.result import AutoFit, given_to
from ..series import read_times
from .axes import along, expect, legend_above, panels


@precision.in_float64
def forecast(
    result: AutoFit, steps: int, *, inputs: Any = None, ax: Any = None, level: float = 0.95
) -> Any:
    """The last of the data, then the forecast's median and a band.

    Args:
        result: what `autofit` returns.
        steps: how many times to forecast.
        inputs: the regressors at those times, each of shape (steps,).
        ax: one axes; by default a new figure.
        level: the probability inside the band, a scalar.

    Returns:
        The axes that it drew on.
    """
    expect(result, AutoFit, "the result of autofit")
    ax, (axes,) = panels(ax)
    prediction: Any = result.forecast(steps, inputs=inputs)
    t, y, *_ = given_to(result)[0]
    unit = result.model.time_unit
    past = read_times(t, unit)
    timed = np.asarray(past.ordering())[: np.isfinite(past.value).sum()]
    recent = timed[-max(6 * steps, 150) :]
    axes.plot(along(axes, past[recent], unit), y[recent], color="0.25", lw=1, label="data")
    x = along(axes, read_times(prediction.times, unit), unit)
    label = f"{100 * level:g}% interval"
    axes.plot(x, prediction.median, color="C0", lw=1.2, label="median")
    axes.fill_between(x, *prediction.interval(level), color="C0", alpha=0.25, lw=0, label=label)
    legend_above(axes)
    return ax

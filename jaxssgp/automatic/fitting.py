"""`autofit`: its arguments, read and checked."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .. import precision
from ..series import check_time_unit
from ..series.inputs import read_periods, units_of
from ..series.placement import device_of
from . import calendars, counts, screening, stamps
from .building import dates_of
from .grids import grid_of
from .history import History, Options, read_in_float64
from .regressors import column_specs_of
from .result import AutoFit, fitted_to, times_and_values


@precision.in_float64
def autofit(
    t: Any,
    y: Any = None,
    yerr: Any = None,
    *,
    periods: Iterable[Any] | None = None,
    transform: str | None = "auto",
    inputs: Any = None,
    time_unit: str | None = None,
    progress: bool | None = None,
    likelihood: str | None = None,
    events: Any = None,
) -> AutoFit:
    """Choose a model for a series and fit it: `autofit(series).forecast(12)`.

    Args:
        t: the times, shape (n,); or a pandas Series, with no `y`.
        y: the values, shape (n,); NaN where missing.
        yerr: each value's own error, as a standard deviation; a scalar or shape (n,).
        periods: the seasons' lengths in `time_unit`, or () for none. By default they are found.
        transform: "auto" to choose by the likelihood, "log", or None.
        inputs: regressors, each column of shape (n,). One of strings gives each label an offset.
        time_unit: what datetimes count in; by default the unit of their step.
        progress: whether to show bars; by default for long work, in a terminal or a notebook.
        likelihood: "counts" for a negative binomial model, whose forecasts are whole numbers.
        events: names by date, past and future: a dict, a Series, or a calendar from the
            `holidays` package. Each name gets an effect of its own.

    Returns:
        The fitted model and its posterior, with `forecast`, `predict`, `update` and `components`.

    Examples:
        >>> y = np.array([3.0, 3.4, 3.1, 3.8, 4.0, 3.9, 4.4, 4.6])
        >>> result = ssgp.autofit(np.arange(8), y, periods=(), transform=None)
        >>> result.forecast(3).mean.shape
        (3,)
    """
    t, y = times_and_values(t, y)
    if time_unit is not None:
        check_time_unit(time_unit)
    if likelihood is not None and likelihood != "counts":
        raise ValueError(f'likelihood must be "counts" or None, got {likelihood!r}.')
    if transform not in ("auto", "log", None):
        raise ValueError(f'transform must be "auto", "log" or None, got {transform!r}.')
    if likelihood and transform == "log":
        raise ValueError(
            'likelihood="counts" models the log of the rate, and never transforms y itself. '
            "Leave out transform."
        )
    times = stamps.standard_form(t)
    grid = grid_of(times)
    unit = time_unit or ("D" if grid is None else grid.unit)
    specs = column_specs_of(inputs)
    units = dict(units_of(y, inputs, specs))
    table = read_in_float64(t, y, yerr, inputs, specs, unit, units)
    observed = np.flatnonzero(~np.isnan(table.y))
    distinct = len(np.unique(table.times.to_numpy()[observed]))
    if distinct < 3:
        raise ValueError(
            f"autofit needs values at three times or more, got {distinct}. "
            "With fewer, build a GaussianProcess from what you know."
        )
    if likelihood:
        counts.check_counts(table)
    screening.refuse_integer_dates(times)
    screening.warn_of_stacked_series(table)
    days = {}
    if events is not None:
        rows = dates_of(times, observed, grid, unit)
        if rows is None:
            raise ValueError(
                "events go by dates, but the times are numbers. Give dates as t, or mark the "
                "events in a column of inputs."
            )
        days = calendars.read_events(events, rows)
    given = None if periods is None else read_periods(periods, unit)
    options = Options(given, transform, likelihood, unit, days, units)
    dtype = precision.type_of(y)
    history = History.of(times, table)._replace(
        placement=None if dtype is None else (dtype, device_of(y))
    )
    return fitted_to(history, grid, specs, options, progress)

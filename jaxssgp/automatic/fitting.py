"""`autofit`, and what it returns."""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from .. import fields
from ..models.exact import GaussianProcess
from ..models.posterior import Posterior
from ..models.results import Prediction
from ..progress import shows_bar
from ..series import check_time_unit, dates, read_table, read_times
from ..series.inputs import read_periods
from .grids import Grid, grid_of
from .regressors import at_dates, column_specs_of
from .sample import Sample, errors_of, is_imprecise, sample_of, transforms_for
from .search import MOST_SHIFTS, Search, model_of
from .seasons import Season, find_seasons, seasons_of
from .terms import Shifts
from .transforms import Aside, PowerTransform, TransformedPrediction, log_slope

_WIDENING = 22.0
"""With n values, each fitted variance is multiplied by 1 + this/n."""


class History(NamedTuple):
    """The times and the values as the user gave them, and their grid."""

    t: Any
    y: np.ndarray
    grid: Grid | None


class AutoFit(eqx.Module):
    """What `autofit` returns.

    Attributes:
        periods: the seasons, a tuple of lengths in the model's `time_unit`.
        transform: with `forward(y)` and `inverse(z)`.
        model: an ordinary `GaussianProcess` of `transform.forward(y)` at the data's own times.
        posterior: that model given the data, with any outliers left out.
        converged: whether the fit converged.
    """

    periods: tuple[float, ...] = eqx.field(static=True)
    transform: PowerTransform = eqx.field(static=True)
    model: GaussianProcess
    posterior: Posterior
    converged: bool = eqx.field(static=True)
    _history: Aside = eqx.field(static=True)

    def forecast(self, steps: int, *, inputs: Any = None) -> Prediction:
        """Predict y at the next times of the data's grid.

        Args:
            steps: how many times.
            inputs: the regressors at those times, each of shape (steps,).

        Returns:
            The prediction, of shape (steps,), with those times as its `times`.
        """
        fields.check_count("steps", steps, 0)
        grid = history_of(self).grid
        if grid is None:
            raise ValueError(
                "The times are uneven, so there is no grid for forecast to continue. Use "
                "predict(t) with the times that you want."
            )
        return self.predict(grid.after(int(steps)), inputs=inputs)

    def predict(self, t: Any = None, *, inputs: Any = None) -> Prediction:
        """Predict y in its own units, noise included.

        Args:
            t: the times, shape (m,); by default the data's.
            inputs: the regressors at those times, each of shape (m,).

        Returns:
            The prediction, of shape (m,).
        """
        columns = at_dates(inputs, t, self.model)
        inner = self.posterior.predict(t, inputs=columns, noise=True)
        if t is None:
            return TransformedPrediction(inner, self.transform, history_of(self).t)
        return TransformedPrediction(inner, self.transform, t if np.ndim(t) else [t])

    def __repr__(self) -> str:
        outcome = "converged" if self.converged else "NOT converged"
        return f"AutoFit: {outcome}\nperiods {self.periods}\n{self.transform}\n{self.model}"


def history_of(result: AutoFit) -> History:
    return result._history.value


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

    Returns:
        The fitted model and its posterior, with `forecast` and `predict`.

    Examples:
        >>> y = np.array([3.0, 3.4, 3.1, 3.8, 4.0, 3.9, 4.4, 4.6])
        >>> result = ssgp.autofit(np.arange(8), y, periods=(), transform=None)
        >>> result.forecast(3).mean.shape
        (3,)
    """
    t, y = _times_and_values(t, y)
    if time_unit is not None:
        check_time_unit(time_unit)
    timed = np.isfinite(read_times(t, "D").value)
    grid = grid_of(t, timed) if timed.sum() > 1 else None
    unit = time_unit or ("D" if grid is None else grid.unit)
    specs = column_specs_of(inputs)
    table = read_table(t, y, yerr, inputs, specs, time_unit=unit, dtype=np.dtype(np.float64))
    times = table.times.to_numpy()
    observed = ~np.isnan(table.y)
    distinct = len(np.unique(times[observed]))
    if distinct < 3:
        raise ValueError(
            f"autofit needs values at three times or more, got {distinct}. "
            "With fewer, build a GaussianProcess from what you know."
        )
    sample, rows = sample_of(table, grid, timed, unit)
    step = sample.step
    imprecise = is_imprecise(sample)
    given = None if periods is None else read_periods(periods, unit)
    search = Search(
        sample._replace(y=np.where(imprecise, np.nan, sample.y)),
        lambda long: shows_bar(progress) and bool(progress or long),
    )
    calendar = _calendar_periods(t, unit)
    seasons = functools.partial(_seasons, given, calendar, step, grid is not None)
    best = search.run(functools.partial(transforms_for, transform), seasons)

    # The intervals are widened for what a short series leaves unknown about the parameters.
    scale = best.spread**2 * (1 + _WIDENING / search.sample.seen.sum())
    mean = best.centre
    if search.shifts:
        between = [times[rows[row - 1 : row + 1]].mean() for row in search.shifts]
        # Spare shifts have size 0, so that any number of them is one structure.
        sizes = np.pad(best.sizes, (0, MOST_SHIFTS - len(between)))
        mean = Shifts(mean, sizes, read_times(np.resize(between, MOST_SHIFTS), unit))
    model = model_of(sample, best, scale, mean)
    z = np.full(len(table), np.nan)
    errors = np.full(len(table), np.nan)
    usable = imprecise & np.isfinite(log_slope(best.transform, sample.y))
    kept = sample._replace(y=np.where(usable, sample.y, search.sample.y))
    z[rows] = best.transform.forward(kept.y)
    errors[rows] = errors_of(kept, best.transform)
    posterior = model.condition(table.times, z, None if yerr is None else errors, inputs=inputs)
    found = tuple(float(f"{season.period * step:.10g}") for season in best.seasons)
    periods = found if given is None else given
    history = Aside(History(t, np.asarray(table.y), grid))
    return AutoFit(periods, best.transform, model, posterior, best.converged, history)


def _times_and_values(t: Any, y: Any) -> tuple[Any, Any]:
    if fields.is_traced(y if hasattr(t, "index") else (t, y)):
        raise TypeError(
            "autofit chooses a structure from the values, so call it outside jit and vmap."
        )
    if y is not None:
        return t, y
    if hasattr(getattr(t, "index", None), "equals") and np.ndim(t) == 1:
        return t.index, t
    raise TypeError(f"autofit takes t and y, or a pandas Series alone; got one {type(t).__name__}.")


def _calendar_periods(t: Any, unit: str) -> list[float] | None:
    """The periods that the times suggest, in the user's unit."""
    if dates.read_calendar(t, "t") is None:
        return None
    return [dates.SECONDS[cycle] / dates.SECONDS[unit] for cycle in "hDWY"]


def _seasons(
    given: tuple[float, ...] | None,
    calendar: list[float] | None,
    step: float,
    on_grid: bool,
    sample: Sample,
    z: np.ndarray,
) -> list[Season]:
    """The seasons given, or else those found in z; their periods count in steps."""
    if given is not None:
        if on_grid and any(period < (2 - 1e-3) * step for period in given):
            raise ValueError(
                f"Each of the periods must span at least two of the data's steps of {step:.6g}, "
                f"got {given}. They count in time_unit."
            )
        return seasons_of((period / step for period in given), on_grid=on_grid)
    seen = sample.seen
    known = calendar and [period / step for period in calendar]
    columns = sample.regressors
    z, columns = ((x - x.mean(0)) / np.maximum(x.std(0), 1e-300) for x in (z[seen], columns))
    return find_seasons(sample.t[seen], z, columns, known, on_grid=on_grid)

"""From a series to a fitted model of it, and from that model to its posterior."""

import functools
from typing import Any, NamedTuple

import numpy as np

from .. import kernels
from ..models.exact import GaussianProcess
from ..models.latent import LatentGaussianProcess
from ..models.posterior import Posterior
from ..progress import shows_bar
from ..series import ColumnSpec, dates, read_times
from . import calendars, counts, recipe, stamps, trials
from .averaging import Member, variance_factor
from .calendars import Dates, Windows
from .candidates import Candidates
from .grids import Grid
from .history import History, Options
from .sample import Sample, errors_of, sample_of
from .search import MOST_SHIFTS, search
from .seasons import Season, find_seasons, seasons_of
from .terms import Events, Shifts, WallClock
from .transforms import PowerTransform
from .trials import Trial

_RARE = 0.1
"""A column hardly varies if under this share of its rows differ from the rest, unless it is 0/1."""
_STEADY = 0.05
"""Or if its spread is under this share of its mean."""
_PLAIN_EFFECT = 3.0
"""In standard errors."""
_MODEST = 1e-6
"""At most this share of its prior variance is left to such a column with no plain effect."""

Fitted = GaussianProcess | LatentGaussianProcess


class Choice(NamedTuple):
    periods: tuple[float, ...]
    members: list[Member]
    """By falling weight. `periods` and `converged` are the first one's."""
    converged: bool


class _Calendar(NamedTuple):
    """The terms that go by the dates, if the times are dates."""

    rows: Dates | None = None
    events: tuple[Windows, ...] = ()
    wall_clock: bool = False


def choose_model(
    history: History,
    grid: Grid | None,
    specs: list[ColumnSpec],
    options: Options,
    progress: bool | None,
) -> tuple[Choice, np.ndarray]:
    """The models, and which rows they set aside."""
    table = history.table(specs, options.time_unit)
    sample, rows = sample_of(table, grid, options.time_unit)
    calendar = _calendar_of(history.t, rows, sample, grid, options)
    sample, rows = _with_calendar(sample, rows, calendar, grid)

    def bar(long: bool) -> bool:
        return shows_bar(progress) and bool(progress or long)

    cycles = _calendar_periods(history.t, options.time_unit)
    seasons = functools.partial(_seasons, options.periods, cycles, sample.step, grid is not None)
    transform = counts.TRANSFORM if options.likelihood else options.transform
    candidates = Candidates(transform, seasons, bar)
    sample, ranked = search(candidates, sample)

    def member(weight: float, trial: Trial, scale: float, build: Any) -> Member:
        model = build(
            _kernel(sample, _with_modest_coefficients(sample, trial), scale, calendar),
            mean=_mean(sample, trial, table.times.to_numpy()[rows]),
            time_unit=sample.unit,
            lag=_lag(calendar) if trial.seasons else None,
        )
        return Member(np.asarray(weight, float), trial.transform, model)

    best = ranked[0].trial
    members = []
    if options.likelihood:
        # An average of quantiles would not be a whole number.
        best, likelihood = counts.refitted(sample, best, bar)
        build = functools.partial(LatentGaussianProcess, likelihood=likelihood)
        members.append(member(1.0, best, best.spread**2, build))
    else:
        for weight, trial, solved in ranked:
            scale = trial.spread**2 * _variance_factor(sample, solved.errors)
            build = functools.partial(GaussianProcess, noise_variance=trial.noise * scale)
            members.append(member(weight, trial, scale, build))
    outliers = np.zeros(len(table), bool)
    outliers[rows] = ~sample.seen
    found = tuple(float(f"{season.period * sample.step:.10g}") for season in best.seasons)
    periods = found if options.periods is None else options.periods
    return Choice(periods, members, best.converged), outliers & ~np.isnan(history.y)


def _variance_factor(sample: Sample, errors: np.ndarray) -> float:
    if not sample.is_mostly_zero:
        return variance_factor(errors)
    # The few large errors are all the variance there is, and zeros before the first say nothing.
    squares = errors**2 + np.finfo(float).eps
    return squares[np.argmax(sample.y[sample.seen] != 0) :].mean() / squares.mean()


def _with_modest_coefficients(sample: Sample, trial: Trial) -> Trial:
    """The trial, with a narrow prior for each column that hardly varied and showed no effect.

    Its prior is otherwise in units of that little variation, which a later change would dwarf.
    """
    regressors = trial.shape.regressors.copy()
    coefficients = functools.cache(lambda: trials.posterior_of(sample, trial).coefficients())
    for place, (name, column) in enumerate(sample.numbers.items()):
        values = column[sample.seen]
        variation = values.std() / max(abs(values.mean()), np.finfo(float).tiny)
        rare = np.mean(values != np.median(values)) < _RARE and not np.isin(values, (0, 1)).all()
        if values.std() and (rare or variation < _STEADY):
            effect = coefficients()[name]
            if abs(float(effect.mean)) < _PLAIN_EFFECT * float(effect.std):
                regressors[1, place] *= min(variation, _MODEST**0.5) ** 2
    return trial._replace(shape=trial.shape._replace(regressors=regressors))


def transformed(history: History, transform: PowerTransform) -> tuple[Any, Any]:
    """y without its outliers, and yerr, on the model's scale."""
    return transform.forward(history.kept), errors_of(history.kept, history.yerr, transform)


def posterior_given(model: Fitted, transform: PowerTransform, history: History) -> Posterior:
    if isinstance(model, LatentGaussianProcess):
        return model.condition(history.t, history.kept, inputs=history.columns)
    return model.condition(history.t, *transformed(history, transform), inputs=history.columns)


def dates_of(t: Any, rows: np.ndarray, grid: Grid | None, unit: str) -> Dates | None:
    """Of some rows; None unless the times are dates."""
    calendar = dates.read_calendar(t, "t")
    if calendar is None or not calendar.dated:
        return None
    moments = stamps.stamps_of(calendar)[rows]
    steps = np.diff(np.unique(moments))
    zone = (grid and grid.clock) or stamps.zone_of(t)
    return Dates(moments, zone, float(np.median(steps)) if len(steps) else 1.0, unit)


def _calendar_of(
    t: Any, rows: np.ndarray, sample: Sample, grid: Grid | None, options: Options
) -> _Calendar:
    dated = dates_of(t, rows, grid, sample.unit)
    if dated is None:
        return _Calendar()
    seen = dated._replace(stamps=dated.stamps[sample.seen])
    y = sample.y[sample.seen]
    events = [x for x in calendars.windows_of(options.events, dated) if x.hold(seen.local).any()]
    if options.periods != ():
        events += calendars.recurring_peaks(seen, y, events.copy())
    return _Calendar(dated, tuple(events), calendars.follows_wall_clock(seen, y))


def _with_calendar(
    sample: Sample, rows: np.ndarray, calendar: _Calendar, grid: Grid | None
) -> tuple[Sample, np.ndarray]:
    """For the search, the events are the last regressors, and the times go by the wall clock."""
    if calendar.rows is None:
        return sample, rows
    local = calendar.rows.local
    taken = max(map(len, [*sample.numbers, *sample.labels]), default=0)
    columns = {f"{'_' * taken}{i}": 1.0 * x.hold(local) for i, x in enumerate(calendar.events)}
    sample = sample._replace(numbers=sample.numbers | columns)
    if not calendar.wall_clock:
        return sample, rows
    ahead = local - calendar.rows.stamps
    if grid is None or not grid.by_wall_clock:
        step = sample.step * dates.SECONDS[sample.unit] * 1e6
        sample = sample._replace(t=sample.t + (ahead - ahead[0]) / step)
    order = np.argsort(local, kind="stable")
    return sample._replace(times=calendar.rows.as_times(local)).in_order(order), rows[order]


def _kernel(sample: Sample, trial: Trial, scale: float, calendar: _Calendar) -> kernels.Kernel:
    own = len(sample.numbers) - len(calendar.events)
    events = slice(own, len(sample.numbers))
    shape = trial.shape._replace(regressors=np.delete(trial.shape.regressors, events, axis=1))
    columns = tuple(sample.numbers)[:own]
    kernel = recipe.kernel_of(
        trial.deviations, shape, columns, sample.vocabularies, sample.step, scale
    )
    if calendar.rows is None or not calendar.events:
        return kernel
    times, holding = calendars.event_table(list(calendar.events), calendar.rows)
    variance = trial.shape.regressors[1, events] * scale
    return kernel + Events(times, holding.astype(float), variance, name="events")


def _mean(sample: Sample, trial: Trial, times: np.ndarray) -> Any:
    if not sample.shifts:
        return trial.centre
    between = [times[row - 1 : row + 1].mean() for row in sample.shifts]
    # Spare shifts have size 0, so that any number of them is one structure.
    sizes = np.pad(trial.sizes, (0, MOST_SHIFTS - len(between)))
    moments = read_times(np.resize(between, MOST_SHIFTS), sample.unit)
    return Shifts(trial.centre, sizes, moments)


def _lag(calendar: _Calendar) -> WallClock | None:
    if calendar.rows is None or not calendar.wall_clock:
        return None
    return WallClock(*calendars.clock_changes(calendar.rows))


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
    z = sample.for_least_squares(z)
    z, columns = ((x - x.mean(0)) / np.maximum(x.std(0), 1e-300) for x in (z, columns))
    return find_seasons(sample.t[seen], z, columns, known, on_grid=on_grid)

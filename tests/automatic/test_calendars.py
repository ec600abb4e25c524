"""Series as businesses have them: holidays, clock changes, closures and untidy columns."""

import io

import holidays
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxssgp as ssgp
from jaxssgp.automatic import calendars, stamps
from jaxssgp.automatic.building import dates_of
from jaxssgp.automatic.grids import grid_of
from jaxssgp.automatic.regressors import column_specs_of
from jaxssgp.automatic.screening import refuse_integer_dates
from jaxssgp.automatic.seasons import find_seasons

from ..dense import assert_close

MONTHS = pd.date_range("2012", periods=110, freq="MS")
SEASONAL = 800 * (1 + 0.25 * np.cos(np.arange(110) * np.pi / 6))


def noise(count, seed=0):
    return np.random.default_rng(seed).standard_normal(count)


def assert_reloads(result, steps, tmp_path):
    ssgp.save(tmp_path / "result", result)
    found, expected = (x.forecast(steps) for x in (ssgp.load(tmp_path / "result"), result))
    assert found.times.equals(expected.times)
    assert_close(found.interval(), expected.interval())


@pytest.mark.parametrize(
    ("frequency", "count", "rule"),
    [
        ("D", 500, lambda t: t.is_month_end),
        ("D", 500, lambda t: (t.day_of_week == 4) & (t.day > 7) & (t.day <= 14)),
        ("D", 500, lambda t: t.isin(pd.date_range("2016", periods=18, freq="BMS"))),
        ("D", 500, lambda t: t.isin(pd.date_range("2016", periods=18, freq="BME"))),
        ("D", 1100, lambda t: (t.month == 1) & (t.day == 1)),
        ("W-MON", 362, lambda t: (t.month == 11) & (t.day >= 20) & (t.day < 27)),
    ],
    ids=[
        "month ends",
        "second Fridays",
        "first business days",
        "last ones",
        "new year",
        "a week of November",
    ],
)
def test_what_recurs_on_the_calendar_is_forecast(frequency, count, rule):
    t = pd.date_range("2016-01-04", periods=count, freq=frequency)
    level = 60 + 90 * rule(t)
    result = ssgp.autofit(pd.Series(level + 2 * noise(count), t)[:-40])
    assert level[-40:].max() == 150
    assert np.abs(result.forecast(40).median - level[-40:]).max() < 8
    assert not len(result.outliers)


@pytest.mark.parametrize(
    ("frequency", "count", "rule"),
    [
        ("D", 300, lambda t: t.day <= 5),
        ("D", 400, lambda t: t.days_in_month - t.day < 3),
        ("D", 800, lambda t: t.is_quarter_end),
        ("D", 1100, lambda t: (t.month == 12) & (t.day >= 20) & (t.day <= 24)),
        ("W-MON", 313, lambda t: (t.month == 12) & (t.day >= 12) & (t.day <= 25)),
        ("W-SUN", 261, lambda t: (t.month == 12) & (t.day >= 25)),
        ("W-SUN", 209, lambda t: (t.month == 12) & (t.day >= 18) & (t.day <= 24)),
        ("W-MON", 150, lambda t: t.day <= 7),
        ("D", 800, lambda t: t.day < 0),
    ],
    ids=[
        "five days",
        "the last three",
        "quarters",
        "Advent",
        "two weeks",
        "Christmas",
        "the week before",
        "first weeks",
        "none",
    ],
)
def test_the_dates_of_recurring_peaks(frequency, count, rule):
    t = pd.date_range("2018", periods=count + (365 if frequency == "D" else 52), freq=frequency)
    past, whole = (dates_of(t, np.arange(n), None, "D") for n in (count, len(t)))
    for seed in range(5):
        y = 100 + 150 * rule(t) + 20 * (t.day_of_week > 4) + 3 * noise(len(t), seed)
        found = calendars.recurring_peaks(past, y[:count], [])
        assert (sum(windows.hold(whole.local) for windows in found) == rule(t)).all()


def test_events_by_name(tmp_path):
    t = pd.date_range("2021-03-01", periods=600, tz="America/Chicago")
    calendar = holidays.US()
    dates = {day: "sale" for day in t.date[[30, 170, 301, 444, 580]]}
    effect = 25.0 * np.isin(t.date, [*dates])
    result = ssgp.autofit(t[:560], (80 + effect + noise(600))[:560], events=pd.Series(dates))
    assert np.abs(result.forecast(40).median - 80 - effect[560:]).max() < 3
    assert np.argsort(result.components().events.to_numpy())[-4:].max() == 444
    assert_reloads(result, 40, tmp_path)
    assert len(repr(result.model.kernel)) < 2000
    closed = np.array([day in holidays.US() for day in t.date])
    y = 80 - 30 * closed + noise(600)
    forecast = ssgp.autofit(t[:540], y[:540], events=calendar, transform=None).forecast(60)
    assert closed[540:].any() and np.abs(forecast.median - y[540:]).max() < 6
    assert not len(calendar)
    with pytest.warns(UserWarning, match="'fair'.* never fall"):
        ssgp.autofit(MONTHS, SEASONAL + noise(110), events={"2040-01-01": "fair"})
    with pytest.warns(UserWarning, match="'sale'.* never fall"):
        early = ssgp.autofit(t[:25], (80 + noise(600))[:25], events=dates, periods=())
    later = early.update(t[25:560], (80 + effect + noise(600))[25:560], refit=True)
    assert np.abs(later.forecast(40).median - 80 - effect[560:]).max() < 3
    with pytest.raises(TypeError, match="got DataFrame. From a table"):
        ssgp.autofit(MONTHS, SEASONAL, events=pd.DataFrame({"date": MONTHS, "name": "sale"}))
    with pytest.raises(ValueError, match="events go by dates"):
        ssgp.autofit(np.arange(110), SEASONAL, events=dates)
    with pytest.raises(ValueError, match="one of its keys is 'sale'"):
        ssgp.autofit(MONTHS, SEASONAL, events={"sale": "2015-01-01"})


@pytest.mark.parametrize("freq", ["MS", "ME"])
def test_an_event_that_moves_between_months(freq):
    t = pd.date_range("2012", periods=110, freq=freq)
    fairs = [pd.Timestamp(2012 + i, 3 + i * i % 3, 10 + i) for i in range(9)]
    level = 50 + 30 * t.to_period("M").isin([x.to_period("M") for x in fairs])
    y = pd.Series(level + noise(110), t)
    result = ssgp.autofit(y[:96], events=dict.fromkeys(fairs, "fair"), periods=())
    assert np.abs(result.forecast(14).median - level[96:]).max() < 3


@pytest.mark.parametrize(("ends", "period"), [("ME", "M"), ("QE", "Q"), ("YE", "Y")])
def test_an_event_on_any_day_marks_the_row_that_ends_its_period(ends, period):
    t = pd.date_range("2014", "2019", freq=ends).as_unit("us")
    rows = calendars.Dates(t.asi8, None, np.median(np.diff(t.asi8)), "M")
    for day in pd.date_range("2015", "2016-12-31"):
        events = calendars.read_events(pd.Series({day: "a", t[0]: pd.NA}, dtype="string"), rows)
        after, _ = calendars.windows_of(events, rows)
        assert list(t[after.hold(rows.local)].to_period(period)) == [day.to_period(period)]


@pytest.mark.parametrize("end", ["2022-11-04", "2022-11-16"], ids=["before", "after"])
def test_a_days_season_follows_the_wall_clock(end, tmp_path):
    t = pd.date_range(end=end, periods=480, freq="h", tz="America/New_York")
    t = t.append(pd.date_range(t[-1], periods=97, freq="h")[1:])
    level = 10 + 50 * np.asarray((t.hour >= 6) & (t.hour < 14))
    result = ssgp.autofit(pd.Series(level + noise(576), t)[:480])
    assert np.abs(result.forecast(96).median - level[480:]).max() < 5
    assert_reloads(result, 96, tmp_path)
    assert len(repr(result.model.lag)) < 2000 and "f64[" not in repr(result.model.lag)


@pytest.mark.parametrize(
    ("rows", "factors"),
    [
        (slice(50, 59), [0.5, 0.02, 0, 0, 0.01, 0.05, 0.1, 0.3, 0.6]),
        (slice(97, 98), [0.2]),
        (slice(97, 98), [0.65]),
        (slice(97, 98), [0.72]),
        (slice(92, 97), 0.05),
        (slice(50, 56), [0.01, -0.01, 0, 0.02, -0.02, 0.01]),
        ([20, *range(60, 72)], 0.05),
        ([*range(60, 72), 97], 0.2),
        (slice(75, 81), [0.3, 0.05, 0.1, 0.3, 0.4, 0.55]),
        (slice(60, 68), 3.0),
    ],
    ids=[
        "a closure",
        "an incomplete last month",
        "two thirds of one",
        "a little more",
        "just ended",
        "refunds",
        "and a dip",
        "both",
        "a slow recovery",
        "a boom",
    ],
)
@pytest.mark.parametrize("seed", range(2))
def test_an_episode_is_set_aside_and_the_season_stays(rows, factors, seed):
    y = SEASONAL * np.exp(0.05 * noise(110, seed))
    y[rows] *= factors
    result = ssgp.autofit(pd.Series(y, MONTHS)[:98])
    assert result.periods == (12,)
    assert set(MONTHS[rows]) <= set(result.outliers)
    assert np.abs(result.forecast(12).median / SEASONAL[98:] - 1).max() < 0.1


def test_a_closure_each_year_or_a_lasting_fall_is_no_episode():
    y = (SEASONAL * np.exp(0.05 * noise(110)))[:48]
    for closed in np.arange(48) % 12 == 11, np.arange(48) > 40:
        assert not len(ssgp.autofit(MONTHS[:48], np.where(closed, y / 160, y)).outliers)


@pytest.mark.parametrize(("usual", "once", "later"), [(20.0, 20.01, 23.0), (0.0, 0.002, 3.0)])
def test_a_coefficient_that_the_data_cannot_show_stays_small(usual, once, later):
    column = np.where(np.arange(110) == 40, once, usual)
    result = ssgp.autofit(MONTHS, 30 + noise(110, 3), inputs={"x": column})
    with pytest.warns(UserWarning, match="'x' is .* but it ran only from"):
        assert np.abs(result.forecast(2, inputs={"x": later}).median - 30).max() < 3


def test_the_mean_of_erratic_or_rare_demand():
    for seed in range(8):
        y = np.ceil(np.random.default_rng(seed).exponential(60, 26))
        assert ssgp.autofit(MONTHS[:26], y).forecast(12).mean.max() < 2.2 * y.mean()
        for shape in 0.3, 0.6:
            y = np.random.default_rng(seed).gamma(shape, 100, 60)
            assert ssgp.autofit(MONTHS[:60], y).forecast(12).mean.mean() < 2 * y.mean()


@pytest.mark.parametrize("likelihood", [None, "counts"])
def test_the_mean_of_rare_events(likelihood):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        lumps = (rng.random(96) < 0.15) * rng.poisson(100, 96)
        rare = (rng.random(96) < 0.05) * rng.gamma(2, 50, 96).round()
        for y in lumps, rare, rng.poisson(0.05, 96):
            mean = ssgp.autofit(MONTHS[:96], y, likelihood=likelihood).forecast(12).mean
            assert np.abs(mean / y.mean() - 1).max() < 0.25
    growing = np.random.default_rng(0).poisson(2 * np.linspace(0, 1, 150) ** 3)
    assert ssgp.autofit(np.arange(150), growing, likelihood=likelihood).forecast(1).mean > 1.4


def dates_where(rule):
    days = pd.date_range("2014", "2021")
    return pd.DatetimeIndex(list(days[rule(days)]))


@pytest.mark.parametrize(
    "t",
    [
        dates_where(lambda t: t.day_of_week.isin([0, 3])),
        dates_where(lambda t: t.day_of_week.isin([0, 2, 4])),
        dates_where(lambda t: t.day_of_year % 8 == 1),
        dates_where(lambda t: t.day.isin([1, 15])),
        dates_where(lambda t: t.day.isin([1, 11, 21])),
        dates_where(lambda t: (t.day == 15) | t.is_month_end),
        dates_where(lambda t: (t.day_of_week == 4) & (t.day > 14) & (t.day < 22)),
        dates_where(
            lambda t: (t.day_of_week == 4) & (t.day > 14) & (t.day < 22) & (t.month % 3 == 0)
        ),
        dates_where(lambda t: (t.day_of_week == 3) & (t.days_in_month - t.day < 7)),
    ],
)
def test_grids_of_certain_days(t):
    assert list(grid_of(t[:-9]).after(9)) == list(t[-9:])
    assert list(grid_of(t[:-9].delete(5)).after(9)) == list(t[-9:])


@pytest.mark.parametrize("days", [[0, 2, 4], [1, 3], [0, 1], [1, 3, 5]])
def test_opening_days_of_a_short_series(days):
    t = dates_where(lambda t: t.day_of_week.isin(days))
    for count in range(20, 50):
        assert list(grid_of(t[:count]).after(5)) == list(t[count : count + 5])


@pytest.mark.parametrize("days", [[0, 2, 4], [1, 4], [1, 3, 5], [0, 1, 2, 3, 4]])
def test_the_week_is_found_between_opening_days(days):
    for count in 30, 70, 300:
        t = dates_where(lambda t: t.day_of_week.isin(days))[:count]
        y = 10 * (t.day_of_week == days[-1]) + noise(count)
        found = find_seasons(1.0 * grid_of(t).index, y, np.zeros((count, 0)), [7.0], on_grid=True)
        assert [season.period for season in found] == [7]


def test_opening_hours_with_a_half_day_and_stray_rows():
    t = pd.date_range("2021-01-04", periods=2000, freq="h")
    closing = np.array([17, 17, 17, 17, 17, 13, 0])[t.day_of_week]
    t = t[(t.hour >= 9) & (t.hour < closing)]
    strays = pd.DatetimeIndex(["2021-01-12 19:00", "2021-01-17 10:00"])
    assert list(grid_of(t[:-90].union(strays)).after(90)) == list(t[-90:])


@pytest.mark.parametrize("zone", ["America/Santiago", "Africa/Cairo"])
def test_days_whose_midnight_a_clock_change_skips(zone):
    t = pd.date_range("2023", periods=700).tz_localize(zone, False, "shift_forward")
    assert list(grid_of(t[:300]).after(400)) == list(t[300:])


@pytest.mark.parametrize("frequency", ["D", "MS", "h"])
def test_zoned_dates_as_files_give_them_back(frequency):
    t = pd.date_range(end="2023-04-06", periods=420, freq=frequency, tz="Europe/Paris")[-330:]
    t = t[-100:] if frequency == "MS" else t
    text = pd.DataFrame({"t": t[:-20]}).to_csv(index=False)
    for column in (
        pd.read_csv(io.StringIO(text)).t.map(pd.Timestamp),
        pd.to_datetime(pd.read_csv(io.StringIO(text)).t, utc=True),
        pl.read_csv(io.StringIO(text), try_parse_dates=True)["t"],
        pa.array(t[:-20]),
        pd.Series(t[:-20]).astype(pd.ArrowDtype(pa.timestamp("us", "Europe/Paris"))),
    ):
        assert list(grid_of(stamps.standard_form(column)).after(20)) == list(t[-20:])


def test_untidy_tables_are_named():
    with pytest.raises(ValueError, match="'price' holds numbers as text.* row 7 is '-'"):
        column_specs_of({"price": [*["1.5", "2.5"] * 3, "1.5", "-", "2.5", "3"]})
    for prices in ["$4.99", "$5"], ["1,299", "980"], ["12%", "7%"], ["-", "2.5"]:
        with pytest.raises(ValueError, match="'price' holds numbers as text.* row 0"):
            column_specs_of({"price": prices})
    for prices in ["n/a", "n/a", "2.5"], ["USD 1.10", "USD 2.00"], ["1.5 kg", "2.0 kg"]:
        with pytest.raises(ValueError, match="'price' holds numbers as text.* row 0"):
            column_specs_of({"price": prices})
    hours = pd.date_range("2024-02-01", periods=60, freq="h")
    for pattern in "%Y%m%d%H", "%Y%m%d%H%M%S":
        with pytest.raises(ValueError, match=f"look like dates.*'{pattern}'"):
            refuse_integer_dates(hours.strftime(pattern).astype(int))
    for kind, t in {
        "YYYYQ": (10 * MONTHS.year + MONTHS.quarter).unique(),
        "YYYYWW": pd.date_range("2020", periods=60, freq="W").strftime("%G%V").astype(int),
        "YYMMDD": pd.date_range("2024", periods=60).strftime("%y%m%d").astype(int),
    }.items():
        with pytest.raises(ValueError, match=f"look like dates.*{kind}"):
            refuse_integer_dates(t)
    for first in 2_000_010_100, 20_001, 200_001, 240_101:
        refuse_integer_dates(first + np.arange(60))
    with pytest.raises(ValueError, match="'offer' has 'yes ' in row 2 and 'Yes' in row 0"):
        column_specs_of({"offer": ["Yes", "no", "yes ", "no"]})
    with pytest.raises(ValueError, match="20120101, look like dates"):
        ssgp.autofit(MONTHS.strftime("%Y%m%d").astype(int), noise(110), periods=())
    with pytest.warns(UserWarning, match="several series.*StatsForecastModel"):
        ssgp.autofit(MONTHS[:48].append(MONTHS[36:48]), noise(60), periods=())
    with pytest.raises(ValueError, match="uneven: row 1, at 1.37"):
        ssgp.autofit([0, 1.37, 2.3, 3.1, 4.8, 5.1], noise(6)).forecast(1)

"""The grid and the screening for seasons, which need no fit."""

import numpy as np
import pandas as pd
import pytest

from jaxssgp.automatic.grids import grid_of
from jaxssgp.automatic.seasons import find_seasons

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "frequency", ["MS", "ME", "BME", "QS", "QE-NOV", "YE", "W-WED", "B", "D", "h", "15min"]
)
@pytest.mark.parametrize("zone", [None, "Europe/London"])
def test_the_calendars_grids_with_rows_absent(frequency, zone):
    whole = pd.date_range(
        end="2021-04-02",
        periods=400 if frequency in ("h", "15min") else 70,
        freq=frequency,
        tz=zone,
    )
    past = whole[:-20][np.arange(len(whole) - 20) % 9 != 3]
    cut = pd.date_range(end="2021-03-27 23:00", periods=60, freq=frequency, tz=zone)
    assert (grid_of(past[::-1]).after(20) == whole[-20:]).all()
    onward = pd.date_range(cut[-1], periods=6, freq=frequency)[1:]
    assert (grid_of(cut).after(5) == onward).all()


def test_other_grids():
    periods = pd.period_range("2020Q1", periods=15, freq="Q")
    assert grid_of(periods[:12]).after(3).equals(periods[12:])
    assert grid_of(np.arange(0, 24, 2)).after(2).tolist() == [24, 26]
    np.testing.assert_allclose(
        grid_of(np.round(1990 + np.arange(12) / 12, 3)).after(1), 1991, atol=1e-3
    )
    rounded = grid_of(np.round(1949 + np.arange(144) / 12, 2))
    np.testing.assert_allclose(rounded.after(1), 1961, atol=0.01)
    assert grid_of(np.sort(RNG.random(12))) is None


@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_opening_hours_and_strays(zone):
    for frequency, count in ("bh", 400), ("B", 8), (pd.offsets.CDay(weekmask="Sat Sun"), 60):
        whole = pd.date_range("2021-01-06 09:00", periods=count + 20, freq=frequency, tz=zone)
        plain = pd.DatetimeIndex(list(whole[:count]))
        assert grid_of(plain).after(20).equals(whole[count:])
    for frequency in "D", "MS":
        whole = pd.date_range("2021-02-01", periods=65, freq=frequency, tz=zone)
        strays = whole[[11, 59]] + pd.to_timedelta(["12h", "1min"])
        assert grid_of(whole[:60].append(strays)).after(5).equals(whole[60:])
    whole = pd.date_range("2021-03-01", periods=90, freq="6h").tz_localize(zone)
    assert grid_of(whole[:80]).after(10).equals(whole[80:])


def test_an_index_that_knows_its_frequency():
    for frequency in "100ns", "SMS", pd.offsets.CDay(holidays=["2021-02-15"]):
        whole = pd.date_range("2021", periods=40, freq=frequency, unit="ns")
        assert grid_of(whole[:30]).after(10).equals(whole[30:])
    early = pd.period_range("1200", periods=40, freq="Y")
    assert grid_of(early[:30]).after(10).equals(early[30:])


def periods_of(t, y, on_grid=True):
    found = find_seasons(t, (y - y.mean()) / y.std(), np.zeros((len(t), 0)), None, on_grid=on_grid)
    return [season.period for season in found if season.evidence > 14]


@pytest.mark.parametrize("day", [24, 48, 96, 144])
def test_a_harmonic_of_the_day_is_no_season(day):
    t = np.arange(42.0 * day)
    hour = t % day * 24 / day
    peaks = np.exp(-((hour - 8) ** 2) / 4) + 1.1 * np.exp(-((hour - 19) ** 2) / 4)
    y = peaks * np.where(t // day % 7 > 4, 25, 50) + np.random.default_rng(0).normal(0, 2, len(t))
    found = find_seasons(t, y, np.zeros((len(t), 0)), None, on_grid=True)
    assert [season.period for season in found] == [day, 7 * day]


def test_seasons_of_any_length():
    t, noise = np.arange(1500.0), 0.3 * RNG.standard_normal(1500)
    assert periods_of(t, np.sin(2 * np.pi * t / 17.3) + noise) == [pytest.approx(17.3, rel=1e-3)]
    assert periods_of(t, (t % 11 == 0) * 3 + noise) == [11]
    assert periods_of(t, np.sin(2 * np.pi * t / 24) + (t % 168 < 48) + noise) == [24, 168]
    uneven = np.sort(1000 * RNG.random(1500))
    sawtooth = (uneven / 3.797) % 1 + noise / 3
    assert periods_of(uneven, sawtooth, False) == [pytest.approx(3.797, rel=1e-4)]
    assert not any(periods_of(t[:300], walk) for walk in RNG.standard_normal((20, 300)).cumsum(1))


def test_noise_seldom_has_a_peak_that_is_worth_a_fit():
    t, none = np.arange(150.0), np.zeros((150, 0))
    each = np.random.default_rng(0).standard_normal((60, 150))
    assert sum(bool(find_seasons(t, y, none, [1e4], on_grid=True)) for y in each) <= 6


def test_a_period_near_a_whole_number_of_steps_is_that_number():
    t = np.arange(200.0)
    y = np.sin(2 * np.pi * t / 17) + 0.3 * np.random.default_rng(0).standard_normal(200)
    assert periods_of(t, y) == [17]

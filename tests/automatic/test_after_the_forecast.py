"""Updating, decomposing, summing and saving what `autofit` returns."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from scipy import stats

import jaxssgp as ssgp
from jaxssgp.automatic import stamps
from jaxssgp.automatic.grids import grid_of

from ..dense import Dense, assert_close

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
AIRLINE = pd.Series(ssgp.datasets.airline()[1], pd.date_range("1949", periods=144, freq="MS"))
SPOILT = AIRLINE.mask(np.arange(144) == 60, 9000)


@pytest.fixture(scope="module")
def result():
    return ssgp.autofit(SPOILT[:120], transform="log")


def dense_of(result, series):
    kept = series.drop(result.outliers)
    months = (kept.index.year - 1970) * 12.0 + kept.index.month - 1
    return Dense(result.model, months.to_numpy(), np.log(kept.to_numpy())), kept


def test_update_keeps_outliers_out_and_compiles_nothing(result, compilations):
    assert list(result.outliers) == [SPOILT.index[60]]
    later = result.update(SPOILT[120:130])
    later.forecast(3).interval()
    compilations.clear()
    later = later.update(SPOILT.index[130], SPOILT.iloc[130])
    forecast = later.forecast(3)
    assert not compilations
    assert forecast.times.equals(SPOILT.index[131:134]) and later.outliers.equals(result.outliers)
    dense, kept = dense_of(later, SPOILT[:131])
    assert_close(np.log(forecast.median), dense.predict(-252.0 + np.arange(131, 134))[0], 1e-7)
    assert_close(later.log_likelihood, dense.log_likelihood - np.log(kept).sum(), 1e-7)
    assert result.forecast(1).times[0] == SPOILT.index[120]


def test_refit_and_refusals(result):
    again = result.update(SPOILT[120:], refit=True)
    expected = ssgp.autofit(SPOILT.mask(SPOILT > 5000), transform="log").forecast(5)
    assert_close(again.forecast(5).median, expected.median, 1e-6)
    assert again.outliers.equals(result.outliers)
    assert_close(result.update([], []).forecast(2).median, result.forecast(2).median)
    with pytest.raises(ValueError, match="limit"):
        result.forecast(10**9)
    with pytest.raises(ValueError, match="is 0.0, which this model of log.*refit=True"):
        result.update(SPOILT[120:121] * 0)
    with pytest.raises(TypeError, match="one kind of time"):
        result.update(120.0, 400.0)
    with pytest.raises(ValueError, match="2 of the 4 new rows .* count twice"):
        result.update(SPOILT[118:122])
    with pytest.raises(ValueError, match="in another order"):
        result.forecast(5).log_prob(SPOILT[120:125][::-1])


@pytest.mark.parametrize(("refit", "rows"), [(True, 1), (False, 1), (False, 4)])
def test_a_lasting_fall_that_comes_row_by_row(result, refit, rows):
    fallen = AIRLINE[120:] / 4
    for row in range(0, 4, rows):
        result = result.update(fallen[row : row + rows], refit=refit)
    assert list(result.outliers) == [SPOILT.index[60]]
    assert np.abs(result.forecast(6).median / fallen[4:10].to_numpy() - 1).max() < 0.15


@pytest.mark.parametrize("seed", range(3))
def test_an_update_follows_a_modest_shift(seed):
    rng = np.random.default_rng(seed)
    result = ssgp.autofit(np.arange(80), rng.normal(50, 1, 80))
    shifted = result.update(np.arange(80, 88), rng.normal(55, 1, 8))
    assert abs(shifted.forecast(1).mean[0] - 55) < 1
    usual = result.update(np.arange(80, 120), rng.normal(50, 1, 40))
    assert usual.model.parameters() == result.model.parameters()
    counts = ssgp.autofit(np.arange(80), rng.poisson(5, 80), likelihood="counts")
    assert counts.update(np.arange(80, 94), np.zeros(14)).forecast(1).mean[0] < 1


@pytest.mark.parametrize("row", [0, 3, 5])
@pytest.mark.parametrize("factor", [10, 0.1])
def test_an_update_sets_an_outlier_aside(result, row, factor):
    new = AIRLINE[120:126] * np.where(np.arange(6) == row, factor, 1)
    found, expected = result.update(new), result.update(new.drop(new.index[row]))
    assert list(found.outliers) == [SPOILT.index[60], new.index[row]]
    assert_close(*(x.predict(AIRLINE.index[126:]).mean for x in (found, expected)), 1e-8)
    assert len(found.update(AIRLINE[126:128]).outliers) == 2


def test_an_update_takes_a_zero_after_a_logarithm_that_was_chosen():
    y = 100 * np.exp(0.04 * np.arange(80) + 0.05 * np.random.default_rng(0).standard_normal(80))
    result = ssgp.autofit(np.arange(80), y)
    assert not result.transform.power
    assert list(result.update(80, 0.0).outliers) == [80]


def test_components_residuals_and_printing(result):
    parts = result.components()
    assert list(parts) == ["trend", "season", "remainder"] and parts.index.equals(
        SPOILT.index[:120]
    )
    assert_close(parts.sum(axis=1), np.log(SPOILT[:120]))
    assert parts.remainder.drop(result.outliers).abs().max() < 0.1 < parts.season.max()
    residuals = np.asarray(result.residuals)
    assert np.isnan(residuals[[0, 5, 60]]).all() and np.isnan(residuals).sum() < 20
    dense, _ = dense_of(result, SPOILT[:119])
    mean, variance = dense.predict([-252.0 + 119])
    expected = (np.log(SPOILT.iloc[119]) - mean) / np.sqrt(variance + result.model.noise_variance)
    assert_close(residuals[-1:], expected, 1e-6)
    for text in repr(result), result._repr_html_():
        assert all(x in text for x in ("12.0", "log(y)", "1954-01", "shifts", "Ljung-Box"))


def test_paths_and_totals(result):
    forecast = result.forecast(12)
    paths = np.asarray(forecast.sample(KEY, (4, 5000))).reshape(-1, 12)
    covariance = result.posterior.covariance(forecast.times)
    covariance += result.model.noise_variance * np.eye(12)
    assert_close(np.cov(np.log(paths).T), covariance, 0.04)
    assert_close(paths.mean(0), forecast.mean, 0.004)
    assert_close(forecast.cdf(forecast.quantile(0.3)), np.full(12, 0.3))
    total = forecast.total()
    sums = paths.sum(1)
    assert_close(total.mean, forecast.mean.sum())
    assert_close(total.interval(0.8), np.quantile(sums, [0.1, 0.9]), 0.004)
    assert_close(total.cdf(np.median(sums)), 0.5, 0.04)
    assert_close(total.log_prob(sums.mean()), stats.norm(0, sums.std()).logpdf(0), 0.02)
    assert_close(jax.jit(lambda key: forecast.sample(key, 2))(KEY), forecast.sample(KEY, 2))
    assert forecast.sample(KEY).shape == (12,) and result.predict().sample(KEY, 2).shape == (2, 120)
    plain = ssgp.autofit(np.arange(60), RNG.standard_normal(60) - np.arange(60), periods=())
    variance = plain.posterior.covariance([60, 61, 62]).sum() + 3 * plain.model.noise_variance
    assert_close(plain.forecast(3).total().variance, variance)


def test_the_total_of_values_near_zero_keeps_its_mean():
    result = ssgp.autofit(np.arange(200), np.random.default_rng(1).poisson(0.05, 200), periods=())
    t = np.arange(200, 300)
    forecast = result.predict(t)
    counts = stats.poisson(forecast.mean.sum())
    t += 1000  # The forecast has its own copy.
    total = forecast.total()
    assert_close(total.std, counts.std(), 0.05)
    assert_close(total.interval(0.95), counts.interval(0.95), 0.5, scale=1)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda forecast: forecast.total())(forecast)


def test_the_total_of_a_series_that_falls_to_zero():
    y = 100 - 1.5 * np.arange(60) + np.random.default_rng(0).standard_normal(60)
    forecast = ssgp.autofit(np.arange(60), y, periods=(), transform=None).forecast(40)
    sums = np.asarray(forecast.sample(KEY, 4000)).sum(1)
    assert_close(forecast.total().quantile([0.5, 0.9]), np.quantile(sums, [0.5, 0.9]), 0.03)


def test_an_update_carries_bare_offsets_across_a_change_of_the_clocks():
    t = pd.date_range("2024-01-20", periods=92, tz="Europe/Paris")
    read = pd.Series([pd.Timestamp(str(x)) for x in t], dtype=object)
    both = stamps.joined(stamps.standard_form(read[:60]), read[60:90])
    assert list(grid_of(both).after(2)) == list(t[90:])


def test_a_zone_with_no_name_is_not_saved():
    with pytest.raises(ValueError, match="no name that a file can hold"):
        stamps._name_of(tz.tzstr("EST5EDT,M3.2.0,M11.1.0"))


def test_a_saved_result_carries_on(tmp_path, single_precision):
    inputs = {"x": RNG.standard_normal(144), "day": RNG.choice(["a", "b"], 144)}

    def at(rows):
        return {name: column[rows] for name, column in inputs.items()}

    result = ssgp.autofit(SPOILT[:120].to_period(), None, 2.0, inputs=at(slice(120)))
    ssgp.save(tmp_path / "result", result)
    loaded = ssgp.load(tmp_path / "result")
    assert repr(loaded) == repr(result) and loaded.outliers.equals(result.outliers)
    new = SPOILT.index[120:130], SPOILT[120:130], 2.0
    found, expected = (
        x.update(*new, inputs=at(slice(120, 130))).forecast(14, inputs=at(slice(130, 144)))
        for x in (loaded, result)
    )
    assert found.times.equals(SPOILT.index[130:].to_period())
    assert_close(found.interval(), expected.interval(), 1e-6)


@pytest.mark.parametrize(
    "t",
    [
        pd.date_range("2020", periods=9, freq=pd.offsets.CDay(holidays=["2020-01-20"]), name="day"),
        pd.date_range("2020", periods=9, freq="bh", tz="Asia/Tokyo"),
        pd.date_range("2020", periods=9, freq="2W-WED", tz="+05:30"),
        pd.date_range("2020", periods=9, freq="QE-NOV", tz="UTC"),
        pd.date_range("2020", periods=9, tz=tz.tzoffset(None, -7200)),
        pd.date_range("2020", periods=9, tz=datetime.timezone(datetime.timedelta(hours=2), "CEST")),
        pd.timedelta_range(0, periods=9, freq="15min"),
        pd.RangeIndex(9),
    ],
)
def test_times_survive_their_description(t):
    found = stamps.restored(*stamps.described(t))
    assert list(found) == list(t) and found.name == t.name
    assert list(grid_of(found).after(30)) == list(grid_of(t).after(30))


def test_counts(tmp_path):
    t = pd.date_range("2022", periods=214)
    rate = np.where(t.day_of_week == 5, 4.0, 0.5)
    y = np.random.default_rng(1).poisson(rate)
    result = ssgp.autofit(t[:200], y[:200], likelihood="counts")
    forecast = result.forecast(14)
    assert result.periods == (7,) and np.abs(np.log(forecast.mean / rate[200:])).max() < 0.6
    for whole in (
        forecast.median,
        forecast.interval(),
        forecast.sample(KEY, 9),
        forecast.total().median,
    ):
        assert (np.asarray(whole) % 1 == 0).all()
    assert_close(forecast.cdf(np.zeros(14)), np.exp(forecast.log_prob(np.zeros(14))), 1e-4)
    assert 0.7 < np.nanstd(result.residuals) < 1.3
    ssgp.save(tmp_path / "counts", result.update(t[200:], y[200:]))
    assert ssgp.load(tmp_path / "counts").forecast(1).times[0] == t[-1] + t.freq
    assert_close(result.components().sum(axis=1), np.log(y[:200] + 0.5))
    assert "counts" in repr(result)
    with pytest.raises(ValueError, match="Leave out transform"):
        ssgp.autofit(t, y, likelihood="counts", transform="log")
    with pytest.raises(ValueError, match="row 0 of y is 0.5"):
        ssgp.autofit(t, rate[::-1] * 0 + 0.5, likelihood="counts")

import jax
import numpy as np
import pytest

import jaxssgp as ssgp
from jaxssgp.online import Forecaster, PassiveAggressive

from ..cases import optimised
from ..dense import assert_close

T, Y = ssgp.datasets.airline()


def score(y, forecasts):
    return np.abs(y - np.asarray(forecasts))[1:].mean() / np.diff(y).std()


def monthly_co2():
    t, y = ssgp.datasets.co2()
    months, seen = np.floor(12 * t).astype(int), ~np.isnan(y)
    kept, index = np.unique(months[seen], return_inverse=True)
    return kept / 12, np.bincount(index, y[seen]) / np.bincount(index)


update = optimised(Forecaster.update)


def forecasts(t, y):
    """In runs of one length, which compile once."""
    forecaster, runs = Forecaster(12), []
    for run in np.pad([t, y], [(0, 0), (0, -len(t) % 48)], constant_values=np.nan).T.reshape(
        -1, 48, 2
    ):
        forecaster, prediction = update(forecaster, *run.T)
        runs.append(prediction)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[: len(t)], *runs)


@pytest.mark.parametrize(
    ("t", "y", "most"), [(T, Y, 0.28), (*monthly_co2(), 0.26)], ids=["airline", "co2"]
)
def test_stays_near_its_measured_score(t, y, most):
    prediction = forecasts(t, y)
    assert score(y, prediction.mean) < most
    lower, upper = prediction.interval()
    assert 0.9 <= ((lower <= y) & (y <= upper))[24:].mean() <= 0.98


@pytest.mark.parametrize("options", [{}, {"trend": "linear", "learner": PassiveAggressive()}])
@pytest.mark.filterwarnings("ignore:This stream's 95% intervals")  # As PassiveAggressive earns.
def test_units_do_not_matter(options):
    _, plain = Forecaster(12, components=2, **options).update(T, Y)
    _, moved = Forecaster(12 / 1024, components=2, **options).update(1024 * T, 4096 - Y / 128)
    assert_close(moved.mean[2:], 4096 - plain.mean[2:] / 128, 1e-8, scale=1)
    assert_close(moved.variance[2:], plain.variance[2:] / 128**2)


def test_no_look_ahead():
    plain = forecasts(T, Y)
    for k in (0, 1, 2, 70):
        changed = forecasts(T, np.where(T == T[k], 500, Y))
        assert np.array_equal(changed.mean[: k + 1], plain.mean[: k + 1])
        assert np.array_equal(changed.variance[: k + 1], plain.variance[: k + 1])


def test_a_constant_start_missing_values_and_an_outlier():
    y = np.concatenate([[np.nan], np.full(11, 112.0), Y[:-12]])
    spoilt = y.copy()
    spoilt[60], spoilt[70] = 1e9, np.nan
    prediction = forecasts(T, spoilt)
    assert np.all(prediction.mean[2:13] == 112)
    assert np.isfinite(prediction.variance).all()
    assert score(y[72:], prediction.mean[72:]) < 0.52


def test_its_model_is_in_the_units_of_the_data():
    forecaster, _ = Forecaster(12, learner=None, components=2, nu=0.5).update(
        T, 10.0 * (T > 1949) * (-1) ** np.arange(144)
    )
    assert_close(forecaster.model.parameters()["spectralmatern.period"], [1 / 3, 1 / 6])
    assert forecaster.model.noise_variance == pytest.approx(0.2 * 20**2, rel=0.01)


RNG = np.random.default_rng(0)
WALK, NOISE = 4200 + np.cumsum(20 * RNG.standard_normal(50)), RNG.standard_normal(3400)


@pytest.mark.parametrize("spike", [352_000, 7000])
@pytest.mark.parametrize("row", [0, 1, 2, 4])
def test_a_spike_at_the_start(row, spike):
    t = np.arange(50) / 12
    spoilt = np.where(np.arange(50) == row, spike, WALK)
    clean, found = (np.abs(forecasts(t, y).mean - WALK)[20:].mean() for y in (WALK, spoilt))
    assert found < 2 * clean


def test_a_sensor_that_sticks():
    t = np.arange(3400) / 12
    y = 10 * np.sin(2 * np.pi * t) + NOISE
    y[600:2100] = y[599]
    errors = np.abs(forecasts(t, y).mean - y)
    assert errors[3100:].mean() < 1.25 * errors[300:600].mean()


@pytest.mark.parametrize("step", [50, -15])
def test_a_shift_in_level(step):
    t, y = np.arange(240) / 12, 100 + NOISE[:240] + step * (np.arange(240) >= 228)
    forecaster = Forecaster(12)
    for run in np.stack([t, y], 1).reshape(-1, 48, 2):
        forecaster, _ = update(forecaster, *run.T)
    lower, upper = forecaster.predict(t[-1] + 0.5, noise=True).interval()
    assert 90 + step < lower < 100 + step < upper < 110 + step


def test_periods():
    t = np.arange(400.0)
    weekly = np.array([0, 1, 1, 2, 3, 9, 7])[np.arange(400) % 7] + 0.5 * NOISE[:400]
    two = weekly + 5 * np.sin(2 * np.pi * t / 30.5)
    # Each is held to repeating what it knows of the past, which is the best for the walk.
    walk = NOISE[:400].cumsum()
    for periods, y, lag, most in ([7], weekly, 7, 1), ([7, 30.5], two, 91, 1), ((), walk, 1, 1.15):
        forecaster, prediction = Forecaster(1, periods=periods, components=3, nu=0.5).update(t, y)
        naive = np.abs(y - np.roll(y, lag))[200:].mean()
        assert np.abs(prediction.mean - y)[200:].mean() < most * naive
        assert ("spectralmatern.period" in forecaster.model.parameters()) == bool(periods)
    with pytest.raises(ValueError, match="at least two points"):
        Forecaster(1, periods=[1])


def test_a_wrong_rate_and_a_constant_series():
    fresh = Forecaster(12, components=1, nu=0.5, learner=None)
    with pytest.warns(UserWarning, match=r"the data have 0\.03"):
        fresh.update(np.arange("2000-01", "2001-01", dtype="M8[M]"), Y[:12])
    small, large = (fresh.update(T[:20], np.full(20, y))[1].std[-1] for y in (5e-6, 5e6))
    assert_close(large, 1e12 * small)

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


@pytest.mark.parametrize(("t", "y"), [(T, Y), monthly_co2()], ids=["airline", "co2"])
def test_beats_the_published_score(t, y):
    prediction = forecasts(t, y)
    assert score(y, prediction.mean) < 0.52
    lower, upper = prediction.interval()
    assert 0.9 <= ((lower <= y) & (y <= upper))[24:].mean() <= 0.98


@pytest.mark.parametrize("options", [{}, {"trend": "linear", "learner": PassiveAggressive()}])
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

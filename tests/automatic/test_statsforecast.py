"""Many series, through statsforecast."""

import multiprocessing

import numpy as np
import pandas as pd
import pytest

import jaxssgp as ssgp
from jaxssgp.interop import StatsForecastModel

from ..dense import assert_close

# The peers' own deprecations and unclosed sockets are not under test.
pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning",
    "ignore::FutureWarning",
    "ignore::ResourceWarning",
    "ignore:.*os.fork:RuntimeWarning",
    "ignore::pytest.PytestUnraisableExceptionWarning",
)


def series(name, length, seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(length)
    y = 40 * seed + 10 * np.sin(np.arange(length) * np.pi / 2) + 4 * x + rng.standard_normal(length)
    ds = pd.date_range(end="2020-10-01", periods=length, freq="QS")
    return pd.DataFrame({"unique_id": name, "ds": ds, "y": y, "x": x})


TABLE = pd.concat([series("a", 50, 1), series("b", 64, 2)], ignore_index=True)
PAST, FUTURE = TABLE[TABLE.ds < "2020"], TABLE[TABLE.ds >= "2020"]
A = PAST[PAST.unique_id == "a"]


def engine(**options):
    from statsforecast import StatsForecast

    return StatsForecast([StatsForecastModel(4, transform=None)], freq="QS", **options)


def direct(rows):
    t = np.arange(len(rows))
    return ssgp.autofit(t, rows.y.to_numpy(), periods=[4], transform=None, inputs=rows[["x"]])


def test_forecast_fit_and_predict():
    options = {"h": 4, "X_df": FUTURE.drop(columns="y"), "level": [95, 80]}
    peer = engine()
    found = peer.forecast(df=PAST, fitted=True, **options)
    expected = direct(A).forecast(4, inputs=FUTURE[["x"]][:4])
    assert_close(found["jaxssgp"][:4], expected.mean, 1e-5)
    assert_close(found[["jaxssgp-lo-80", "jaxssgp-hi-80"]][:4].T, expected.interval(0.8), 1e-5)
    assert np.abs(found["jaxssgp"].to_numpy() - FUTURE.y.to_numpy()).max() < 4
    earlier = direct(A).model.condition(np.arange(45), A.y[:45].to_numpy(), inputs=A[:45])
    last = earlier.predict([45], inputs=A[45:], noise=True)
    fitted = peer.forecast_fitted_values()[["jaxssgp", "jaxssgp-hi-80"]]
    assert_close(fitted[45:46].T, [last.mean, last.interval(0.8)[1]], 1e-5)
    later = engine().fit(PAST).predict(**options)
    assert_close(later[found.columns[2:]], found[found.columns[2:]], 1e-5)


@pytest.mark.parametrize("refit", [True, False])
def test_cross_validation(refit):
    table = engine().cross_validation(4, TABLE, n_windows=2, step_size=4, level=[80], refit=refit)
    result = (
        direct(A) if refit else direct(A[:-4]).update(42 + np.arange(4), A.y[-4:], inputs=A[-4:])
    )
    expected = result.forecast(4, inputs=FUTURE[["x"]][:4])
    assert_close(table["jaxssgp"][4:8], expected.mean, 1e-5)
    assert_close(table["jaxssgp-hi-80"][4:8], expected.interval(0.8)[1], 1e-5)


def test_two_jobs_work_or_say_what_to_use():
    def run():
        return engine(n_jobs=2).forecast(df=PAST.drop(columns="x"), h=2)

    if multiprocessing.get_start_method() == "fork":
        with pytest.raises(RuntimeError, match="does not survive a fork.*n_jobs=1"):
            run()
    else:
        assert len(run()) == 4


def test_what_would_be_ignored_or_misread_is_refused():
    from statsforecast.utils import ConformalIntervals

    conformal = ConformalIntervals(n_windows=2, h=2)
    with pytest.raises(ValueError, match="no conformal intervals"):
        engine().forecast(df=A.drop(columns="x"), h=2, level=[80], prediction_intervals=conformal)
    future = pd.DataFrame({"x": [0.0, 1.0]}, index=[len(A) + 1, len(A)])
    with pytest.raises(ValueError, match="another order"):
        direct(A).forecast(2, inputs=future)


def test_a_dask_cluster():
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    past = PAST.drop(columns="x")
    # First, so that the workers find its programs in the cache.
    expected = engine().forecast(df=past, h=4)
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster):
        found = engine().forecast(df=dd.from_pandas(past, npartitions=2), h=4).compute()
    assert_close(found.sort_values(["unique_id", "ds"])["jaxssgp"], expected["jaxssgp"], 1e-5)


def test_options_are_checked():
    with pytest.raises(TypeError, match="'events'"):
        StatsForecastModel(events={})


@pytest.mark.parametrize("options", [{}, {"transform": "log"}, {"likelihood": "counts"}])
def test_fitted_values_have_not_seen_their_own_row(options):
    y = np.random.default_rng(0).poisson(30, 60).astype(float)
    found = StatsForecastModel(1, **options).fit(y).predict_in_sample(np.array([80]))
    errors = (y - found["fitted"])[5:]
    assert y[5:].std() < errors.std() < 1.3 * y[5:].std()
    held = (found["fitted-lo-80"] <= y) & (y <= found["fitted-hi-80"])
    assert 0.7 < held[5:].mean() < 0.95


@pytest.mark.parametrize("shared", [[12.0, 19.0, 23.0], [0.0] * 30])
def test_forward_on_another_series_that_shares_some_values(shared):
    rng = np.random.default_rng(0)
    first, second = (
        np.append(20 + rng.normal(size=20), shared),
        np.append(shared, rng.gamma(9, 0.2, 30)),
    )
    model = StatsForecastModel(1)
    assert_close(
        model.new().fit(first).forward(second, 3)["mean"], model.forecast(second, 3)["mean"]
    )


def test_as_the_trend_of_mstl_and_in_simulations():
    from statsforecast.models import MSTL

    y = 50 + 10 * np.sin(np.arange(64) * np.pi / 2) + np.random.default_rng(0).normal(size=64)
    model = MSTL(4, trend_forecaster=StatsForecastModel()).fit(y[:56])
    for found in model.predict(4, level=[80]), model.forward(y[:60], 4, level=[80], fitted=True):
        assert np.abs(found["mean"] - y[60:]).max() < 4 and (found["lo-80"] < found["mean"]).all()
    past = A.drop(columns="x")
    paths = engine().simulate(h=2, df=past, n_paths=4000, seed=0)["jaxssgp"]
    expected = engine().forecast(h=2, df=past)["jaxssgp"]
    assert_close(paths.to_numpy().reshape(-1, 2).mean(0), expected, 0.01)

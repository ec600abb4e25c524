"""`fit_each` against a loop of `fit`."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxssgp as ssgp
from jaxssgp import kernels as k
from jaxssgp import likelihoods
from jaxssgp.training import each, fits


def catalogue(count=6):
    rng = np.random.default_rng(0)
    parts = []
    for star in range(count):
        t = np.sort(rng.uniform(0, 20, rng.integers(40, 90)))
        y = (1 + star) * np.sin(t * rng.uniform(0.5, 1.5)) + rng.normal(0, 0.4, len(t))
        parts.append(pd.DataFrame({"star": f"s{star}", "t": 2_460_000 + t, "y": y, "error": 0.2}))
    return pd.concat(parts).sample(frac=1, random_state=0).reset_index(drop=True)


TABLE = catalogue()
ALONE = ssgp.GaussianProcess(k.Matern32(1.0), 0.1, 0.0)
GP = ssgp.GaussianProcess(ALONE.kernel, 0.1, 0.0, series="star")


@pytest.fixture(params=["in turn", "in batches"])
def way(request, monkeypatch):
    if request.param == "in batches":
        monkeypatch.setattr(each, "_SECONDS_TO_COMPILE", 0)
        monkeypatch.setattr(fits, "_MOST_PREDICTED_IN_TURN", 0)
    return request.param


def test_each_series_gets_its_own_fit_and_a_bad_one_stops_no_other(way, tmp_path, monkeypatch):
    table = TABLE.copy()
    table.loc[table.index[table.star == "s1"][3], "y"] = np.inf
    table.loc[table.star == "s2", "y"] = np.nan
    alone, fit_one = [], each._fit_one
    monkeypatch.setattr(each, "_fit_one", lambda *x: alone.append(x[1]) or fit_one(*x))
    with jax.enable_x64(False):
        found = ssgp.fit_each(GP, table.t, table.y, table.error, inputs=table)
        assert len(alone) == (2 if way == "in batches" else 6)
        frame = found.to_frame()
        assert frame.columns.tolist() == [*GP.parameters(), "log_likelihood", "converged", "reason"]
        assert f"row {np.isinf(table.y).argmax()} is infinite" in frame.reason["s1"]
        assert "no observed" in found["s2"].reason
        assert frame.loc[["s1", "s2"], ["mean", "log_likelihood"]].isna().all(axis=None)
        ssgp.save(tmp_path / "fits", found)
        loaded = ssgp.load(tmp_path / "fits")
        pd.testing.assert_frame_equal(loaded.to_frame(), frame)

        t, labels = 2_460_000 + np.tile([21.0, 3.3], 3), np.repeat(["s5", "s1", "s0"], 2)
        predictions = [x.predict(t, inputs={"star": labels}, noise=True) for x in (found, loaded)]
        assert np.isnan(predictions[0].mean[2:4]).all()
        for label in "s0", "s5":
            rows = table[table.star == label]
            expected = ssgp.fit(ALONE, rows.t, rows.y, rows.error)
            result = found[label]
            assert result.converged and result.model.series is None
            assert result.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-6)
            errors = (list(x.standard_errors().values()) for x in (result, expected))
            np.testing.assert_allclose(*errors, rtol=1e-3)
            assert loaded[label].model == result.model
            own = result.model.condition(rows.t, rows.y, rows.error).predict(t[:2], noise=True)
            for prediction in predictions:
                np.testing.assert_allclose(prediction.mean[labels == label], own.mean, 1e-8)
                np.testing.assert_allclose(prediction.std[labels == label], own.std, 1e-8)


def test_counts_with_exposures_and_the_options_of_fit(tmp_path):
    rng = np.random.default_rng(1)
    t, shop = np.tile(np.arange(30.0), 2), np.repeat([10, 4], 30)
    exposure = rng.uniform(1, 3, 60)
    y = rng.poisson(exposure * shop * np.exp(np.sin(t / 3)))
    options = {"fixed": "*variance", "bounds": {"*lengthscale": (2.0, 4.0)}}

    def model(exposure, **series):
        return ssgp.LatentGaussianProcess(
            k.Matern32(3.0), likelihoods.Poisson(exposure), 0.0, **series
        )

    found = ssgp.fit_each(model(exposure, series="shop"), t, y, inputs={"shop": shop}, **options)
    expected = ssgp.fit(model(exposure[30:]), t[30:], y[30:], **options)
    ssgp.save(tmp_path / "fits", found)
    assert found.labels == (4, 10)
    assert found[4].model == ssgp.load(tmp_path / "fits")[4].model == expected.model
    mean = expected.model.condition(t[30:], y[30:]).predict([31.0]).mean
    np.testing.assert_allclose(found.predict([31.0], inputs={"shop": 4}).mean, mean)


def test_mistakes_are_named():
    t, y = TABLE.t, TABLE.y
    found = ssgp.fit_each(GP, t, y, inputs=TABLE, max_steps=2)
    assert set(found.to_frame().reason) == {"max_steps was reached"}
    for message, call in {
        "series": lambda: ssgp.fit_each(ALONE, t, y, inputs=TABLE),
        "column 'star'": lambda: ssgp.fit_each(GP, t, y, inputs={}),
        "row 3 has no label": lambda: ssgp.fit_each(
            GP, t, y, inputs=TABLE.drop(3).reindex(t.index)
        ),
        "no parameter matches": lambda: ssgp.fit_each(GP, t, y, inputs=TABLE, fixed="period"),
        "not among": lambda: found.predict([1.0], inputs={"star": "s9"}),
        "no series 's9'": lambda: found["s9"],
    }.items():
        with pytest.raises((KeyError, ValueError), match=message):
            call()


def test_the_partitions_of_a_dask_cluster():
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    def fit_partition(part, gp=GP):
        part = part.reset_index()
        return ssgp.fit_each(gp, part.t, part.y, part.error, inputs=part).to_frame()

    table = TABLE.set_index("star").sort_index()
    expected = fit_partition(table)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster):
        parts = dd.from_pandas(table, npartitions=2)
        found = parts.map_partitions(fit_partition, meta=expected.iloc[:0]).compute()
    assert found.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(found.log_likelihood, expected.log_likelihood, 1e-9)

"""Astronomers' own objects, as they come."""

import astropy.units as u
import numpy as np
import pyarrow as pa
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time, TimeDelta
from astropy.utils import iers
from astropy.utils.masked import Masked

import jaxssgp as ssgp
from jaxssgp import kernels as k

iers.conf.auto_download = False
iers.conf.auto_max_age = None
RNG = np.random.default_rng(2)
T = np.sort(RNG.uniform(0, 20, 40))
Y = np.sin(T) + 0.1 * RNG.standard_normal(40)
ERRORS = RNG.uniform(0.05, 0.2, 40)
X = RNG.standard_normal(40)
BAND = RNG.choice(["g", "ri"], 40)
QUERY = np.array([3.3, 21.0])
GP = ssgp.GaussianProcess(k.Matern32(2.0), 0.01)
BANDS = ssgp.GaussianProcess(
    GP.kernel + k.Regression(["x"]), 0.01, ssgp.ByGroup("band", {"g": 0.0, "ri": 0.5})
)


def assert_same(posterior, query, inputs=None):
    model, columns = (BANDS, {"x": X, "band": BAND}) if inputs else (GP, None)
    expected = model.condition(T, Y, ERRORS, inputs=columns)
    assert posterior.log_likelihood == pytest.approx(float(expected.log_likelihood), rel=1e-8)
    plain = expected.predict(QUERY, inputs={"x": X[:2], "band": "g"})
    np.testing.assert_allclose(posterior.predict(query, inputs=inputs).mean, plain.mean, atol=1e-7)


@pytest.mark.parametrize("scale", ["utc", "tdb"])
def test_times_are_read_on_their_own_scale_and_queries_converted_to_it(scale):
    t, query = (Time(2_459_000.0, x, format="jd", scale=scale) for x in (T, QUERY))
    assert_same(GP.condition(t, Y, ERRORS), query.tt)
    assert_same(GP.condition(ssgp.Times(t), Y, ERRORS), query)
    stream, _ = ssgp.online.Stream(GP).update(t, Y, ERRORS)
    expected = GP.condition(T, Y, ERRORS).predict(QUERY[1]).mean
    assert stream.predict(query[1].tai).mean == pytest.approx(float(expected[0]), abs=1e-8)
    if scale == "utc":
        assert_same(GP.condition(t, Y, ERRORS), query.datetime64)
    else:
        with pytest.raises(ValueError, match="time scale"):
            GP.condition(t, Y).predict(query.datetime64)


def test_quantities_are_converted():
    assert_same(GP.condition(24 * T * u.h, Y * u.mag, 1000 * ERRORS * u.mmag), QUERY * u.d)
    assert_same(GP.condition(TimeDelta(T * u.d), Y * u.ABmag, ERRORS * u.mag), 1440 * QUERY * u.min)


def test_a_posterior_remembers_the_units_of_its_columns(tmp_path):
    table = QTable({"t": T * u.d, "y": Y * u.Jy, "e": ERRORS * u.Jy, "x": X * u.km, "band": BAND})
    ssgp.save(tmp_path / "p", BANDS.condition(table["t"], table["y"], table["e"], inputs=table))
    assert_same(ssgp.load(tmp_path / "p"), QUERY, {"x": 1000 * X[:2] * u.m, "band": "g"})


def test_units_that_cannot_be_converted_are_refused():
    posterior = BANDS.condition(T, Y * u.mag, inputs={"x": X, "band": BAND})
    for call in (
        lambda: GP.condition(T * u.nm, Y),
        lambda: GP.condition(T, Y * u.mag, ERRORS * u.Jy),
        lambda: GP.condition(T, Y, ERRORS * u.mmag),
        lambda: GP.condition([x * u.h for x in T], Y),
        lambda: posterior.predict(QUERY, inputs={"x": X[:2] * u.m, "band": "g"}),
        lambda: posterior.predict().log_prob(Y * u.mmag),
        lambda: GP.factor(T).solve(Y * u.mag),
        lambda: ssgp.online.Stream(GP).update(T, Y * u.mag),
        lambda: k.Matern32(2.0 * u.h),
        lambda: GP.with_parameters({"noise_variance": 0.1 * u.mag**2}),
        lambda: ssgp.GaussianProcess(GP.kernel, 0.1, mean=14 * u.mag),
    ):
        with pytest.raises((TypeError, ValueError), match="unit"):
            call()


def test_tables_and_fits_files(tmp_path):
    columns = {"t": T, "y": Y, "e": ERRORS, "x": X, "band": BAND}
    Table(columns, units={"t": u.d}).write(tmp_path / "curve.fits")
    records = fits.getdata(tmp_path / "curve.fits", memmap=False)
    read = Table.read(tmp_path / "curve.fits")
    for table in read, records, np.asarray(records), pa.table(columns):
        posterior = BANDS.condition(table["t"], table["y"], table["e"], inputs=table)
        assert_same(posterior, QUERY, {"x": X[:2], "band": [b"g", b"g"]})
    np.testing.assert_allclose(GP.factor(T).solve(records["y"]), GP.factor(T).solve(Y))


def test_masked_values_are_missing():
    expected = GP.log_likelihood(T[X < 1], Y[X < 1])
    for y in MaskedColumn(Y, mask=X >= 1, unit=u.mag), Masked(Y * u.mag, X >= 1), Masked(Y, X >= 1):
        assert GP.log_likelihood(T, y) == pytest.approx(expected)


def test_autofit_takes_them_too():
    days = np.arange(40.0)
    options = {"periods": (), "transform": None}
    t = Time(59_000 + days, format="mjd")
    result = ssgp.autofit(t[:-1], Y[:-1] * u.Jy, **options).update(t[-1:], 1000 * Y[-1:] * u.mJy)
    expected = ssgp.autofit(days[:-1], Y[:-1], **options).update(days[-1:], Y[-1:])
    np.testing.assert_allclose(result.forecast(2).mean, expected.forecast(2).mean, atol=1e-6)


def test_a_forecasts_regressors_are_converted():
    x = np.random.default_rng(0).normal(size=40)
    y = 3 * x + 0.1 * np.sin(np.arange(40))
    result = ssgp.autofit(np.arange(40), y, inputs={"x": x * u.km}, periods=())
    expected = result.forecast(1, inputs={"x": [1.0]}).mean
    np.testing.assert_allclose(result.forecast(1, inputs={"x": [1e6] * u.mm}).mean, expected)

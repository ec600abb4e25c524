"""Answers that were computed without this library, in float64.

Those for the benchmark series are from tinygp's quasiseparable solver. The rest are from a dense
Gaussian process, written from the covariance formula; statsmodels agrees on the Nile's.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxssgp as ssgp
from jaxssgp import kernels

from ..cases import benchmark_series, co2_model
from ..dense import assert_close


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        (kernels.Matern32(1, 1), [-44906.652820, 12459.176079, -6684.120031, -30541.732146]),
        (kernels.Matern52(1, 1), [-42435.714194, 11880.217767, -5095.542778, -15480.719025]),
    ],
)
def test_benchmark_series(kernel, expected):
    both = jax.jit(jax.value_and_grad(ssgp.GaussianProcess.log_likelihood))
    result = both(ssgp.GaussianProcess(kernel, 0.09), *benchmark_series())
    assert_close(jax.tree.leaves(result), expected, 1e-6, scale=1)


def test_benchmark_oscillators():
    kernel = sum(kernels.SHO(2 * np.pi / omega, 2, 1) for omega in (1, 2, 3, 4))
    value = ssgp.GaussianProcess(kernel, 0.09).log_likelihood(*benchmark_series())
    assert value == pytest.approx(-67835.242291, abs=1e-6)


def test_initial_state():
    gp = ssgp.GaussianProcess(kernels.Matern12(2, 1), 0.09, initial_state=ssgp.State([2], [[0.25]]))
    t, y = [1, 2, 3], [1, 0.5, -0.2]
    result = gp.filter(t, y)
    assert_close(result.filtered.mean, [1.264705882, 0.532201702, -0.137367770], 1e-9)
    assert_close(result.filtered.variance, [0.066176471, 0.079148863, 0.079217795], 1e-9, 1)
    assert_close(result.states.mean[:, 0], result.filtered.mean, 1e-14)
    assert (result.predicted.mean[0], result.predicted.variance[0]) == (2, 0.25)
    assert result.residuals[0] == pytest.approx(-1 / 0.34**0.5)
    assert result.log_likelihood == pytest.approx(-3.628470916, abs=1e-9)
    ahead = gp.condition(t, y).predict([4])
    assert_close([ahead.mean[0], ahead.variance[0]], [-0.083317764, 0.661263157], 1e-9, 1)


@pytest.mark.parametrize(
    ("nu", "expected"),
    [
        (0.5, [-10.360734471, 1.01236757, -0.00383824, 0.04978080, 0.87169853]),
        (1.5, [2.304622647, 0.96350713, -0.12306398, 0.01004034, 0.75264243]),
        (2.5, [4.346528273, 0.95422966, -0.16595952, 0.00682764, 0.67883147]),
        (3.5, [5.021622991, 0.95030195, -0.20158630, 0.00575235, 0.63214019]),
    ],
)
def test_sinc(nu, expected):
    t = np.linspace(-2, 2, 100)
    y = np.sinc(t) + 0.2 * np.cos(37.0 * np.arange(100) ** 2)
    y[1::2] = y[75:] = np.nan
    posterior = ssgp.GaussianProcess(kernels.Matern(1, nu=nu), 0.04).condition(t, y)
    at = posterior.predict([0, 2])
    assert_close([posterior.log_likelihood, *at.mean, *at.variance], expected, 1e-8, scale=1)


def test_weekly_co2():
    t, y = ssgp.datasets.co2()
    assert co2_model().log_likelihood(t, y) == pytest.approx(-1004.299737, abs=1e-6)
    posterior = co2_model().condition(t[t < 1999], y[t < 1999])
    assert posterior.log_likelihood == pytest.approx(-927.941980, abs=1e-6)
    at = posterior.predict([1964.25, 2001.5])
    assert_close(at.mean, [321.308350, 372.713396], 1e-6, scale=1)
    assert_close(at.variance, [0.0240891, 2.1251690], 1e-7, scale=1)


def test_weekly_co2_in_float32(single_precision):
    t, y = ssgp.datasets.co2()
    assert co2_model().log_likelihood(t, jnp.asarray(y)) == pytest.approx(-1004.299737, abs=0.02)


def test_nile():
    t, y = ssgp.datasets.nile()
    gp = ssgp.GaussianProcess(kernels.Wiener(1469.1, initial_variance=1e7), 15099)
    posterior = gp.condition(t, y)
    assert posterior.log_likelihood == pytest.approx(-641.585578, abs=1e-6)
    at = posterior.predict([1899, 1980])
    assert_close(at.mean, [950.930012, 798.370293], 1e-6, scale=1)
    assert_close(at.variance, [2326.7569, 18723.158], 1e-3, scale=1)
    start = gp.with_parameters({"wiener.diffusion": 100, "noise_variance": 100})
    found = ssgp.fit(start, t, y, fixed="*.initial_variance").model.parameters()
    assert found["wiener.diffusion"] == pytest.approx(1468.5, abs=0.1)
    assert found["noise_variance"] == pytest.approx(15099.7, abs=0.2)


@pytest.mark.parametrize(("order", "error"), [(2, 0.1407), (6, 2.994e-3), (12, 2.85e-5)])
def test_squared_exponential_error(order, error):
    lag = np.linspace(0, 8, 801)
    values = kernels.SquaredExponential(1.0, order=order)(lag, 0.0)
    assert np.abs(values - np.exp(-(lag**2) / 2)).max() == pytest.approx(error, rel=2e-3)


@pytest.mark.parametrize(
    ("name", "rows", "missing", "total", "first"),
    [
        ("co2", 2284, 59, 756816.5, 1958.2382),
        ("nile", 100, 0, 91935, 1871),
        ("airline", 144, 0, 40363, 1949),
        ("coal", 112, 0, 191, 1851),
    ],
)
def test_datasets(name, rows, missing, total, first):
    t, y = getattr(ssgp.datasets, name)()
    assert (len(t), len(y), np.isnan(y).sum()) == (rows, rows, missing)
    assert (np.nansum(y), t[0]) == pytest.approx((total, first))

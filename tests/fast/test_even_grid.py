"""Chandrasekhar's recursion gives the ordinary filter's answers, and stands aside where it must."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree

import jaxssgp as ssgp
from jaxssgp import kernels as k
from jaxssgp.fast import plan
from jaxssgp.solvers import costs

from ..cases import KERNELS, optimised
from ..dense import Dense, assert_close

T = 0.1 * np.arange(150)
Y = np.sin(T) + 0.3 * np.random.default_rng(0).standard_normal(150)
WIDE = k.Matern32(2.0) + k.Periodic(1.3, 1.5, harmonics=3) * k.Matern12(9.0)


@pytest.fixture(autouse=True)
def however_small(monkeypatch, tuned):
    monkeypatch.setattr(plan, "_NARROWEST_EVEN_GRID", 1)
    monkeypatch.setattr(plan, "_LEAST_WORK_FOR_EVEN_GRID", 1)
    monkeypatch.setattr(plan, "_LEAST_WORK_FOR_GRID_REGRESSORS", 1)
    monkeypatch.setattr(plan, "_REGRESSORS_PER_STATE", 4)


def takes_it(gp, t, y=Y, yerr=None):
    return gp.explain(t, y, yerr).method == "even grid"


@pytest.mark.parametrize("kernel", [WIDE, KERNELS["carma"]], ids=["wide", "carma"])
def test_value_and_gradient(kernel):
    gp, y, yerr = (
        ssgp.GaussianProcess(kernel, 0.1, 0.3),
        np.append(Y[:-2], [np.nan] * 2),
        0.2 + 0 * T,
    )
    dense, score = (
        Dense(gp, T, y, yerr),
        jax.value_and_grad(lambda gp, y: gp.log_likelihood(T, y, yerr), (0, 1)),
    )
    assert takes_it(gp, T, y, yerr)
    run = optimised(score)
    value, (gradient, in_y) = run(gp, y)
    assert_close(value, dense.log_likelihood)
    assert_close(ravel_pytree(gradient.kernel)[0], ravel_pytree(dense.kernel_gradient())[0])
    assert_close(
        [gradient.noise_variance, gradient.mean], [np.trace(dense.slope), dense.alpha.sum()]
    )
    assert_close(in_y, np.append(-dense.alpha, [0, 0]))
    # A gap that only the compiled call can see sends it to the ordinary filter.
    y[40] = np.nan
    assert_close(run(gp, y)[0], Dense(gp, T, y, yerr).log_likelihood)


TRENDS = {
    "none": k.Constant(0.5),
    "two_levels": k.Wiener(0.02, 30.0) + 2.0 * k.Wiener(1e-3, 50.0, integrations=1),
    "line": k.Linear(3.0) + k.Constant(40.0),
}


@pytest.mark.parametrize("trend", TRENDS.values(), ids=TRENDS)
def test_gaps_repeats_and_trends(trend, no_way_back):
    rows = np.sort(np.append(np.delete(np.arange(150), [30, 31]), [7, 90, 90]))
    t, y = 2.0 + T[rows], Y[rows] + 0.1 * np.cos(np.arange(len(rows)))
    y[[0, 60, -1]] = np.nan
    gp = ssgp.GaussianProcess(k.Matern32(2.0) + trend, 0.1, 0.3)
    assert takes_it(gp, t, y)
    dense = Dense(gp, t, y)
    value, gradient = jax.jit(jax.value_and_grad(lambda gp: gp.log_likelihood(t, y)))(gp)
    assert_close(value, dense.log_likelihood)
    assert_close(ravel_pytree(gradient.kernel)[0], ravel_pytree(dense.kernel_gradient())[0])
    assert_close(
        [gradient.noise_variance, gradient.mean], [np.trace(dense.slope), dense.alpha.sum()]
    )


def test_a_vague_trend_in_float32_and_any_units(no_way_back):
    t, y = np.delete(T, 70), np.delete(Y + 20 + T, 70)

    def model(factor, unit):
        kernel = k.Wiener(1e-3 * unit**2, 1e4 * unit**2, integrations=1) + k.Matern12(9.0, unit**2)
        return ssgp.GaussianProcess(kernel, factor * unit**2)

    @jax.jit
    @jax.value_and_grad
    def score(noise, unit):
        return model(noise, unit).log_likelihood(t, jnp.asarray(y * unit, np.float32))

    dense = Dense(model(0.1, 1.0), t, y)
    for unit in 1.0, 1e-10, 1e10:
        value, gradient = score(0.1, unit)
        assert value.dtype == np.float32
        assert_close(value, dense.log_likelihood - len(t) * np.log(unit), 1e-4)
        assert_close(gradient, np.trace(dense.slope), 1e-3)


def test_the_way_back_leaves_no_nan_in_the_gradient():
    t, y = np.delete(T, 70), np.delete(Y, 70)
    score = jax.jit(jax.value_and_grad(lambda gp: gp.log_likelihood(t, y)))
    # No noise and nothing stationary; and a mean too far from the data to fill a gap with.
    for variance, noise, mean in (0.0, 0.0, 0.0), (1.0, 0.1, 1e9):
        gp = ssgp.GaussianProcess(k.Wiener(0.5, 2.0) + k.Matern12(1.0, variance), noise, mean)
        (value, gradient), dense = score(gp), Dense(gp, t, y)
        assert takes_it(gp, t, y)
        assert_close(value, dense.log_likelihood)
        assert_close(ravel_pytree(gradient.kernel)[0], ravel_pytree(dense.kernel_gradient())[0])


def test_hessian_and_vmap():
    def model(x):
        return ssgp.GaussianProcess(k.Matern32(x) + k.Wiener(0.1, 9.0), 0.1)

    y = np.where(T == T[9], np.nan, Y)
    found = jax.jit(jax.vmap(jax.hessian(lambda x: model(x).log_likelihood(T, y))))(
        np.array([1.0, 2.0])
    )
    values = np.array(
        [[Dense(model(x + h), T, y).log_likelihood for h in (-1e-3, 0, 1e-3)] for x in (1, 2)]
    )
    assert_close(found, values @ [1, -2, 1] / 1e-6, 1e-5)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 1e-4)])
def test_it_is_right_however_small_the_noise(dtype, tolerance, monkeypatch):
    t, rng = 0.1 * np.arange(9000), np.random.default_rng(1)
    for noise in 10.0 ** -np.arange(0, 13 if dtype == np.float64 else 4):
        gp = ssgp.GaussianProcess(k.Matern52(300.0) + k.Cosine(7.0), noise)
        y = jnp.asarray(np.sin(2 * np.pi * t / 7) + noise**0.5 * rng.standard_normal(9000), dtype)
        assert takes_it(gp, t, y)
        with monkeypatch.context() as plainly:
            plainly.setattr(costs, "repays", lambda *_: False)
            expected = gp.log_likelihood(t, y)
        assert_close(gp.log_likelihood(t, y), expected, tolerance, 9000)


def test_only_long_and_wide_work_repays_it(monkeypatch):
    """At the limits of `fast.plan`."""
    monkeypatch.undo()
    monkeypatch.setattr(costs, "repays", lambda *_: True)

    def takes(harmonics, length, gaps=0):
        kernel = k.Matern32(2.0) + k.Periodic(24.0, 9.0, harmonics=harmonics)
        y = np.where((np.arange(length) > 0) & (np.arange(length) <= gaps), np.nan, 0)
        return takes_it(ssgp.GaussianProcess(kernel, 0.1), np.arange(length), y)

    # Two harmonics make 8 states, and fourteen make 32.
    assert takes(2, 2**14) and not takes(2, 2**14 - 1) and not takes(1, 2**16)
    assert takes(14, 2**15, 7) and not takes(14, 2**15 - 1, 7) and not takes(14, 2**15, 8)


def test_where_it_applies():
    gp = ssgp.GaussianProcess(WIDE, 0.1)
    for t in (
        np.linspace(3, 9, 150),
        2.4e6 + T,
        np.arange(150),
        pd.date_range("2020", periods=150, freq="h"),
    ):
        assert takes_it(gp, t)
    assert not takes_it(gp, T + 1e-12 * np.cos(T))
    assert not takes_it(gp, T, yerr=T)
    assert not takes_it(gp, T, np.where(np.arange(150) % 2, np.nan, Y))
    assert not takes_it(ssgp.GaussianProcess(WIDE + k.Wiener(1.0), 0.1, start=-1.0), T)
    for other in k.Wiener(1.0, integrations=2), k.Wiener(1.0) * k.Cosine(2.0):
        assert not takes_it(ssgp.GaussianProcess(WIDE + other, 0.1), T)

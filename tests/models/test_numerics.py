"""Inputs on which a textbook Kalman filter loses its accuracy."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxssgp as ssgp
from jaxssgp import kernels

from ..cases import SOLVERS, benchmark_series
from ..dense import Dense, assert_close, assert_predicts, covariance

both_solvers = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)
value_and_grad = jax.jit(jax.value_and_grad(ssgp.GaussianProcess.log_likelihood))
T, Y = benchmark_series(300)


def everything(scale=1.0, size=1.0):
    """One kernel of each way to build a transition, with time and y in other units."""
    carma = kernels.CARMA([2 / scale**2, 3 / scale], [size / scale**1.5])
    variance = size**2
    return (
        kernels.Matern52(scale, variance)
        + kernels.SHO(2 * scale, 0.3, variance)
        + kernels.SquaredExponential(scale, variance, order=2)
        + carma
    )


def test_gaps_tiny_steps_and_units():
    def run(t, y, scale=1.0, size=1.0):
        value, gradient = value_and_grad(
            ssgp.GaussianProcess(everything(scale, size), 0.09 * size**2), t * scale, y * size
        )
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
        return value + len(y) * np.log(size)

    gp = ssgp.GaussianProcess(everything(), 0.09)
    t, y = T[:30], Y[:30]
    for gap in (1e6, 1e13):
        apart = np.concatenate([t[:15] - t[14] - gap, t[15:]])
        halves = Dense(gp, apart[:15], y[:15]), Dense(gp, t[15:], y[15:])
        assert_close(run(apart, y), sum(half.log_likelihood for half in halves))
    close = np.concatenate([t[:10], t[:10], t[:10] + 1e-9])
    assert_close(run(close, y), Dense(gp, close, y).log_likelihood)
    for scale, size in (1e9, 1), (1e-9, 1), (1, 1e8), (1, 1e-8):
        assert_close(run(t, y, scale, size), Dense(gp, t, y).log_likelihood)


def test_critical_damping_is_smooth():
    def at(quality):
        value, gradient = value_and_grad(
            ssgp.GaussianProcess(kernels.SHO(2.0, quality), 0.09), T, Y
        )
        return np.array([value, *jax.tree.leaves(gradient)])

    for quality in (0.5 - 1e-12, 0.5 + 1e-12, np.nextafter(0.5, 1)):
        assert_close(at(quality), at(0.5), 1e-10)
    assert_close(at(0.5)[2], (at(0.5 + 1e-6)[0] - at(0.5 - 1e-6)[0]) / 2e-6, 1e-6)
    for quality in (1e-3, 0.49, 0.51, 1e4):
        gp = ssgp.GaussianProcess(kernels.SHO(2.0, quality), 0.09)
        assert_close(at(quality)[0], Dense(gp, T, Y).log_likelihood)


@both_solvers
def test_little_or_no_noise_interpolates(solver):
    y, queries = np.sin(T), np.concatenate([T[250:270], T[250:270] + 0.003])
    for noise in (1e-10, 0.0):
        gp = ssgp.GaussianProcess(kernels.Matern32(1.0), noise, solver=solver)
        posterior, dense = gp.condition(T, y), Dense(gp, T, y)
        assert_close(posterior.log_likelihood, dense.log_likelihood)
        assert_predicts(posterior.predict(queries), dense.predict(queries), scale=1.0)

    # Every row twice over, in pairs that straddle the edges of the lanes.
    twice = np.repeat(np.arange(151), 2)[1:-1]
    posterior, dense = gp.condition(T[twice], y[twice]), Dense(gp, T[:151], y[:151])
    assert_close(posterior.log_likelihood, dense.log_likelihood)
    assert_predicts(posterior.predict(queries - T[190]), dense.predict(queries - T[190]), scale=1.0)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 1e-3)])
@both_solvers
def test_vague_start(solver, dtype, tolerance):
    t, y = np.arange(300.0), np.where(np.arange(300) % 10 == 0, Y, np.nan).astype(dtype)
    gp = ssgp.GaussianProcess(kernels.Wiener(0.01, 1e7, integrations=1), 1.0, solver=solver)
    states = gp.condition(t, jnp.asarray(y)).states

    with mpmath.workdps(50):
        seen, q = [mpmath.mpf(x) for x in t[::10]], mpmath.mpf(0.01)
        K = mpmath.matrix(
            [
                [
                    10**7 * (1 + a * b)
                    + q * min(a, b) ** 2 * (3 * max(a, b) - min(a, b)) / 6
                    + (a == b)
                    for a in seen
                ]
                for b in seen
            ]
        )
        cross = mpmath.matrix([10**7 * a for a in seen])
        weights = mpmath.lu_solve(K, cross)
        slope, variance = (
            mpmath.fdot(weights, map(float, y[::10])),
            10**7 - mpmath.fdot(weights, cross),
        )
    assert states.covariance[0, 1, 1] == pytest.approx(float(variance), rel=tolerance)
    assert states.mean[0, 1] == pytest.approx(float(slope), abs=tolerance * float(variance) ** 0.5)


def test_a_constant_draws_constants():
    gp = ssgp.GaussianProcess(kernels.Constant(2.0), 0.1)
    key = jax.random.key(0)
    for draw in gp.sample(key, T[:9]), gp.condition(T[:9], Y[:9]).sample(key, [-3.0, 0.2, 50.0]):
        assert draw[0] != 0
        assert np.ptp(draw) < 1e-12


@both_solvers
def test_a_million_points_in_float32(solver):
    t, y = benchmark_series(1_000_000)
    expected = ssgp.GaussianProcess(kernels.Matern52(5.0), 0.09).log_likelihood(t, y)
    with jax.enable_x64(False):
        posterior = ssgp.GaussianProcess(kernels.Matern52(5.0), 0.09, solver=solver).condition(
            t, jnp.asarray(y)
        )
        assert posterior.log_likelihood.dtype == np.float32
        assert np.asarray(posterior.predict().variance).min() > 0
    assert float(posterior.log_likelihood) == pytest.approx(float(expected), rel=1e-4)


def test_a_large_clock_in_float32(single_precision):
    elapsed = np.round(T * 1024) / 1024
    for clock in (1.7e9, 2_460_000.5):
        mean = ssgp.means.Linear(0.0, 0.02, origin=clock + 3)
        gp = ssgp.GaussianProcess(kernels.Matern32(1.0), 0.09, mean)
        dense = Dense(ssgp.GaussianProcess(gp.kernel, 0.09), elapsed, Y - 0.02 * (elapsed - 3))
        posterior, queries = gp.condition(clock + elapsed, jnp.asarray(Y)), elapsed[::30] + 1 / 64
        assert_close(posterior.log_likelihood, dense.log_likelihood, 1e-5)
        mean, variance = dense.predict(queries)
        assert_predicts(
            posterior.predict(clock + queries), (mean + 0.02 * (queries - 3), variance), 1e-5
        )


def test_periodic_weights_at_extreme_lengthscales():
    for lengthscale, harmonics in (0.05, 70), (30.0, 70):
        kernel = kernels.Periodic(1.0, lengthscale, harmonics=harmonics)
        z = lengthscale**-2
        expected = [min(j + 1, 2) * float(mpmath.besseli(j, z) * mpmath.exp(-z)) for j in range(40)]
        weights = np.diag(jax.jit(lambda k: k.sde().P0)(kernel))[:80:2]
        np.testing.assert_allclose(weights, expected, rtol=1e-11)


def test_high_orders():
    lag = np.array([0.0, 1e-3, 0.3, 1.0, 4.0])
    for kernel in kernels.SquaredExponential(1.0, order=16), kernels.Matern(1.0, nu=15.5):
        assert_close(kernel(lag, [0.0]), covariance(kernel, lag, [0.0]), 1e-9)


def test_a_time_rounded_to_float32_is_not_before_its_own_start(single_precision):
    t = 0.7 + np.arange(5.0)
    gp = ssgp.GaussianProcess(kernels.Wiener(1.0, 1.0), 0.1, start=0.7)
    dense, rounded = Dense(gp, t, Y[:5], start=0.7), t.astype(np.float32)
    assert float(rounded[0]) < 0.7
    assert_close(jax.jit(gp.log_likelihood)(t, Y[:5]), dense.log_likelihood, 1e-5)
    assert_predicts(gp.condition(t, Y[:5]).predict(rounded), dense.predict(t), 1e-5)
    stream, _ = jax.jit(ssgp.online.Stream(gp).update)(t, Y[:5])
    assert_close(stream.log_likelihood, dense.log_likelihood, 1e-5)

"""Vague and flat starts on every driver, against a dense process in 100 digits."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxssgp as ssgp
from jaxssgp import kernels as k

from ..cases import SOLVERS
from ..dense import assert_close

RNG = np.random.default_rng(1)
T = np.cumsum(RNG.uniform(0.3, 1.5, 40))
X = RNG.standard_normal(40)
Y = 30 + 0.8 * T + 2 * np.cos(0.9 * T) + 1.5 * X + 0.1 * RNG.standard_normal(40)
Y[[0, 17]] = np.nan
SEEN = np.flatnonzero(~np.isnan(Y))
NOISE = 0.01
FLAT = 1e24
"""So large that float64 cannot tell its results from the limit's."""


def model(variance, solver=None):
    """Five vague states in three terms."""
    trend = k.Wiener(0.01, variance, integrations=1)
    kernel = trend + k.Resonator(7.0, 0.0, 0.0, variance) + k.Regression("x", variance)
    return ssgp.GaussianProcess(kernel + k.Matern12(2.0, 0.05), NOISE, solver=solver, start=T[0])


@functools.cache
class Exact:
    def __init__(self, variance, diffusion=0.01):
        with mpmath.workdps(100):
            t, x, v = [mpmath.mpf(a) - T[0] for a in T], X.tolist(), mpmath.mpf(variance)

            def entry(i, j):
                low, high = sorted([t[i], t[j]])
                trend = v * (1 + low * high) + diffusion * low**2 * (3 * high - low) / 6
                others = mpmath.cos(2 * mpmath.pi * (high - low) / 7) + mpmath.mpf(x[i]) * x[j]
                return trend + v * others + 0.05 * mpmath.exp((low - high) / 2)

            K = np.array([[entry(i, j) for j in range(40)] for i in range(40)])
            S = mpmath.matrix(K[np.ix_(SEEN, SEEN)].tolist()) + NOISE * mpmath.eye(len(SEEN))
            inverse = np.array((S**-1).tolist())
            alpha = inverse @ Y[SEEN]
            value = -(alpha @ Y[SEEN] + mpmath.log(mpmath.det(2 * mpmath.pi * S))) / 2
            self.value = float(value + (2.5 * mpmath.log(v) if variance == FLAT else 0))
            self.mean = (K[:, SEEN] @ alpha).astype(float)
            self.covariance = (K - K[:, SEEN] @ inverse @ K[SEEN]).astype(float)
            self.left_out = (1 / np.diag(inverse)).astype(float)
            self.alpha = alpha.astype(float)
            slope = (np.outer(alpha, alpha) - inverse) / 2
            self.in_noise = float(np.trace(slope))
            self.in_log_variance = float(v * (X[SEEN] @ slope @ X[SEEN]))


def answers(gp, y=Y):
    posterior = gp.condition(T, y, inputs={"x": X})
    new = posterior.predict(T[::-1], inputs={"x": X[::-1]})
    return posterior.log_likelihood, posterior.predict(), new, posterior.leave_one_out()


def assert_is_exact(found, exact, tolerance):
    value, at_rows, new, left_out = found
    assert_close(value, exact.value, tolerance)
    for prediction, order in (at_rows, slice(None)), (new, slice(None, None, -1)):
        assert_close(np.asarray(prediction.mean)[order], exact.mean, tolerance)
        variance = np.asarray(prediction.variance)[order]
        np.testing.assert_allclose(variance, np.diag(exact.covariance), tolerance)
    np.testing.assert_allclose(np.asarray(left_out.variance)[SEEN], exact.left_out, tolerance)


@pytest.mark.parametrize("variance", [1.0, 1e8, 1e16, np.inf])
@pytest.mark.parametrize("solver", SOLVERS)
def test_from_the_host(variance, solver):
    gp, exact = model(variance, SOLVERS[solver]), Exact(min(variance, FLAT))
    assert_is_exact(answers(gp), exact, 1e-9)
    posterior = gp.condition(T, Y, inputs={"x": X})
    assert_close(posterior.covariance(T, inputs={"x": X}), exact.covariance, 1e-9)
    H = np.c_[np.tile([1, 0, 1, 0], (40, 1)), X, np.ones(40)]
    states, filtered = posterior.states, gp.filter(T, Y, inputs={"x": X})
    variances = np.einsum("ni,nij,nj->n", H, states.covariance, H)
    np.testing.assert_allclose(variances, np.diag(exact.covariance), 1e-9)
    assert_close(
        np.asarray(filtered.states.covariance)[-1], np.asarray(states.covariance)[-1], 1e-9
    )
    assert_close(posterior.coefficients()["x"].mean, np.asarray(states.mean)[-1, 4], 1e-9)
    draws = np.asarray(posterior.sample(jax.random.key(0), shape=400))
    deviations = np.diag(exact.covariance) ** 0.5
    assert abs((draws.mean(0) - exact.mean) / deviations).max() < 4.5 / 400**0.5
    assert abs(draws.std(0) / deviations - 1).max() < 4.5 / 800**0.5
    if variance < np.inf:
        factor = gp.factor(np.where(np.isnan(Y), np.nan, T), inputs={"x": X})
        assert_close(np.asarray(factor.whiten(Y))[SEEN], np.asarray(filtered.residuals)[SEEN])


def test_in_a_program_whose_variance_is_traced():
    @jax.jit
    def run(gp):
        return answers(gp), jax.grad(lambda gp: gp.log_likelihood(T, Y, inputs={"x": X}))(gp)

    for variance in 1.0, 1e16, np.inf:
        (found, gradient), exact = run(model(variance)), Exact(min(variance, FLAT))
        assert_is_exact(found, exact, 1e-8)
        assert_close(gradient.noise_variance, exact.in_noise)
        in_variance = gradient.kernel.terms[2].variance
        if variance == np.inf:
            assert in_variance == 0
        else:
            assert_close(variance * in_variance, exact.in_log_variance)


def test_in_float32(single_precision):
    assert_is_exact(answers(model(1e6), jnp.asarray(Y)), Exact(1e6), 1e-3)


def test_the_nile():
    """statsmodels' exact diffuse filter gives the same."""
    t, y = ssgp.datasets.nile()
    posterior = ssgp.GaussianProcess(k.Wiener(1469.1, np.inf), 15099).condition(t, y)
    first = np.asarray(jax.tree.leaves(posterior.predict(t[:1])))[:, 0]
    assert_close(posterior.log_likelihood, -633.4645636489, 1e-12)
    assert_close(first, [1111.668319, 4032.157942], 1e-9)
    gp = ssgp.GaussianProcess(k.Wiener(10, np.inf, integrations=1), 15099)
    assert_close(gp.log_likelihood(t, y), -635.6002938, 1e-10)
    last = np.asarray(jax.tree.leaves(gp.condition(t, y).predict([1980])))[:, 0]
    np.testing.assert_allclose(last, [738.221716, 21670.674], 1e-7)


def test_a_fit_leaves_infinity_alone():
    """Durbin and Koopman (2012, section 2.10.3) find 1469.1 and 15099."""
    gp = ssgp.GaussianProcess(k.Wiener(1000, np.inf), 1e4)
    result = ssgp.fit(gp, *ssgp.datasets.nile(), priors={"*": lambda x: 0 * x})
    assert result.converged
    assert result.model.kernel.initial_variance == np.inf
    errors = result.standard_errors()
    assert list(errors) == list(ssgp.unconstrain(gp)[0]) == ["wiener.diffusion", "noise_variance"]
    found = [result.model.parameters()[name] for name in errors]
    np.testing.assert_allclose(found, [1469.1, 15099], 1e-3)


def test_flat_coefficients_are_least_squares():
    kernel = k.Regression(["x", "t"], [np.inf, np.inf]) + k.Constant(np.inf)
    design = np.c_[X, T, np.ones(40)][SEEN]
    posterior = ssgp.GaussianProcess(kernel, 2.0).condition(T, Y, inputs={"x": X, "t": T})
    found = posterior.coefficients()
    assert_close([x.mean for x in found.values()], np.linalg.lstsq(design, Y[SEEN])[0][:2])
    expected = 2 * np.diag(np.linalg.inv(design.T @ design))[:2]
    np.testing.assert_allclose([x.variance for x in found.values()], expected)


def test_what_the_data_do_not_determine_has_infinite_variance():
    gp = ssgp.GaussianProcess(k.Wiener(0.1, np.inf, integrations=1), 0.5)
    one = gp.condition([1.0], [3.0])
    assert one.log_likelihood == np.inf
    np.testing.assert_allclose(one.predict([1.0, 2.0]).variance, [0.5, np.inf])
    assert np.isnan(one.sample(jax.random.key(0), [1.0, 2.0])).tolist() == [False, True]
    filtered = gp.filter([1.0, 2.0, 4.0], [3.0, 5.0, 8.0])
    assert np.isinf(filtered.predicted.variance).tolist() == [True, True, False]
    assert_close(np.asarray(filtered.filtered.variance)[:2], [0.5, 0.5])
    assert_close(np.asarray(filtered.predicted.mean)[2], 9.0)
    assert np.isinf(gp.condition([1.0, 2.0], [3.0, 5.0]).leave_one_out().variance).all()
    # Two flat levels: their sum is known, and neither is.
    twice = ssgp.GaussianProcess(k.Wiener(0.1, np.inf) + k.Constant(np.inf), 0.5)
    once = ssgp.GaussianProcess(twice.kernel.terms[0], 0.5)
    posterior = twice.condition(T, Y)
    assert_close(
        posterior.predict(T + 0.1).variance, once.condition(T, Y).predict(T + 0.1).variance
    )
    assert np.isinf(posterior.predict(component=1).variance).all()
    with pytest.raises(ValueError, match="do not determine every term"):
        ssgp.fit(twice, T, Y)


def test_a_latent_model_with_a_flat_level():
    def evidence(variance):
        latent = ssgp.LatentGaussianProcess(k.Wiener(0.02, variance), ssgp.likelihoods.Poisson())
        return latent.log_likelihood(*ssgp.datasets.coal())

    assert_close(evidence(np.inf), evidence(1e10) + np.log(1e10) / 2, 1e-10)


FLAT_GP = ssgp.GaussianProcess(k.Wiener(0.1, np.inf), 0.5)
FLAT_COUNTS = ssgp.LatentGaussianProcess(FLAT_GP.kernel, ssgp.likelihoods.Poisson())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FLAT_GP.sample(jax.random.key(0), T), "draw from the prior needs a proper"),
        (lambda: FLAT_GP.kernel(T, T), "prior covariance needs a proper"),
        (lambda: FLAT_GP.factor(T), "factor needs a proper"),
        (lambda: FLAT_GP.condition(T, Y).kl_divergence(), "KL divergence needs a proper"),
        (lambda: ssgp.online.Stream(FLAT_GP), "stream needs a proper"),
        (lambda: ssgp.particles.filter(jax.random.key(0), FLAT_COUNTS, T, 0 * T), "particle"),
        (lambda: k.Constant(np.inf) * k.Matern12(1.0), "every step would be infinite"),
        (lambda: k.Matern12(1.0, np.inf), "must be finite"),
        (lambda: k.Constant(-np.inf), "0 or more"),
    ],
)
def test_what_has_no_limit_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_traced_flat_prior_has_no_draw_and_is_saved(tmp_path):
    assert np.isnan(jax.jit(lambda gp: gp.sample(jax.random.key(0), T[:3]))(FLAT_GP)).all()
    ssgp.save(tmp_path / "flat.ssgp", FLAT_GP.condition(T, Y))
    assert_close(ssgp.load(tmp_path / "flat.ssgp").log_likelihood, FLAT_GP.log_likelihood(T, Y))

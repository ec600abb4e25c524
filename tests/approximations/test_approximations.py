import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import optimize, stats

import jaxssgp as ssgp
from jaxssgp import kernels, likelihoods
from jaxssgp.approximations import Laplace, Variational

from ..cases import SOLVERS, awkward_series
from ..counts import quasiperiodic, rmse
from ..dense import Dense, assert_close, assert_predicts, covariance
from ..models.test_posterior import assert_moments

METHODS = {"laplace": Laplace(), "variational": Variational()}
both_methods = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


@pytest.mark.parametrize(
    ("method", "solver"), [("laplace", "parallel"), ("variational", "sequential")]
)
def test_gaussian_likelihood_is_exact(method, solver):
    t, y, _ = awkward_series(300, span=30.0)
    kernel, options = kernels.Matern32(0.8), {"method": METHODS[method], "solver": SOLVERS[solver]}
    posterior = ssgp.LatentGaussianProcess(
        kernel, likelihoods.Gaussian(0.1), 0.3, **options
    ).condition(t, y)
    dense = Dense(ssgp.GaussianProcess(kernel, 0.1, 0.3), t, y)
    assert posterior.converged
    assert_close(posterior.log_likelihood, dense.log_likelihood)
    assert_predicts(posterior.predict(), dense.predict(t))


def test_coal():
    model = ssgp.LatentGaussianProcess(kernels.Matern52(20, 1), likelihoods.Poisson())
    posterior = model.condition(*ssgp.datasets.coal())
    assert posterior.log_likelihood == pytest.approx(-175.066865, abs=1e-6)
    process = posterior.predict([1860, 1940])
    assert_close(np.exp(process.mean), [3.013160, 1.320498], 1e-6, scale=1)
    assert_close(process.variance, [0.0255933, 0.0524278], 1e-7, scale=1)
    doubled = posterior.predict(
        [1860, 1940], noise=True, likelihood=likelihoods.Poisson([2.0, 2.0])
    )
    assert_close(doubled.mean, 2 * np.exp(process.mean + process.variance / 2))


def test_quasiperiodic_counts():
    model, t, y, rate = quasiperiodic()
    posterior = model.condition(t, y)
    assert posterior.log_likelihood == pytest.approx(-1248.533180, abs=1e-6)
    assert rmse(np.exp(posterior.predict().mean), rate) == pytest.approx(0.8155, abs=1e-4)


def test_variational_bound_is_the_dense_optimum():
    t, y, kernel = np.array([0.0, 0.7, 1.0]), np.array([0.0, 4.0, 2.0]), kernels.Matern12(1.0, 2.0)
    K = covariance(kernel, t, t)

    def negative_bound(x):
        mean, S = x[:3], np.linalg.inv(np.linalg.inv(K) + np.diag(np.exp(x[3:])))
        data = y * mean - np.exp(mean + np.diag(S) / 2) - np.log([1, 24, 2])
        ratio = np.linalg.solve(K, S)
        return (
            np.trace(ratio) + mean @ np.linalg.solve(K, mean) - 3 - np.linalg.slogdet(ratio)[1]
        ) / 2 - data.sum()

    best = optimize.minimize(negative_bound, np.zeros(6), tol=1e-10)
    posterior = ssgp.LatentGaussianProcess(
        kernel, likelihoods.Poisson(), method=Variational()
    ).condition(t, y)
    assert_close(posterior.log_likelihood, -best.fun)
    assert_close(posterior.predict().mean, best.x[:3], 1e-5)


def with_outliers(count=200):
    rng = np.random.default_rng(1)
    t = np.sort(rng.uniform(0, 20, count))
    y = np.sin(t) + 0.1 * rng.standard_normal(count)
    y[rng.choice(count, count // 20, replace=False)] += rng.choice(
        [-1, 1], count // 20
    ) * rng.uniform(3, 10, count // 20)
    return t, y


@both_methods
def test_gradient_and_hessian(method):
    t, y = with_outliers(40)
    y[3] = np.nan
    model = ssgp.LatentGaussianProcess(
        kernels.Matern12(3.0),
        likelihoods.StudentT(4.0, 0.3),
        0.2,
        method=method,
        solver=SOLVERS["sequential"],
    )
    x, unravel = ravel_pytree(model)
    direction = np.random.default_rng(0).uniform(0.5, 1, len(x))

    @jax.jit
    def derivatives(x):
        return jax.jvp(
            jax.value_and_grad(lambda x: unravel(x).log_likelihood(t, y)), (x,), (direction,)
        )

    (_, gradient), (_, curvature) = derivatives(x)
    above, below = (derivatives(x + h * direction)[0] for h in (1e-4, -1e-4))
    assert_close(gradient @ direction, (above[0] - below[0]) / 2e-4, 1e-6)
    assert_close(curvature, (above[1] - below[1]) / 2e-4, 1e-4)


def test_student_t_shrugs_off_outliers():
    t, y = with_outliers()
    gaussian = ssgp.fit(ssgp.GaussianProcess(kernels.Matern32(1.0), 0.1), t, y).model
    model = ssgp.LatentGaussianProcess(
        kernels.Matern32(1.0), likelihoods.StudentT(4.0, 0.3), method=Variational()
    )
    result = ssgp.fit(model, t, y)
    assert result.converged
    errors = [rmse(m.condition(t, y).predict().mean, np.sin(t)) for m in (result.model, gaussian)]
    assert errors[0] < errors[1] / 2


def test_negative_curvature_in_laplace_and_its_draws():
    t, y = np.linspace(0, 1, 6), np.array([0.0, 0.1, 1.3, 0.0, -0.1, 0.0])
    kernel, likelihood = kernels.Matern12(2.0), likelihoods.StudentT(4.0, 0.25)
    posterior = ssgp.LatentGaussianProcess(kernel, likelihood).condition(t, y)
    mode, K = np.asarray(posterior.predict().mean), covariance(kernel, t, t)
    r = y - mode
    slope, W = 5 * r / (0.25 + r**2), 5 * (0.25 - r**2) / (0.25 + r**2) ** 2
    assert W.min() < -1
    assert_close(K @ slope, mode)
    log_determinant = np.linalg.slogdet(np.eye(6) + K * W)[1]
    assert_close(
        posterior.log_likelihood,
        stats.t(4, 0, 0.25).logpdf(r).sum() - (slope @ mode + log_determinant) / 2,
    )
    draws = posterior.sample(jax.random.key(0), shape=(5000,))
    assert_moments(draws, mode, np.linalg.inv(np.linalg.inv(K) + np.diag(W)))


class OwnPoisson(eqx.Module):
    exposure: jax.Array = ssgp.field("constant")

    def log_prob(self, y, f):
        return jax.scipy.stats.poisson.logpmf(y, self.exposure * jnp.exp(f))


def test_own_likelihood_with_unsorted_rows_under_vmap():
    rng = np.random.default_rng(0)
    t, exposure = rng.uniform(0, 5, 12), rng.uniform(0.5, 2, 12)
    y = rng.poisson(3, (2, 12)).astype(float)
    y[1, 4] = np.nan
    own = ssgp.LatentGaussianProcess(kernels.Matern12(1.0), OwnPoisson(exposure))
    values = jax.jit(jax.vmap(own.log_likelihood, (None, 0)))(t, y)
    order = np.argsort(t)
    built_in = ssgp.LatentGaussianProcess(
        kernels.Matern12(1.0), likelihoods.Poisson(exposure[order])
    )
    assert_close(values, [built_in.log_likelihood(t[order], row[order]) for row in y])


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-8), (np.float32, 1e-3)])
def test_extreme_counts(dtype, tolerance):
    t, kernel = np.arange(20.0), kernels.Matern32(3.0, 4.0)
    model, K = ssgp.LatentGaussianProcess(kernel, likelihoods.Poisson()), covariance(kernel, t, t)
    for y in np.full(20, 1e7), np.zeros(20), np.where(t == 9, 3000.0, 3.0):
        f = np.log(y + 0.5)
        for _ in range(40):
            f = np.linalg.solve(np.linalg.inv(K) + np.diag(np.exp(f)), np.exp(f) * (f - 1) + y)
        penalty = f @ np.linalg.solve(K, f) + np.linalg.slogdet(np.eye(20) + K * np.exp(f))[1]
        expected = stats.poisson(np.exp(f)).logpmf(y).sum() - penalty / 2
        assert_close(model.log_likelihood(t, jnp.asarray(y, dtype)), expected, tolerance)


def test_reports_no_convergence_and_bad_traced_counts():
    t, y = np.arange(5.0), np.array([0.0, 0, 40, 1, 0])
    model = ssgp.LatentGaussianProcess(
        kernels.Matern12(1.0), likelihoods.Poisson(), method=Laplace(max_steps=1)
    )
    with pytest.warns(UserWarning, match="did not converge"):
        assert not model.condition(t, y).converged
    score = jax.jit(ssgp.LatentGaussianProcess(model.kernel, model.likelihood).log_likelihood)
    assert np.isfinite(score(t, y))
    assert np.isnan(score(t, y + 0.5))
    assert score(t, y * np.nan) == 0

"""The factor, the KL divergence and mixtures, against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from scipy import stats

import jaxssgp as ssgp
from jaxssgp import kernels as k

from ..cases import KERNELS, SOLVERS, awkward_series
from ..dense import assert_close, covariance

T, Y, YERR = awkward_series(40)
B = np.random.default_rng(0).normal(size=(40, 3))


def cholesky_in_time_order(matrix, t):
    order = np.argsort(t, kind="stable")
    rank = np.argsort(order)
    return np.linalg.cholesky(matrix[order][:, order])[rank][:, rank]


@pytest.mark.parametrize(
    ("name", "solver"), [("nested", "sequential"), ("matern32", "parallel"), ("sho", "sequential")]
)
def test_factor(name, solver):
    gp = ssgp.GaussianProcess(KERNELS[name], 0.1, 0.3, solver=SOLVERS[solver])
    matrix = covariance(gp.kernel, T, T, start=T.min()) + np.diag(0.1 + YERR**2)
    L = cholesky_in_time_order(matrix, T)
    factor = gp.factor(T, YERR)
    assert_close(factor.log_det, np.linalg.slogdet(matrix)[1])
    assert_close(factor.mean, np.full(40, 0.3))
    assert_close(factor.solve(B), np.linalg.solve(matrix, B))
    assert_close(factor.matmul(B), matrix @ B)
    assert_close(factor.whiten(B), np.linalg.solve(L, B))
    assert_close(factor.unwhiten(B[:, 0]), L @ B[:, 0])


def test_a_factor_with_inputs_lags_and_durations_gives_the_likelihood():
    inputs = {"band": np.where(np.arange(40) % 3, "a", "b")}
    kernel = k.Groups("band", "ab", [0.3, 0.2]) * k.Matern12(1.0)
    lag = ssgp.ByGroup("band", {"a": 0.0, "b": 0.7})
    gp = ssgp.GaussianProcess(kernel, 0.1, lag=lag, duration=0.03)
    factor = gp.factor(T, inputs=inputs)
    y = B[:, 0]
    found = -0.5 * (y @ factor.solve(y) + factor.log_det + 40 * np.log(2 * np.pi))
    assert_close(found, gp.log_likelihood(T, y, inputs=inputs))
    assert_close(factor.matmul(factor.solve(y)), y)


def test_a_singular_factor_and_padding_with_second_derivatives():
    t = np.array([0.3, 2.0, np.nan, 0.3, 1.1])
    z = np.array([0.5, -1.0, np.nan, 7.0, 0.2])
    distinct = np.array([0, 4, 1])

    def found(lengthscale):
        return ssgp.GaussianProcess(k.Matern12(lengthscale), 0.0).factor(t).unwhiten(z)

    def dense(lengthscale):
        K = jnp.exp(-abs(t[distinct, None] - t[None, distinct]) / lengthscale)
        f = jnp.linalg.cholesky(K) @ z[distinct]
        return jnp.array([f[0], f[2], 0, f[0], f[1]])

    for transform in (lambda f: f), jax.hessian:
        assert_close(jax.jit(transform(found))(1.3), jax.jit(transform(dense))(1.3))
    assert ssgp.GaussianProcess(k.Matern12(1.0), 0.0).factor(t).log_det == -np.inf
    with pytest.raises(ValueError, match=r"shape \(5,\) or \(5, k\)"):
        ssgp.GaussianProcess(k.Matern12(1.0), 0.0).factor(t).solve(np.ones((3, 5)))


@pytest.mark.parametrize(
    ("kernel", "t", "dtype", "tolerance"),
    [
        (k.Periodic(365.25), 7.0 * np.arange(60), np.float64, 1e-8),
        (k.Periodic(365.25), np.arange(60.0) ** 1.3, np.float64, 1e-8),
        (k.Periodic(24.0), np.arange(60.0), np.float32, 1e-3),
        (k.Cosine(3.0), np.random.default_rng(0).uniform(0, 10, 60), np.float64, 1e-13),
    ],
)
def test_a_factor_of_low_rank(kernel, t, dtype, tolerance):
    with jax.enable_x64(dtype == np.float64):
        gp = jax.tree.map(lambda x: np.asarray(x, dtype), ssgp.GaussianProcess(kernel, 0.0))
        factor = gp.factor(jnp.asarray(t))
        L = np.asarray(factor.unwhiten(jnp.eye(60)), float)
        assert float(factor.log_det) < np.log(np.finfo(dtype).eps) / 2 * (60 - kernel.state_dim)
    assert_close(L @ L.T, covariance(kernel, t, t), tolerance)
    assert kernel.state_dim > 2 or L.any(0).sum() == 2


def test_a_float32_factor_keeps_its_noise_beside_a_vague_term(single_precision):
    kernel = k.Constant(1e5) + k.Matern32(10.0)
    matrix = covariance(kernel, T, T) + 0.1 * np.eye(40)
    factor = ssgp.GaussianProcess(kernel, 0.1).factor(jnp.asarray(T))
    assert_close(factor.log_det, np.linalg.slogdet(matrix)[1], 1e-5)
    assert_close(factor.solve(jnp.asarray(B)), np.linalg.solve(matrix, B), 1e-4)
    assert np.isnan(factor.solve(np.ma.masked_greater(B, 1))).all()


def test_second_derivatives_in_a_parameter_and_in_the_data():
    t = np.sort(T)[:8] + np.arange(8) / 50

    def found(x):
        gp = ssgp.GaussianProcess(k.Matern12(x[0]), 0.1)
        factor = gp.factor(t * x[1])
        b = B[:8, 0] ** 2 * x[2]
        products = factor.solve(b) + factor.whiten(b) + factor.matmul(b)
        return products @ b + factor.log_det + gp.condition(t * x[1], b).kl_divergence()

    def dense(x):
        K = jnp.exp(-abs(t[:, None] - t[None]) * x[1] / x[0])
        S = K + 0.1 * np.eye(8)
        b = B[:8, 0] ** 2 * x[2]
        products = jnp.linalg.solve(S, b) + jnp.linalg.solve(jnp.linalg.cholesky(S), b) + S @ b
        return products @ b + jnp.linalg.slogdet(S)[1] + dense_kl(K, np.full(8, 0.1), b)

    assert_close(*(jax.jit(jax.hessian(f))(np.array([1.3, 0.9, 1.1])) for f in (found, dense)))


def dense_kl(K, noise, residuals):
    inverse = jnp.linalg.inv(K + jnp.diag(noise))
    alpha = inverse @ residuals
    log_ratio = -jnp.linalg.slogdet(inverse)[1] - jnp.log(noise).sum()
    return 0.5 * (log_ratio + alpha @ K @ alpha - jnp.trace(inverse @ K))


@pytest.mark.parametrize("name", ["wiener", "periodic", "wide"])
def test_kl_divergence(name):
    kernel = KERNELS.get(name, KERNELS["periodic"] * k.Matern32(3.0))
    seen = ~np.isnan(Y)
    K = covariance(kernel, T[seen], T[seen], start=T.min())
    found = ssgp.GaussianProcess(kernel, 0.1, 0.3).condition(T, Y, YERR).kl_divergence()
    assert_close(found, dense_kl(K, 0.1 + YERR[seen] ** 2, Y[seen] - 0.3))


def test_kl_divergence_under_vmap_and_grad():
    t = np.sort(T)[:12]

    def found(lengthscale, y, yerr):
        return (
            ssgp.GaussianProcess(k.Matern12(lengthscale), 0.0).condition(t, y, yerr).kl_divergence()
        )

    def dense(lengthscale, y, yerr):
        return dense_kl(jnp.exp(-abs(t[:, None] - t[None]) / lengthscale), yerr**2, y)

    def run(kl):
        each = jax.vmap(jax.value_and_grad(kl, (0, 1, 2)), (None, 1, 1))
        return jax.tree.leaves(jax.jit(each)(1.3, B[:12], 0.1 + B[12:24] ** 2))

    for ours, theirs in zip(run(found), run(dense), strict=True):
        assert_close(ours, theirs)


def test_kl_divergence_of_a_latent_model():
    t = np.arange(8.0)
    y = np.array([0, 3, 1, 0, 7, 2, 0, 1])
    model = ssgp.LatentGaussianProcess(k.Matern12(2.0), ssgp.likelihoods.Poisson(), 0.2)
    posterior = model.condition(t, y)
    K = covariance(model.kernel, t, t)
    S = np.asarray(posterior.covariance(t))
    shift = np.asarray(posterior.predict().mean) - 0.2
    ratio = np.linalg.solve(K, S)
    expected = np.trace(ratio) - 8 + shift @ np.linalg.solve(K, shift) - np.linalg.slogdet(ratio)[1]
    assert_close(posterior.kl_divergence(), expected / 2)


def test_a_mixture_is_not_a_gaussian():
    means, deviations = B[:3, :2] * 3, 0.2 + B[3:6, :2] ** 2
    weights = np.array([0.2, 0.5, 0.3])
    mixture = ssgp.Prediction(means, deviations**2).mixture(10 * weights)
    y = np.array([0.3, -1.0])
    each = stats.norm(means, deviations)
    assert_close(mixture.mean, weights @ means)
    assert_close(mixture.variance, weights @ (deviations**2 + means**2) - (weights @ means) ** 2)
    assert_close(mixture.cdf(y), weights @ each.cdf(y))
    assert_close(mixture.log_prob(y), np.log(weights @ each.pdf(y)))
    frame = mixture.to_frame(levels=(0.8, 95))
    assert_close(weights @ each.cdf(frame["lower_80"]), [0.1, 0.1])
    assert_close(weights @ each.cdf(frame["upper_95"]), [0.975, 0.975])

    def median(scale):
        return ssgp.Prediction(means * scale, (deviations * scale) ** 2).mixture().median[0]

    slope, curvature = jax.value_and_grad(jax.grad(median))(1.0)
    assert_close(slope, median(1.0))
    assert_close(curvature, 0.0)
    chains = ssgp.Prediction(B[:6, :2].reshape(2, 3, 2), np.ones((2, 3, 2)))
    each = stats.norm(B[:6, :2])
    shares = np.outer([0.25, 0.75], weights).ravel()
    assert_close(chains.mixture([1, 3]).mixture(weights).cdf(y), shares @ each.cdf(y))
    by_chain = jax.vmap(lambda chain: chain.mixture(weights))(chains)
    assert_close(by_chain.mixture([1, 3]).cdf(y), shares @ each.cdf(y))
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        ssgp.Prediction(means, deviations).mixture([1, 2])


def test_slopes_at_a_weight_of_0_and_at_an_infinite_value():
    both = ssgp.Prediction(np.array([[0.0], [2.0]]), np.ones((2, 1)))
    slopes = jax.grad(lambda x: both.mixture(x).log_prob([2.0])[0])(np.array([1.0, 0.0]))
    assert_close(slopes, [0, np.exp(2) - 1])
    spoilt = ssgp.Prediction(np.array([[0.0], [np.nan]]), np.ones((2, 1)))
    assert_close(spoilt.mixture([1, 0]).log_prob([0.0])[0], -0.5 * np.log(2 * np.pi))
    mass = jax.value_and_grad(lambda x: ssgp.Prediction(0 * x, x).cdf(np.inf))(1.0)
    assert mass == (1, 0)


def test_a_mixtures_quantile_far_from_zero_has_a_slope_in_float32(single_precision):
    def upper(shift):
        means = shift + jnp.array([[0.0], [1.0]])
        return ssgp.Prediction(means, jnp.ones((2, 1))).mixture().quantile(0.7)[0]

    assert_close(jax.grad(upper)(1e5), 1.0, 1e-4)


def test_draws_with_noise():
    posterior = ssgp.GaussianProcess(k.Matern12(1.0), 0.5).condition(T, Y)
    draws = posterior.sample(jax.random.key(0), T[:3], 20_000, noise=True)
    assert_close(np.var(draws, axis=0), posterior.predict(T[:3], noise=True).variance, 0.04)


def test_numpyro_latent_is_not_centred():
    gp = ssgp.GaussianProcess(KERNELS["sho"], 0.1, 0.3)
    model = numpyro.handlers.substitute(ssgp.interop.numpyro_latent, {"f_white": B[:, 0]})
    trace = numpyro.handlers.trace(model).get_trace("f", gp, T)
    L = cholesky_in_time_order(covariance(gp.kernel, T, T) + 0.1 * np.eye(40), T)
    assert_close(trace["f"]["value"], 0.3 + L @ B[:, 0])
    assert trace["f_white"]["fn"].event_shape == (40,)
    with numpyro.handlers.substitute(data={"f_white": B.T}), numpyro.plate("series", 3):
        assert_close(ssgp.interop.numpyro_latent("f", gp, T), 0.3 + (L @ B).T)

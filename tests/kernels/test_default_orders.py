"""`Periodic` and `SquaredExponential` with no order are the kernels of those names."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxssgp as ssgp
from jaxssgp import kernels as k

RNG = np.random.default_rng(1)
T = np.sort(RNG.uniform(0, 6, 150))
LAGS = T[:, None] - T[None]
WHITE = RNG.standard_normal(150)


def periodic(lengthscale, variance=1.0):
    return variance * np.exp(-2 * (np.sin(np.pi * LAGS) / lengthscale) ** 2)


def drawn(K, noise):
    return np.linalg.cholesky(K + noise * np.eye(len(T))) @ WHITE


def log_likelihood(K, noise, y):
    K = K + noise * np.eye(len(T))
    return -0.5 * (y @ np.linalg.solve(K, y) + np.linalg.slogdet(2 * np.pi * K)[1])


class Season(k.Derived):
    lengthscale: jax.Array = ssgp.field("positive")
    variance: jax.Array = ssgp.field("positive")

    def build(self):
        return k.Periodic(1.0, self.lengthscale, self.variance)


@pytest.mark.parametrize("lengthscale", [3.0, 1.0, 0.5, 0.17])
def test_periodic_has_the_harmonics_that_its_lengthscale_needs(lengthscale):
    kernel = k.Periodic(1.0, lengthscale)
    assert kernel.harmonics >= 6
    assert abs(kernel(T[:30], T) - periodic(lengthscale)[:30]).max() < 2e-6


@pytest.mark.parametrize("kernel", [k.Periodic(1.0, 2.0), Season(2.0, 1.0)])
def test_a_lengthscale_that_is_shortened_later_gets_more(kernel):
    y = drawn(periodic(0.5), 1e-3)
    expected = pytest.approx(log_likelihood(periodic(0.5), 1e-3, y), abs=0.05)
    gp = ssgp.GaussianProcess(kernel, 1e-3)
    (name,) = (x for x in gp.parameters() if x.endswith("lengthscale"))
    edited = eqx.tree_at(lambda gp: gp.kernel.lengthscale, gp, 0.5)
    assert edited.log_likelihood(T, y) == expected
    assert jax.jit(lambda gp: gp.log_likelihood(T, y))(gp.with_parameters({name: 0.5})) == expected


def test_a_traced_lengthscale_that_outruns_them_gives_nan_only_where_it_matters():
    y = drawn(periodic(0.5), 1e-3)

    @jax.jit
    @jax.value_and_grad
    def score(lengthscale, noise):
        return ssgp.GaussianProcess(k.Periodic(1.0, lengthscale), noise).log_likelihood(T, y)

    assert np.isnan(score(0.5, 1e-3)).all()
    for lengthscale, noise in (0.75, 0.1), (0.5, 10.0):
        expected = log_likelihood(periodic(lengthscale), noise, y)
        assert score(lengthscale, noise)[0] == pytest.approx(expected, abs=0.5)
    gp = ssgp.GaussianProcess(k.Periodic(1.0), 1e-2)
    result = jax.jit(lambda y: ssgp.fit(gp, T, y, fixed="*period"))(drawn(periodic(0.3), 1e-4))
    assert np.isnan(result.log_likelihood)
    assert not result.converged


@pytest.mark.parametrize(
    ("kernel", "fixed"), [(k.Periodic(1.0), "*period"), (Season(1.0, 1.0), ())]
)
def test_a_fit_ends_with_enough(kernel, fixed):
    y = drawn(periodic(0.3), 1e-3)
    result = ssgp.fit(ssgp.GaussianProcess(kernel, 0.1), T, y, fixed=fixed)
    fitted, noise = result.model.kernel, result.model.noise_variance
    expected = log_likelihood(periodic(fitted.lengthscale, fitted.variance), noise, y)
    assert result.converged
    assert result.log_likelihood == pytest.approx(expected, abs=0.05)
    assert expected > log_likelihood(periodic(0.3), 1e-3, y)
    assert np.isfinite(result.history[: result.steps]).all()
    assert result.history.shape == (500,)


def test_saving_keeps_the_size_and_whether_it_may_grow(tmp_path):
    gp = ssgp.GaussianProcess(k.Periodic(1.0, 0.5) + k.Periodic(2.0, harmonics=6), 0.1)
    ssgp.save(tmp_path / "gp", gp.with_parameters({"periodic.lengthscale": 2.0}))
    loaded = ssgp.load(tmp_path / "gp")
    assert loaded.kernel.state_dim == gp.kernel.state_dim
    shorter = loaded.with_parameters({"periodic.lengthscale": 0.3, "periodic_1.lengthscale": 0.7})
    assert [term.harmonics for term in shorter.kernel.terms] == [17, 6]


def test_the_squared_exponential_is_the_squared_exponential():
    K = np.exp(-(LAGS**2) / 2)
    assert abs(k.SquaredExponential(1.0)(T, T) - K).max() < 4e-7
    y = drawn(K, 1e-6)
    posterior = ssgp.GaussianProcess(k.SquaredExponential(1.0), 1e-6).condition(T, y)
    assert posterior.log_likelihood == pytest.approx(log_likelihood(K, 1e-6, y), abs=0.1)
    slope = (-LAGS * K) @ np.linalg.solve(K + 1e-6 * np.eye(len(T)), y)
    np.testing.assert_allclose(posterior.predict(derivative=1).mean, slope, atol=2e-3)
    np.testing.assert_allclose(posterior.states.mean[:, 1], slope, atol=2e-3)

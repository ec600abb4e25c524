"""Binomial, Gamma, Censored and a user's own, against SciPy; and row values in any of them."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxssgp as ssgp
from jaxssgp import kernels as k
from jaxssgp import likelihoods
from jaxssgp.likelihoods.rowwise import Rowwise
from jaxssgp.models.observed import observe

from ..dense import assert_close

T = np.arange(12.0)
Y = np.sin(T) + np.array([0.3, -0.2, 0.1] * 4)
INPUTS = {"band": ["a", "b"] * 6, "spread": np.array([0.1, 0.4] * 6)}


class Logistic(likelihoods.Likelihood):
    scale: jax.Array = ssgp.field("positive")

    def log_prob(self, y, f):
        return jax.scipy.stats.logistic.logpdf(y, f, self.scale)

    def cdf(self, y, f):
        return jax.nn.sigmoid((y - f) / self.scale)

    def moments(self, f):
        return f, (np.pi * self.scale) ** 2 / 3

    def sample(self, key, f):
        return f + self.scale * jax.random.logistic(key, np.shape(f))


def averaged(function, mean, std):
    def integrand(f):
        return function(f) * stats.norm.pdf(f, mean, std)

    return integrate.quad(integrand, mean - 9 * std, mean + 9 * std, limit=200)[0]


@pytest.mark.parametrize(
    ("likelihood", "reference", "y"),
    [
        (likelihoods.Binomial(20), lambda f: stats.binom(20, special.expit(f)), 13.0),
        (likelihoods.Gamma(3.0), lambda f: stats.gamma(3, scale=np.exp(f) / 3), 1.7),
        (likelihoods.Poisson(2.0), lambda f: stats.poisson(2 * np.exp(f)), 3.0),
        (Logistic(0.05), lambda f: stats.logistic(f, 0.05), 0.9),
    ],
    ids=["binomial", "gamma", "poisson", "own"],
)
def test_predictions_of_y(likelihood, reference, y):
    density = "pmf" if hasattr(reference(0.0), "pmf") else "pdf"
    assert_close(likelihood.log_prob(y, 0.4), np.log(getattr(reference(0.4), density)(y)))
    assert_close(likelihood.cdf(y, 0.4), reference(0.4).cdf(y))
    draws = likelihood.sample(jax.random.key(0), np.full(20_000, 0.4))
    assert_close(np.mean(np.asarray(draws) <= y), reference(0.4).cdf(y), 0.015, scale=1)
    prediction = observe(
        Rowwise(likelihood, {}), ssgp.Prediction(np.full(1, 0.4), np.full(1, 1.44))
    )

    def mass(y):
        return averaged(lambda f: reference(f).cdf(y), 0.4, 1.2)

    assert_close(prediction.mean[0], averaged(lambda f: reference(f).mean(), 0.4, 1.2), 1e-6)
    assert_close(prediction.cdf(y)[0], mass(y), 1e-5)
    expected = averaged(lambda f: getattr(reference(f), density)(y), 0.4, 1.2)
    assert_close(prediction.log_prob(y)[0], np.log(expected), 1e-5)
    upper = float(prediction.quantile(0.8)[0])
    assert mass(upper - (1 if density == "pmf" else 1e-3)) < 0.8 < mass(upper) + 1e-5


def test_a_subclass_is_integrated_by_its_own_formulas():
    class Softplus(likelihoods.Poisson):
        def log_prob(self, y, f):
            return jax.scipy.stats.poisson.logpmf(y, jax.nn.softplus(f))

        def cdf(self, y, f):
            return jax.scipy.stats.poisson.cdf(y, jax.nn.softplus(f))

        def moments(self, f):
            return jax.nn.softplus(f), jax.nn.softplus(f)

    found = observe(Rowwise(Softplus(), {}), ssgp.Prediction(jnp.array([3.0]), jnp.ones(1)))
    masses = [
        averaged(lambda f, y=y: stats.poisson.cdf(y, np.logaddexp(0, f)), 3, 1) for y in range(12)
    ]
    assert_close(found.mean[0], averaged(lambda f: np.logaddexp(0, f), 3, 1), 1e-7)
    assert_close(found.cdf([2.0])[0], masses[2], 1e-7)
    assert found.quantile(0.975) == np.searchsorted(masses, 0.975)


def test_a_low_quantile_of_a_very_skewed_gamma():
    process = ssgp.Prediction(jnp.zeros(1), jnp.ones(1))
    found = float(observe(Rowwise(likelihoods.Gamma(0.05), {}), process).quantile(0.025)[0])
    mass = averaged(lambda f: stats.gamma.cdf(found, 0.05, scale=np.exp(f) / 0.05), 0, 1)
    assert_close(mass, 0.025, 1e-5)


def test_a_row_with_no_distribution_gives_an_error_or_nan():
    key = jax.random.key(0)
    model = ssgp.LatentGaussianProcess(k.Matern12(2.0), likelihoods.Binomial("n"))
    posterior = model.condition(T[:3], [0, np.nan, 5], inputs={"n": [9, np.nan, 9]})
    for values in *posterior.predict(noise=True).interval(), posterior.sample(key, noise=True):
        assert np.isnan(values).tolist() == [False, True, False]
    asked = {"t": [5.0, 6.0], "noise": True, "inputs": {"n": [3, 2.5]}}
    for call in posterior.predict, partial(posterior.sample, key), partial(model.sample, key):
        with pytest.raises(ValueError, match="Row 1 has a number of trials that is not whole"):
            call(**asked)
    traced = jax.jit(lambda n: posterior.predict([5.0, 6.0], noise=True, inputs={"n": n}).mean)
    assert np.isnan(traced(np.array([2.5, 3]))).tolist() == [True, False]
    with pytest.raises(ValueError, match="Row 2 has a variance that is not finite and above 0"):
        posterior.predict(noise=True, likelihood=likelihoods.Gaussian(ssgp.ByRow(lambda t: 2 - t)))
    with pytest.raises(ValueError, match="reads the column 'm'"):
        posterior.predict(noise=True, likelihood=likelihoods.Binomial("m"))
    assert likelihoods.Binomial(3).log_prob(-1, 0.0) == -np.inf


def test_a_quantile_of_y_has_derivatives():
    def quantile(mean):
        process = ssgp.Prediction(mean[None], jnp.full(1, 0.25))
        return observe(Rowwise(likelihoods.Gamma(3.0), {}), process).quantile(0.9)[0]

    # It is proportional to exp(mean), and so equals each of its derivatives.
    def with_slope(mean):
        return jax.jvp(quantile, (mean,), (1.0,))

    (value, slope), (_, curvature) = jax.jit(lambda x: jax.jvp(with_slope, (x,), (1.0,)))(0.4)
    assert_close([slope, curvature], [value, value], 1e-4)


def test_a_mixture_of_a_likelihood_with_no_moments():
    class Plain(likelihoods.Likelihood):
        def log_prob(self, y, f):
            return jax.scipy.stats.logistic.logpdf(y, f)

        def cdf(self, y, f):
            return jax.nn.sigmoid(y - f)

    def predict(mean):
        return observe(Rowwise(Plain(), {}), ssgp.Prediction(mean, 0.1 + 0 * mean))

    batch = jax.vmap(predict)(np.array([[0.0], [2.5]]))
    assert "2.5" in repr(batch)
    with pytest.raises(ValueError, match="a batch of shape"):
        batch.quantile(0.5)
    frame = batch.mixture().to_frame(levels=[0.5])
    assert_close(frame.lower_50 + frame.upper_50, [2.5], 1e-6)
    assert frame["mean"].isna().all()


def test_a_users_likelihood_is_told_what_is_wrong():
    class Exponential(likelihoods.Likelihood):
        scale: jax.Array = ssgp.field("positive")

        def log_prob(self, y, f):
            return jax.scipy.stats.expon.logpdf(y, scale=self.scale * jnp.exp(f))

    def score(scale, y):
        return ssgp.LatentGaussianProcess(k.Matern12(2.0), Exponential(scale)).log_likelihood(T, y)

    with pytest.raises(ValueError, match="Row 7 has y = -1"):
        score(1.0, np.where(T == 7, -1, 1 + T))
    with pytest.raises(ValueError, match=r'field\("constant"\)'):
        score(1 + T, 1 + T)


@pytest.mark.parametrize("f", [-50.0, 0.2, 1.4])
def test_censored(f):
    likelihood = likelihoods.Censored(0.25, lower=-1.0, upper=1.0)
    noise = stats.norm(f, 0.5)
    expected = [noise.logcdf(-1), noise.logcdf(-1), noise.logpdf(0.3), noise.logsf(1)]
    assert_close(likelihood.log_prob(np.array([-3, -1, 0.3, 1]), f), expected)
    assert_close(likelihood.cdf(np.array([-3, -1, 0.3, 1]), f), [0, *noise.cdf([-1, 0.3]), 1])
    first, second = (averaged(lambda y, n=n: np.clip(y, -1, 1) ** n, f, 0.5) for n in (1, 2))
    assert_close(np.array(likelihood.moments(f)), [first, second - first**2], 1e-7)


@pytest.mark.parametrize(
    "variance",
    ["spread", ssgp.ByGroup("band", {"a": 0.1, "b": 0.4}), ssgp.ByRow(lambda t, x: x, "spread")],
    ids=["column", "group", "row"],
)
def test_a_row_value_gives_the_exact_models_answers(variance):
    latent = ssgp.LatentGaussianProcess(k.Matern12(2.0), likelihoods.Censored(variance, upper=9.0))
    exact = ssgp.GaussianProcess(k.Matern12(2.0), "spread")
    ours, theirs = (x.condition(T, Y, inputs=INPUTS) for x in (latent, exact))
    assert_close(ours.log_likelihood, theirs.log_likelihood)
    new = {name: column[1:4] for name, column in INPUTS.items()}
    found, expected = (x.predict(T[:3] + 0.5, inputs=new, noise=True) for x in (ours, theirs))
    assert_close(found.quantile(0.9), expected.quantile(0.9))


def test_a_users_row_value_is_fitted_and_a_built_in_one_is_saved(tmp_path):
    scale = ssgp.ByGroup("band", {"a": 0.3, "b": 0.3})
    model = ssgp.LatentGaussianProcess(k.Matern12(2.0), Logistic(scale))
    y = np.random.default_rng(0).logistic(size=400) * np.tile([0.5, 2.0], 200)
    inputs = {"band": ["a", "b"] * 200}
    model = model.with_parameters({"matern12.variance": 1e-4})
    result = ssgp.fit(model, np.arange(400), y, inputs=inputs, fixed=["matern12.*"])
    found = result.model.parameters()
    assert_close([found["likelihood.scale.a"], found["likelihood.scale.b"]], [0.5, 2.0], 0.15)

    model = ssgp.LatentGaussianProcess(k.Matern12(2.0), likelihoods.Binomial(1 + T))
    posterior = model.condition(T, T // 2)
    ssgp.save(tmp_path / "posterior.ssgp", posterior)
    assert_close(ssgp.load(tmp_path / "posterior.ssgp").log_likelihood, posterior.log_likelihood)


@pytest.mark.parametrize("likelihood", [likelihoods.Gamma(5.0), likelihoods.Censored(0.1, -0.5)])
def test_the_bound_and_the_particles_match_quadrature_after_a_save(likelihood, tmp_path):
    y = np.asarray(likelihood.sample(jax.random.key(0), np.full(12, -0.3)))
    method = ssgp.approximations.Variational()
    ssgp.save(tmp_path / "m", ssgp.LatentGaussianProcess(k.Constant(), likelihood, method=method))
    model = ssgp.load(tmp_path / "m")
    f = np.linspace(-3, 3, 2001)
    joint = np.sum(likelihood.log_prob(y[:, None], f[None]), 0) + stats.norm.logpdf(f)
    expected = np.log(np.trapezoid(np.exp(joint), f))
    assert expected - 0.02 < model.log_likelihood(T, y) <= expected
    estimate = ssgp.particles.log_likelihood(jax.random.key(1), model, T, y)
    assert_close(estimate, expected, 0.05, scale=1)


def test_mistakes_name_their_row():
    def condition(likelihood, y):
        ssgp.LatentGaussianProcess(k.Matern12(2.0), likelihood).condition(T, y, inputs={"n": T})

    with pytest.raises(ValueError, match="Row 0 has more successes than trials"):
        condition(likelihoods.Binomial("n"), jnp.ones(12))
    with pytest.raises(ValueError, match="above 0, but row 0"):
        condition(likelihoods.Gamma(2.0), T)
    with pytest.raises(ValueError, match="3 trials, but there are 12"):
        condition(likelihoods.Binomial([1, 2, 3]), 0 * T)

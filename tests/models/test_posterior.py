"""Every posterior quantity, on both solvers, against its dense counterpart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxssgp as ssgp
from jaxssgp import kernels
from jaxssgp.models import predictions
from jaxssgp.solvers import costs

from ..cases import SOLVERS, awkward_series, benchmark_series
from ..dense import STEP, Dense, assert_close, assert_predicts

KERNEL = kernels.Matern52(0.9, 1.3, name="smooth") + kernels.Cosine(1.1, 0.4, name="wave")
T, Y, YERR = awkward_series(600, span=60.0)
QUERIES = np.array([70.0, T[4], -1.0, 30.0, 30.0, 30.2, T[0], T.max()])


def model(solver=None):
    return ssgp.GaussianProcess(KERNEL, 0.05, 0.3, solver=solver)


@pytest.fixture(scope="module")
def dense():
    return Dense(model(), T, Y, YERR)


@pytest.fixture(scope="module", params=SOLVERS)
def posterior(request):
    return model(SOLVERS[request.param]).condition(T, Y, YERR)


def test_marginals(posterior, dense):
    assert posterior.converged
    assert_close(posterior.log_likelihood, dense.log_likelihood, 1e-9)
    assert_predicts(posterior.predict(), dense.predict(T), 1e-9)
    mean, variance = dense.predict(QUERIES)
    assert_predicts(posterior.predict(QUERIES), (mean, variance), 1e-9)
    assert_predicts(posterior.predict(QUERIES, noise=True), (mean, variance + 0.05), 1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_narrow_state_answers_from_the_rows_beside_a_query(solver):
    gp = ssgp.GaussianProcess(kernels.Matern52(0.9, 1.3), 0.05, 0.3, solver=SOLVERS[solver])
    found = gp.condition(T, Y, YERR).predict(QUERIES)
    assert_predicts(found, Dense(gp, T, Y, YERR).predict(QUERIES), 1e-9)


def test_leave_one_out(posterior, dense):
    mean, variance = (x.copy() for x in dense.predict(T))
    variance += dense.all_noise
    mean[dense.seen], variance[dense.seen] = dense.leave_one_out()
    assert_predicts(posterior.leave_one_out(), (mean, variance), 1e-9)


def test_covariance(posterior, dense):
    assert_close(posterior.covariance(QUERIES), dense.joint(QUERIES)[1], 1e-9)


def test_draws_have_the_dense_moments(posterior, dense):
    draws = posterior.sample(jax.random.key(0), QUERIES, (20, 50))
    assert draws.shape == (20, 50, len(QUERIES))
    assert_close(draws[..., 3], draws[..., 4], 1e-12)
    assert_moments(draws.reshape(1000, -1), *dense.joint(QUERIES))


def assert_moments(draws, mean, covariance):
    """Within 4.5 standard errors."""
    draws, std = np.asarray(draws), np.sqrt(np.diag(covariance))
    error = 4.5 / np.sqrt(len(draws))
    assert np.all(np.abs(draws.mean(0) - mean) <= error * std + 1e-12)
    assert np.all(
        np.abs(np.cov(draws.T) - covariance) <= error * 2**0.5 * np.outer(std, std) + 1e-12
    )


@pytest.fixture(scope="module")
def plain():
    return model(SOLVERS["sequential"]).condition(T, Y, YERR)


def test_components(plain, dense):
    smooth = plain.predict(QUERIES, component="smooth")
    assert_predicts(smooth, dense.predict(QUERIES, KERNEL.terms[0]))
    assert_predicts(plain.predict(QUERIES, component=0), (smooth.mean, smooth.variance), 0)
    assert_predicts(plain.predict(component=-1), dense.predict(T, KERNEL.terms[1]))


def test_derivatives_and_states(plain, dense):
    def slope(kernel, prior):
        cross = dense.prior(T + 1j * STEP, dense.t, kernel).imag / STEP
        return cross @ dense.alpha, prior - np.einsum("ij,jk,ik->i", cross, dense.inverse, cross)

    matern, cosine = 1.3 * 5 / 3 / 0.9**2, 0.4 * (2 * np.pi / 1.1) ** 2
    assert_predicts(plain.predict(T, derivative=1), slope(KERNEL, matern + cosine))
    states = plain.states
    assert (states.mean.shape, states.covariance.shape) == ((600, 5), (600, 5, 5))
    for entry, expected in enumerate(
        [dense.predict(T, KERNEL.terms[0]), slope(KERNEL.terms[0], matern)]
    ):
        assert_predicts(
            ssgp.Prediction(states.mean[:, entry], states.covariance[:, entry, entry]), expected
        )


def test_prior_draws():
    t = np.array([3.0, 1.0, 1.0, 1.5, 6.0])
    kernel = kernels.Wiener(0.5, 0.2, integrations=1) + kernels.Constant(2.0)
    gp = ssgp.GaussianProcess(kernel, 0.3, 4.0)
    covariance = Dense(gp, t, t).prior(t, t) + 0.3 * np.eye(5)
    assert_moments(gp.sample(jax.random.key(1), t, (4000,), noise=True), 4.0, covariance)


def test_draws_are_differentiable_at_tiny_and_zero_steps():
    t, y = np.array([0.0, 0.0, 1e-9, 0.5, 1.0]), np.array([0.1, 0.2, 0.15, np.nan, -0.3])

    @jax.jit
    @jax.value_and_grad
    def total(lengthscale):
        gp = ssgp.GaussianProcess(kernels.Matern32(lengthscale), 0.1, solver=SOLVERS["sequential"])
        return jnp.sum(gp.condition(t, y).sample(jax.random.key(0), [0.0, 0.7]) ** 2)

    assert_close(total(1.0)[1], (total(1 + 1e-5)[0] - total(1 - 1e-5)[0]) / 2e-5, 1e-6)


def test_prediction_methods():
    prediction = ssgp.Prediction(jnp.array([0.0, 1.0]), jnp.array([1.0, 4.0]))
    assert_close(prediction.interval()[1], [1.959963985, 4.919927969])
    assert_close(prediction.interval(0.5)[0], [-0.674489750, -0.348979500])
    assert_close(prediction.log_prob([0.0, 3.0]), [-0.918938533, -2.112085714])
    frame = prediction.to_frame(index=["a", "b"])
    assert list(frame.columns) == ["mean", "variance", "std", "lower", "upper"]
    assert frame.loc["b", "std"] == 2
    with pytest.raises(ValueError, match="between 0 and 1"):
        prediction.interval(95)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda p: p.predict([1.0], derivative=3), "smooth is too rough"),
        (lambda p: p.predict([1.0], derivative=-1), "at least 0"),
        (lambda p: p.predict([1.0], component="season"), "no component 'season'.*wave"),
        (lambda p: p.predict([1.0], component=2), "no component 2"),
        (lambda p: p.predict([1.0], noise=True, derivative=1), "takes no derivative"),
        (lambda p: p.predict([1.0, np.nan]), "row 1 is NaN"),
        (lambda p: p.covariance(np.arange(20_001)), "over the limit"),
    ],
)
def test_mistakes(plain, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(plain)


@pytest.mark.parametrize("path", ["plain", "tuned"])
def test_a_long_posterior_forecasts_from_its_last_state(path, monkeypatch):
    t, y = benchmark_series(70_000)
    gp = ssgp.GaussianProcess(kernels.Matern32(2.0) + kernels.Matern12(0.3, 0.1), 0.09, 0.3)
    monkeypatch.setattr(costs, "repays", lambda request, *_: path == "tuned" and request.rows > 99)
    posterior, ahead = gp.condition(t, y), t[-1] + np.array([3.0, 0.0, 0.2])
    monkeypatch.setattr(predictions, "query_of", None)
    # The earlier rows are too far back to matter.
    dense = Dense(gp, t[-600:], y[-600:])
    assert_predicts(posterior.predict(ahead), dense.predict(ahead))
    assert_predicts(posterior.predict(ahead, component=0), dense.predict(ahead, gp.kernel.terms[0]))
    assert_close(posterior.covariance(ahead), dense.joint(ahead)[1])
    assert_close(np.asarray(posterior.predict(t).mean)[-9:], dense.predict(t[-9:])[0])


@pytest.mark.parametrize("variance", [1e2, 1e5, 1e8, 1e13])
def test_a_forecast_keeps_its_digits_beside_terms_that_stay_vague(variance):
    t, y = benchmark_series(50)
    vague = kernels.Constant(variance) + kernels.Wiener(0.1, initial_variance=variance)
    posterior = ssgp.GaussianProcess(vague, 0.09).condition(t, y)
    # With a time among the data, the whole series is smoothed again.
    both = posterior.predict([t[3], t[-1] + 1])
    assert_close(posterior.predict([t[-1] + 1]).variance, np.asarray(both.variance)[1:], 1e-9)

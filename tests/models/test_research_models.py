"""Several processes, factors, outputs with a known input, and draws of a part."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jaxssgp as ssgp
from jaxssgp import approximations, likelihoods
from jaxssgp import kernels as k

close = np.testing.assert_allclose
KEY = jax.random.key(0)
RNG = np.random.default_rng(6)
T = RNG.uniform(0, 10, 25)
Y = np.sin(T) + np.exp(0.3 * T - 2.5) * RNG.standard_normal(25)
ASKED = np.array([11.0, 2.5, 6.0])


def changing_noise(likelihood=None, scale=1.0, **options):
    kernels = {"mean": k.Matern32(2.0, scale**2), "log_std": k.Matern32(6.0, 0.8)}
    likelihood = likelihood or likelihoods.Heteroscedastic()
    return ssgp.LatentGaussianProcess(
        kernels, likelihood, {"log_std": np.log(scale) - 1}, **options
    )


class OwnHeteroscedastic(likelihoods.Likelihood):
    def log_prob(self, y, f):
        return jax.scipy.stats.norm.logpdf(y, f["mean"], jnp.exp(f["log_std"]))

    def cdf(self, y, f):
        return jax.scipy.stats.norm.cdf(y, f["mean"], jnp.exp(f["log_std"]))

    def moments(self, f):
        return f["mean"], jnp.exp(2 * f["log_std"])


def dense_laplace(model, y=Y):
    """The evidence; the mean and covariance at the data's and the asked times; and the Hessian."""
    t, n = np.append(T, ASKED), len(T)
    K = scipy.linalg.block_diag(*(model.kernel[name](t, t) for name in ("mean", "log_std")))
    prior = np.repeat([0, model.mean["log_std"]], len(t))
    rows = np.r_[:n, len(t) : len(t) + n]
    root = np.linalg.cholesky(K[rows][:, rows])

    def terms(z):
        mean, log_std = (prior[rows] + root @ z).reshape(2, n)
        r, w = y - mean, np.exp(-2 * log_std)
        value = z @ z / 2 + np.sum(r * r * w / 2 + log_std + np.log(2 * np.pi) / 2)
        W = np.block(
            [[np.diag(w), np.diag(2 * r * w)], [np.diag(2 * r * w), np.diag(2 * r * r * w)]]
        )
        return (
            value,
            z - root.T @ np.append(r * w, r * r * w - 1),
            np.eye(2 * n) + root.T @ W @ root,
            W,
        )

    options = {"jac": lambda z: terms(z)[1], "hess": lambda z: terms(z)[2], "tol": 1e-10}
    z = scipy.optimize.minimize(
        lambda z: terms(z)[0], np.zeros(2 * n), method="trust-ncg", **options
    ).x
    z -= np.linalg.solve(*terms(z)[2:0:-1])
    value, _, hessian, W = terms(z)
    loadings = np.linalg.solve(root, K[rows]).T
    covariance = K - loadings @ (np.eye(2 * n) - np.linalg.inv(hessian)) @ loadings.T
    return -value - np.linalg.slogdet(hessian)[1] / 2, prior + loadings @ z, covariance, W


@pytest.mark.parametrize("likelihood", [None, OwnHeteroscedastic()])
def test_laplace_with_the_whole_hessian(likelihood, tmp_path):
    model = changing_noise(likelihood)
    value, mean, covariance, W = dense_laplace(model)
    assert np.linalg.eigvalsh(W)[0] < -0.1
    ssgp.save(tmp_path / "posterior", model.condition(T, Y))
    posterior = ssgp.load(tmp_path / "posterior", like=model)
    close([posterior.log_likelihood, model.log_likelihood(T, Y)], value, 1e-7)
    asked = {"mean": slice(25, 28), "log_std": slice(53, 56)}
    for name, rows in asked.items():
        for found in posterior.predict(ASKED, component=name), posterior.predict(ASKED)[name]:
            close([found.mean, found.variance], [mean[rows], np.diag(covariance)[rows]], atol=1e-6)
        close(posterior.covariance(ASKED, component=name), covariance[rows, rows], atol=1e-6)
    close(posterior.predict(component="log_std").mean, mean[28:53], atol=1e-6)

    rows = np.r_[25:28, 53:56]
    rng = np.random.default_rng(0)
    f = rng.multivariate_normal(mean[rows], covariance[rows][:, rows], 400_000).reshape(-1, 2, 3)
    given = scipy.stats.norm(f[:, 0], np.exp(f[:, 1]))
    y, found = mean[25:28] + 0.3, posterior.predict(ASKED, noise=True)
    close(found.mean, mean[25:28], atol=1e-6)
    close(found.variance, f[:, 0].var(0) + given.var().mean(0), 0.02)
    close(found.cdf(y), given.cdf(y).mean(0), atol=3e-3)
    close(found.log_prob(y), np.log(given.pdf(y).mean(0)), atol=0.01)
    close(found.cdf(found.quantile(0.9)), 0.9, atol=1e-6)
    close(posterior.predict(noise=True).variance, posterior.predict(T, noise=True).variance, 1e-6)


def test_draws_leaving_one_out_and_plots():
    model = changing_noise()
    _, mean, covariance, _ = dense_laplace(model)
    posterior = model.condition(T, Y)
    draws = np.hstack(list(posterior.sample(KEY, ASKED, 20_000).values()))
    rows = np.r_[25:28, 53:56]
    close(draws.mean(0), mean[rows], atol=0.02)
    close(np.cov(draws.T), covariance[rows][:, rows], atol=0.02)
    noisy = posterior.sample(KEY, ASKED, 20_000, noise=True)
    close(noisy.std(0), posterior.predict(ASKED, noise=True).std, 0.05)
    prior = model.sample(KEY, ASKED, 4000)
    close(
        [prior["log_std"].mean(), prior["log_std"].var(), prior["mean"].var()],
        [-1, 0.8, 1],
        atol=0.08,
    )
    assert model.sample(KEY, ASKED, (2, 1), noise=True).shape == (2, 1, 3)
    without = model.condition(T[1:], Y[1:]).predict(T[:1], noise=True)
    close(posterior.leave_one_out().mean[0], without.mean[0], atol=0.05)
    assert posterior.states.mean.shape == (25, 4) and "25 rows" in repr(posterior)
    assert len(ssgp.plot.components(posterior)) == 2
    ssgp.plot.posterior(posterior)
    plt.close("all")


@pytest.mark.parametrize("method", [approximations.Laplace(), approximations.Variational()])
def test_gradients_and_fits_of_several_processes(method):
    model = changing_noise(method=method)
    y = np.where(np.arange(25) == 3, np.nan, Y)
    value, gradient = jax.jit(jax.value_and_grad(lambda x, t: x.log_likelihood(t, y)))(model, T)
    close(value, model.log_likelihood(np.delete(T, 3), np.delete(y, 3)), 1e-7)
    for name, x in model.parameters().items():
        above, below = (
            model.with_parameters({name: x + h}).log_likelihood(T, y) for h in (1e-4, -1e-4)
        )
        close(gradient.parameters()[name], (above - below) / 2e-4, atol=2e-3)
    result = ssgp.fit(model, T, y, fixed="*lengthscale")
    assert result.converged and result.log_likelihood > value


def test_the_variational_bound_lies_just_below_the_evidence():
    model = changing_noise(method=approximations.Variational())
    t, y, rng = T[:6], Y[:6], np.random.default_rng(0)
    mean, log_std = (
        rng.multivariate_normal(np.zeros(6), model.kernel[x](t, t), 1_000_000) for x in model.kernel
    )
    evidence = np.log(scipy.stats.norm.pdf(y, mean, np.exp(log_std - 1)).prod(1).mean())
    assert 0 < evidence - model.log_likelihood(t, y) < 1.5


def test_the_processes_may_have_any_units():
    expected = changing_noise().log_likelihood(T, Y)
    for scale in 1e-8, 1e8:
        close(
            changing_noise(scale=scale).log_likelihood(T, scale * Y),
            expected - 25 * np.log(scale),
            1e-7,
        )


LOADINGS = [[1, 0], [0.5, 1], [-0.3, 0.8]]
FACTORS = k.Factors("neuron", range(3), [k.Matern32(3.0, name="slow"), k.Matern12(1.0)], LOADINGS)


def test_factors(tmp_path):
    t, neuron = np.repeat(np.arange(8.0), 3), np.tile(np.arange(3), 8)
    y, gp = np.sin(t + neuron), ssgp.GaussianProcess(FACTORS, 0.1)
    ssgp.save(tmp_path / "posterior", gp.condition(t, y, inputs={"neuron": neuron}))
    posterior = ssgp.load(tmp_path / "posterior")
    assert FACTORS.state_dim == 3
    close(posterior.log_likelihood, -18.72391856, 1e-9)
    K = FACTORS(t, t, inputs=({"neuron": neuron},) * 2) + 0.1 * np.eye(24)
    cross = np.asarray(FACTORS.factors[0](ASKED, t)) * np.array(LOADINGS)[None, neuron, 0]
    covariance = FACTORS.factors[0](ASKED, ASKED) - cross @ np.linalg.solve(K, cross.T)
    close(posterior.predict(ASKED, component="slow").mean, cross @ np.linalg.solve(K, y), 1e-8)
    close(posterior.covariance(ASKED, component="slow"), covariance, atol=1e-10)
    assert posterior.sample(KEY, ASKED, component="slow", derivative=1).std() > 0


@pytest.mark.parametrize("absent", [False, True], ids=["NaN", "rows left out"])
def test_collapsed_factors_agree_with_the_plain_filter(request, absent):
    rng = np.random.default_rng(0)
    trial, t, neuron = (x.ravel() for x in np.indices((12, 60, 50)))
    y = np.where(
        (rng.random(len(t)) < 0.2) | ((t == 7) & (neuron > 0)), np.nan, rng.normal(size=len(t))
    )
    trial, t, neuron, y = (x[~(absent & np.isnan(y))] for x in (trial, t, neuron, y))
    kernel = k.Factors(
        "neuron",
        range(50),
        [k.Matern52(9.0), k.Matern72(4.0), k.Wiener(0.1, 1.0)],
        rng.normal(size=(50, 3)),
    )
    gp = ssgp.GaussianProcess(kernel, 0.5, 0.1, series="trial")
    given = {"inputs": {"trial": trial, "neuron": neuron}}
    moved = [jax.tree.map(lambda x, h=h: x * np.exp(h), gp) for h in (1e-5, 0, -1e-5)]
    above, expected, below = (x.filter(t, y, **given).log_likelihood for x in moved)
    request.getfixturevalue("no_way_back")
    assert gp.explain(t, y, **given).method == "factors"
    value, gradient = jax.jit(jax.value_and_grad(lambda gp: gp.log_likelihood(t, y, **given)))(gp)
    close(value, expected, 1e-10)
    slope = sum(np.vdot(*pair) for pair in zip(*map(jax.tree.leaves, (gradient, gp)), strict=True))
    close(slope, (above - below) / 2e-5, 1e-6)


F, B = np.array([[-1, 0.5], [-0.8, -0.3]]), np.array([[2.0], [0.0]])
FORCING = [0.5, 1, 3.2], [[1], [0], [-0.5]]


def outputs(**options):
    return ssgp.GaussianProcess(k.LinearSDE(F, *[np.eye(2)] * 3, output="which", **options), 0.1)


def test_outputs_and_a_known_input(tmp_path):
    t, inputs = np.arange(6.0), {"which": np.arange(6) % 2}
    close(outputs().log_likelihood(t, np.sin(t), inputs=inputs), -7.06836395, 1e-8)
    ssgp.save(tmp_path / "gp", outputs(B=B, forcing=FORCING))
    gp = ssgp.load(tmp_path / "gp")
    means = [0, -0.16062877, 0.17441848, -0.32552516, -0.62507228, 0.50465651]
    close(gp.factor(t, inputs=inputs).mean, means, atol=1e-8)
    close(
        gp.sample(KEY, t, inputs=inputs) - outputs().sample(KEY, t, inputs=inputs), means, atol=1e-8
    )
    stream, _ = ssgp.online.Stream(gp).update(t, np.sin(t), inputs=inputs)
    traced = jax.jit(lambda gp, inputs: gp.log_likelihood(t, np.sin(t), inputs=inputs))(gp, inputs)
    close([traced, stream.log_likelihood], -6.87640069, 1e-8)


def test_a_known_input_against_statsmodels():
    t, doses = np.arange(12.0), RNG.standard_normal((12, 1))
    y, gp = np.sin(t), outputs(B=B, forcing=(t, doses))
    A, Q = map(np.asarray, gp.kernel.transition(1.0))
    peer = KalmanSmoother(
        1, 2, design=[[1.0, 0.0]], obs_cov=[[0.1]], transition=A, state_cov=Q, selection=np.eye(2)
    )
    peer.bind(y[:, None].copy())
    peer["state_intercept"] = np.linalg.solve(F, A - np.eye(2)) @ B @ doses.T
    peer.initialize_known(np.zeros(2), np.asarray(gp.kernel.sde().P0))
    expected = peer.smooth()
    posterior = gp.condition(t, y, inputs={"which": 0})
    close(posterior.log_likelihood, expected.llf, 1e-8)
    close(posterior.states.mean, expected.smoothed_state.T, atol=1e-7)
    close(gp.filter(t, y, inputs={"which": 0}).states.mean, expected.filtered_state.T, atol=1e-7)
    for options in {}, {"component": 0}:
        unseen = posterior.predict(t, inputs={"which": 1}, **options)
        close(unseen.mean, expected.smoothed_state[1], atol=1e-7)


def test_a_fit_learns_b_and_a_derivative_includes_the_input():
    def model(B):
        doses = np.arange(0, 60, 3.0), (np.arange(20) % 2)[:, None]
        kernel = k.LinearSDE([[0, 1], [-2, -1]], [[0], [1]], [[0.05]], [[1, 0]], B=B, forcing=doses)
        return ssgp.GaussianProcess(kernel, 0.01)

    t = np.sort(RNG.uniform(0, 60, 200))
    y = np.asarray(model([[0], [3.0]]).sample(KEY, t, noise=True))
    result = ssgp.fit(model([[0], [0.0]]), t, y)
    error = result.standard_errors()["linearsde.B"]
    assert (
        abs(result.model.kernel.B - np.array([[0], [3.0]])) < 3 * error
    ).all() and error.max() < 0.2
    posterior = result.model.condition(t, y)
    ends = posterior.predict([10.0 - 1e-5, 10.0 + 1e-5]).mean
    close(posterior.predict([10.0], derivative=1).mean, (ends[1] - ends[0]) / 2e-5, 1e-5)


def test_a_known_input_is_on_the_rows_own_clock():
    def dates(days):
        return np.datetime64("2024") + (24 * 60 * np.array(days)).round().astype("m8[m]")

    def model(unit):
        return outputs(B=B, forcing=(ssgp.Times(dates(FORCING[0]), time_unit=unit), FORCING[1]))

    t, given = np.arange(6.0), {"inputs": {"which": np.arange(6) % 2}}
    close(model("D").log_likelihood(dates(t), np.sin(t), **given), -6.87640069, 1e-8)
    with pytest.raises(ValueError, match="forcing counts in 'h'"):
        model("h")
    for gp, times in (model("D"), t), (outputs(B=B, forcing=FORCING), dates(t)):
        for call in gp.log_likelihood, ssgp.online.Stream(gp).update:
            with pytest.raises(TypeError, match="forcing's times came as"):
                call(times, np.sin(t), **given)


def test_the_coefficients_of_each_process():
    kernels = {"mean": k.Matern32(2.0) + k.Regression("x"), "log_std": k.Regression("x", 0.1)}
    model = ssgp.LatentGaussianProcess(kernels, likelihoods.Heteroscedastic(), {"log_std": -1.0})
    posterior = model.condition(T, Y + np.cos(7 * T), inputs={"x": np.cos(7 * T)})
    found = posterior.coefficients()
    at_0, at_1 = (posterior.predict([5.0], inputs={"x": x}) for x in (0.0, 1.0))
    for name in kernels:
        close(found[f"{name}.x"].mean, (at_1[name].mean - at_0[name].mean)[0], 1e-6)
    close(found["log_std.x"].variance, at_1["log_std"].variance[0], 1e-6)


class Clearance(k.Derived):
    rate: float = ssgp.field("positive")

    def build(self):
        F, one = -jnp.reshape(self.rate, (1, 1)), [[1.0]]
        return k.LinearSDE(F, one, [[1e-3]], one, B=one, forcing=FORCING) + k.Constant(1e-3)


def test_a_derived_kernel_keeps_its_input_and_learns_its_rate():
    t = np.linspace(0, 8, 60)
    # Each change in the input starts a response of its own.
    changes = zip(FORCING[0], np.diff(np.ravel(FORCING[1]), prepend=0), strict=True)
    y = sum(size * -np.expm1(-2 * np.maximum(t - time, 0)) / 2 for time, size in changes)
    close(ssgp.GaussianProcess(Clearance(2.0), 1e-4).factor(t).mean, y, atol=1e-9)
    result = ssgp.fit(ssgp.GaussianProcess(Clearance(0.5), 1e-4), t, y, fixed="noise_variance")
    close(result.model.kernel.rate, 2, 0.02)
    with pytest.raises(ValueError, match="must be a term"):
        ssgp.GaussianProcess(Clearance(2.0) * k.Matern12(1.0), 0.1)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(("component", "derivative"), [("trend", 0), ("trend", 1), (None, 1)])
def test_draws_and_covariances_of_a_part(component, derivative, shared):
    trend = k.Matern72(3.0, name="trend")
    kernel = (k.Shared(trend) if shared else trend) + k.Matern52(1.0, 0.2)
    t = np.round(T)
    inputs = {"id": 0}
    posterior = ssgp.GaussianProcess(kernel, 0.1, 0.3, series="id" if shared else None).condition(
        t, Y, inputs=inputs
    )
    h = 1e-3
    grid = np.concatenate([ASKED + h, ASKED - h]) if derivative else ASKED
    read = np.hstack([np.eye(3), -np.eye(3)]) / (2 * h) if derivative else np.eye(3)
    part = kernel if component is None else trend
    cross = read @ part(grid, t)
    gain = np.linalg.solve(kernel(t, t) + 0.1 * np.eye(25), cross.T).T
    expected = read @ part(grid, grid) @ read.T - gain @ cross.T
    options = {"inputs": inputs, "component": component, "derivative": derivative}
    close(posterior.covariance(ASKED, **options), expected, atol=1e-5)
    draws = np.asarray(posterior.sample(KEY, ASKED, 6000, **options))
    scale = np.sqrt(np.diag(expected))
    close((draws.mean(0) - gain @ (Y - 0.3)) / scale, 0, atol=0.05)
    close((np.cov(draws.T) - expected) / np.outer(scale, scale), 0, atol=0.07)


def test_mistakes_are_named():
    two = {"mean": k.Matern32(1.0), "size": k.Matern32(1.0)}
    forced = outputs(B=B, forcing=FORCING).kernel
    eye = np.eye(2)
    for message, call in {
        r"H must have shape \(1, 2\)": lambda: k.LinearSDE(F, eye, eye, eye),
        r"\(outputs, 2\)": lambda: k.LinearSDE(F, eye, eye, np.eye(3), output="which"),
        r"B must have shape .* \(2, 1\)": lambda: outputs(B=eye, forcing=FORCING),
        r"\(3, k\)": lambda: outputs(B=B, forcing=(FORCING[0], [1, 0, 2])),
        "go together": lambda: outputs(B=B),
        "in order": lambda: outputs(B=B, forcing=([1, 0], [[1], [0]])),
        "must be a term": lambda: ssgp.GaussianProcess(2.0 * forced, 0.1),
        "no lag": lambda: ssgp.GaussianProcess(forced, 0.1, lag=1.0),
        "row 0 is 2": lambda: outputs().log_likelihood([0], [0], inputs={"which": 2}),
        r"\(3, 2\)": lambda: k.Factors("neuron", range(3), FACTORS.factors, eye),
        "needs two kernels": lambda: ssgp.LatentGaussianProcess(two, likelihoods.Heteroscedastic()),
        "reads f": lambda: ssgp.LatentGaussianProcess(two, OwnHeteroscedastic()),
        "takes one process": lambda: ssgp.LatentGaussianProcess(two, likelihoods.Poisson()),
        "no process 'x'": lambda: changing_noise().condition(T, Y).predict(component="x"),
        "model of one process": lambda: ssgp.particles.filter(KEY, changing_noise(), T, Y),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()

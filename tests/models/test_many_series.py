"""Many series in one model, against a dense covariance."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxssgp as ssgp
from jaxssgp import kernels as k
from jaxssgp import likelihoods, solvers

RNG = np.random.default_rng(5)
ID = RNG.permutation(np.repeat([7, 3, -2, 11, 40], [9, 6, 1, 8, 6]))
T = RNG.choice([1.0, 1.5, 3.0, 4.0, 6.5, 7.0], 30)
X = RNG.standard_normal(30)
Y = np.where(np.arange(30) == 4, np.nan, np.sin(T + ID) + 0.5 * X)
ERRORS = RNG.uniform(0.1, 0.3, 30)
SEEN = ~np.isnan(Y)
DATA = T, {"id": ID, "x": X}
ASKED = (
    np.array([7.3, 8.0, 7.0, 2.2, 5.1, 9.0]),
    {"id": np.array([3, 7, -2, 99, 99, 98]), "x": X[:6]},
)
KERNELS = {
    "stationary": (None, k.Matern32(2.0) + k.Cosine(3.0, 0.3) + k.Regression(["x"], 0.5)),
    "own starts": (None, k.Wiener(0.5, 2.0, integrations=1)),
    "shared": (k.Matern52(3.0) + k.Regression(["x"], 2.0), k.Matern32(2.0, 0.3)),
    "shared trend": (k.Wiener(0.4, 1.0) * k.Regression(["x"]) + k.Constant(), k.Wiener(0.2, 0.1)),
}


def model_of(name, **options):
    shared, own = KERNELS[name]
    kernel = own if shared is None else k.Shared(shared, name="common") + own
    return ssgp.GaussianProcess(kernel, 0.05, 0.2, series="id", **options)


def dense(name, start=None):
    """The prior covariance of the data's rows and then the asked ones: the shared part, and all."""
    shared, own = KERNELS[name]
    t = np.append(T, ASKED[0])
    ids, x = (np.append(DATA[1][column], ASKED[1][column]) for column in ("id", "x"))
    options = {"inputs": ({"x": x}, {"x": x})}
    common = 0 if shared is None else np.asarray(shared(t, t, start=start or T.min(), **options))
    K = np.zeros((len(t), len(t)))
    for label in set(ids):
        first = start or t[ids == label].min()
        later = np.maximum(t, first)
        K += np.outer(ids == label, ids == label) * own(later, later, start=first, **options)
    return common, common + K


def conditioned(K, part=None):
    part = K if part is None else part
    noisy = (K[:30, :30] + np.diag(0.05 + ERRORS**2))[SEEN][:, SEEN]
    cross = part[30:, :30][:, SEEN]
    gain = np.linalg.solve(noisy, cross.T).T
    value = scipy.stats.multivariate_normal(cov=noisy).logpdf(Y[SEEN] - 0.2)
    return value, gain @ (Y[SEEN] - 0.2), part[30:, 30:] - gain @ cross.T


@pytest.mark.parametrize("start", [None, 0.5])
@pytest.mark.parametrize("name", KERNELS)
def test_every_question_against_a_dense_process(name, start):
    gp = model_of(name, start=start)
    common, K = dense(name, start)
    value, mean, covariance = conditioned(K)
    posterior = gp.condition(T, Y, ERRORS, inputs=DATA[1])
    prediction = posterior.predict(ASKED[0], inputs=ASKED[1])
    filtered = gp.filter(T, Y, ERRORS, inputs=DATA[1])
    np.testing.assert_allclose([posterior.log_likelihood, filtered.log_likelihood], value, 1e-9)
    np.testing.assert_allclose(prediction.mean, mean + 0.2, atol=1e-8)
    np.testing.assert_allclose(prediction.variance, np.diag(covariance), atol=1e-8)
    np.testing.assert_allclose(
        posterior.covariance(ASKED[0], inputs=ASKED[1]), covariance, atol=1e-8
    )
    if start is None:
        return
    draws = np.asarray(posterior.sample(jax.random.key(0), ASKED[0], 4000, inputs=ASKED[1]))
    scale = np.outer(*[np.sqrt(np.diag(covariance))] * 2)
    np.testing.assert_allclose(np.cov(draws.T) / scale, covariance / scale, atol=0.08)
    noisy = K[:30, :30] + np.diag(0.05 + ERRORS**2)
    factor = gp.factor(T, ERRORS, inputs=DATA[1])
    np.testing.assert_allclose(factor.solve(X), np.linalg.solve(noisy, X), atol=1e-8)
    left_out = 1 / np.diag(np.linalg.inv(noisy[SEEN][:, SEEN]))
    np.testing.assert_allclose(np.asarray(posterior.leave_one_out().variance)[SEEN], left_out, 1e-8)
    if "shared" in name:
        _, mean, covariance = conditioned(K, common)
        curve = posterior.predict(ASKED[0], inputs={"x": X[:6]}, component="common")
        np.testing.assert_allclose(
            [curve.mean, curve.variance], [mean, np.diag(covariance)], atol=1e-8
        )


@pytest.mark.parametrize(
    ("name", "solver"), [("stationary", None), ("own starts", solvers.Parallel()), ("shared", None)]
)
def test_under_jit_and_grad_with_traced_labels(name, solver):
    gp = model_of(name, solver=solver)
    value, mean, _ = conditioned(dense(name)[1])

    def score(gp, t, inputs):
        return gp.log_likelihood(t, Y, ERRORS, inputs=inputs)

    found, gradient = jax.jit(jax.value_and_grad(score))(gp, *DATA)
    np.testing.assert_allclose(found, value, 1e-9)
    for parameter, x in gp.parameters().items():
        above, below = (score(gp.with_parameters({parameter: x + h}), *DATA) for h in (1e-6, -1e-6))
        np.testing.assert_allclose(
            gradient.parameters()[parameter], (above - below) / 2e-6, atol=1e-5
        )

    @jax.jit
    def predict(data, asked):
        return gp.condition(data[0], Y, ERRORS, inputs=data[1]).predict(asked[0], inputs=asked[1])

    np.testing.assert_allclose(predict(DATA, ASKED).mean, mean + 0.2, atol=1e-8)


def test_the_slope_of_a_shared_curve_and_its_coefficients():
    posterior = model_of("shared").condition(T, Y, ERRORS, inputs=DATA[1])
    options = {"inputs": {"x": 0.0}, "component": "common"}
    difference = np.array([-1, 1]) / 2e-3
    for time in 3.0, 5.2:
        t = time + np.array([-1e-3, 1e-3])
        slope = posterior.predict([time], derivative=1, **options)
        np.testing.assert_allclose(
            slope.mean, posterior.predict(t, **options).mean @ difference, 1e-5
        )
        assert 0 < slope.variance[0] < 5 / 27
    effect = posterior.coefficients()["x"]
    at = [posterior.predict([3.0], inputs={"x": x}, component="common").mean[0] for x in (0, 1)]
    np.testing.assert_allclose(effect.mean, at[1] - at[0], 1e-8)


@pytest.mark.parametrize(
    "form",
    [
        lambda ids: [f"chick {x}" for x in ids],
        lambda ids: pd.Series(ids.astype(str), dtype="category"),
        lambda ids: ids.astype("S"),
        lambda ids: ids + 2**60,
        lambda ids: pd.array(ids, "Int64"),
        lambda ids: ids.astype(float),
        lambda ids: ids.astype("M8[D]"),
    ],
)
def test_labels_of_any_kind_and_saving(form, tmp_path):
    posterior = model_of("shared").condition(T, Y, ERRORS, inputs={"id": form(ID), "x": X})
    ssgp.save(tmp_path / "posterior", posterior)
    inputs = {"id": form(ASKED[1]["id"]), "x": X[:6]}
    for each in posterior, ssgp.load(tmp_path / "posterior"):
        found = each.predict(ASKED[0], inputs=inputs).mean
        np.testing.assert_allclose(found, conditioned(dense("shared")[1])[1] + 0.2, atol=1e-8)


def test_counts_and_numpyro_add_up_over_the_series():
    counts = RNG.poisson(np.exp(np.sin(T + ID)))
    kernel = k.Matern32(2.0)
    each = ssgp.LatentGaussianProcess(kernel, likelihoods.Poisson())
    together = ssgp.LatentGaussianProcess(kernel, likelihoods.Poisson(), series="id")
    expected = sum(each.log_likelihood(T[x == ID], counts[x == ID]) for x in set(ID))
    np.testing.assert_allclose(
        together.log_likelihood(T, counts, inputs={"id": ID}), expected, 1e-7
    )
    inputs = {"id": ID.astype(str), "x": X}
    distribution = ssgp.interop.numpyro_distribution(model_of("shared"), T, ERRORS, inputs=inputs)
    np.testing.assert_allclose(distribution.log_prob(Y), conditioned(dense("shared")[1])[0], 1e-9)


def test_a_fit_learns_what_the_series_have_in_common():
    rng = np.random.default_rng(0)
    t, inputs = np.tile(np.arange(8.0), 150), {"id": np.repeat(np.arange(150), 8)}
    kernel = k.Shared(k.Matern52(4.0)) + k.Matern32(3.0, 0.5, name="own")
    truth = ssgp.GaussianProcess(kernel, 0.04, series="id")
    y = np.asarray(truth.sample(jax.random.key(0), t, inputs=inputs))
    y = y + 0.2 * rng.standard_normal(len(t))
    start = truth.with_parameters(
        {"own.lengthscale": 50.0, "own.variance": 3.0, "noise_variance": 1.0}
    )
    result = ssgp.fit(start, t, y, inputs=inputs)
    errors, found = result.standard_errors(), result.model.parameters()
    assert result.converged
    for name in "own.lengthscale", "own.variance", "noise_variance":
        assert abs(found[name] - truth.parameters()[name]) < 3 * errors[name]


def test_plots():
    gp = ssgp.GaussianProcess(k.Shared(k.Matern52(3.0)) + k.Matern32(2.0), 0.05, series="id")
    posterior = gp.condition(T, Y, inputs={"id": ID.astype(str)})
    one = ssgp.plot.posterior(posterior, [2.0, 5.0], inputs={"id": "3"})
    expected = posterior.predict([2.0, 5.0], inputs={"id": "3"}).mean
    np.testing.assert_allclose(one.lines[0].get_ydata(), expected)
    assert [len(ax.lines) for ax in ssgp.plot.components(posterior)] == [1, 5]
    ssgp.plot.posterior(posterior)
    ssgp.plot.diagnostics(posterior)
    plt.close("all")


def test_without_series_a_shared_kernel_is_that_kernel():
    plain, shared = (
        ssgp.GaussianProcess(x, 0.05) for x in (k.Matern32(2.0), k.Shared(k.Matern32(2.0)))
    )
    np.testing.assert_allclose(shared.log_likelihood(T, Y), plain.log_likelihood(T, Y), 1e-12)


def test_mistakes_are_named():
    gp, trend = model_of("shared"), model_of("own starts")
    labels = np.where(np.arange(30) == 2, None, ID)
    many = np.arange(300.0)
    for message, call in {
        "row 2 has no label": lambda: gp.log_likelihood(T, Y, inputs={"id": labels, "x": X}),
        "column 'id'": lambda: gp.log_likelihood(T, Y, inputs={"x": X}),
        "schedule of visits": lambda: gp.log_likelihood(many, many, inputs={"id": 1, "x": many}),
        "first row": lambda: trend.condition(T + ID, Y, inputs=DATA[1]).predict(
            [5.0], inputs={"id": 40}
        ),
        "labels are numbers": lambda: trend.condition(T, Y, inputs=DATA[1]).predict(
            9, inputs={"id": "3"}
        ),
        "no lag": lambda: model_of("shared", lag=1.0),
        "must be a term": lambda: ssgp.GaussianProcess(2.0 * gp.kernel, 0.1, series="id"),
        "may be infinite only": lambda: ssgp.GaussianProcess(k.Constant(np.inf), 0.1, series="id"),
        "no series": lambda: ssgp.online.Stream(gp),
        "own coefficients": lambda: (
            model_of("stationary").condition(T, Y, inputs=DATA[1]).coefficients()
        ),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-3)])
def test_a_smooth_curve_whose_covariance_is_nearly_singular(dtype, tolerance):
    t, labels = np.sort(RNG.uniform(0, 10, 30)), np.arange(30) % 3
    y, lags = np.sin(t), t[:, None] - t[None]
    own = np.exp(-abs(lags)) * 0.1 * (labels[:, None] == labels[None]) + 0.01 * np.eye(30)
    in_space = k.Spatial("t", t, 5.0, nu=np.inf)
    for smooth in k.SquaredExponential(5.0), k.Matern72(5.0), in_space:
        gp = ssgp.GaussianProcess(k.Shared(smooth) + k.Matern12(1.0, 0.1), 0.01, series="id")
        K = np.exp(-(lags**2) / 50) if smooth is in_space else np.asarray(smooth(t, t))
        found = gp.log_likelihood(t, jax.numpy.asarray(y, dtype), inputs={"id": labels, "t": t})
        np.testing.assert_allclose(
            found, scipy.stats.multivariate_normal(cov=K + own).logpdf(y), tolerance
        )


def test_one_date_is_one_label_and_no_rows_give_the_prior():
    gp, days = model_of("own starts"), pd.to_datetime(ID, unit="D")
    posterior = gp.condition(T, Y, inputs={"id": pd.Series(days)})
    expected = gp.condition(T, Y, inputs={"id": ID}).predict([9.0], inputs={"id": ID[0]}).mean
    for label in days[0], days[0].date(), np.datetime64(days[0], "s"):
        np.testing.assert_allclose(posterior.predict([9.0], inputs={"id": label}).mean, expected)
    empty = gp.condition([], [], inputs={"id": np.array([], str)})
    np.testing.assert_allclose(empty.predict([1.0], inputs={"id": "a"}).variance, 2.0)

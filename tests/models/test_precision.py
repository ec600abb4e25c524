"""With JAX's float64 off: the host's data lose no digits, and a traced call is right or NaN."""

import concurrent.futures
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxssgp as ssgp
from jaxssgp import kernels as k
from jaxssgp import likelihoods, online

pytestmark = pytest.mark.usefixtures("single_precision")
RNG = np.random.default_rng(0)
T = np.sort(RNG.uniform(0, 30, 120))
SIGNAL = np.sin(T) + 0.2 * RNG.standard_normal(120)
COUNTS = RNG.poisson(np.exp(np.sin(T)))
X = RNG.standard_normal(120)
QUERY = np.linspace(-1, 32, 12)
KEY = jax.random.key(0)
JULIAN = 2_460_000.3
NORTHING = 5_272_748.37


def matern32(a, b, lengthscale=2.0):
    r = np.sqrt(3) * abs(a[:, None] - b[None]) / lengthscale
    return (1 + r) * np.exp(-r)


def dense_log_likelihood(K, y):
    return -0.5 * (y @ np.linalg.solve(K, y) + np.linalg.slogdet(2 * np.pi * K)[1])


K = matern32(T, T) + 0.04 * np.eye(len(T))
VALUE = dense_log_likelihood(K, SIGNAL)
MEAN = matern32(QUERY, T) @ np.linalg.solve(K, SIGNAL)


def model(scale=1.0, mean=0.0, pace=1.0):
    return ssgp.GaussianProcess(k.Matern32(2.0 * pace, scale**2), 0.04 * scale**2, mean)


def is_on_host(tree):
    leaves = jax.tree.leaves(tree)
    floats = [x for x in leaves if x.dtype.kind == "f"]
    return all(type(x) is np.ndarray for x in leaves) and {x.dtype for x in floats} == {
        np.dtype(float)
    }


def every_answer(wrap, tmp_path):
    """Of each entry point, for a series far from 0 at Julian dates."""
    t, y, query = wrap(T + JULIAN), wrap(0.1 * SIGNAL + NORTHING), QUERY + JULIAN
    gp = model(0.1, NORTHING)
    posterior = gp.condition(t, y)
    prediction = posterior.predict(query, noise=True)
    result = ssgp.fit(gp, t, y)
    factor = gp.factor(t)
    ssgp.save(tmp_path / "posterior", posterior)
    stream, early = online.Stream(gp, online.RecursiveMLE()).update(t[:60], y[:60])
    ssgp.save(tmp_path / "stream", stream)
    stream = ssgp.load(tmp_path / "stream")
    for row in range(60, 63):
        stream, late = stream.update(float(t[row]), float(y[row]))
    forecaster, _ = online.Forecaster(4.0, periods=()).update(t, y)
    latent = ssgp.LatentGaussianProcess(gp.kernel, likelihoods.Poisson(), 0.1)
    counts = latent.condition(t, COUNTS).predict(query, noise=True)
    free, rebuild = ssgp.unconstrain(gp)
    return {
        "model": gp.with_parameters({"mean": NORTHING + 0.01}).parameters(),
        "likelihood": (gp.log_likelihood(t, y), latent.log_likelihood(t, COUNTS)),
        "filter": gp.filter(t, y),
        "prediction": (
            prediction,
            prediction.interval(),
            prediction.log_prob(prediction.mean + 0.1),
        ),
        "posterior": (posterior.leave_one_out(), posterior.covariance(query), posterior.states),
        "draws": (gp.sample(KEY, t), posterior.sample(KEY, query)),
        "fit": (result.model, result.log_likelihood, result.standard_errors(), result.converged),
        "factor": (factor.log_det, factor.mean, factor.solve(np.arange(120) + 3_000_000_000)),
        "loaded": ssgp.load(tmp_path / "posterior").predict(query),
        "stream": (early, late, stream.log_likelihood, stream.model, stream.predict(query[-1])),
        "forecaster": (forecaster.predict(query[-1]), forecaster.model.parameters()),
        "counts": (counts.mean, counts.std, counts.interval(), counts.log_prob(COUNTS[:12])),
        "particles": ssgp.particles.filter(KEY, latent, t, COUNTS),
        "kernel": (gp.kernel(t, query), gp.kernel.transition(0.1), gp.kernel.spectral_density(0.1)),
        "free": (free, rebuild(free), rebuild.log_jacobian(free)),
    }


def test_every_entry_point_answers_as_with_the_flag_on(tmp_path):
    found = every_answer(lambda x: x, tmp_path)
    assert not jax.enable_x64.value
    with jax.enable_x64(True):
        expected = every_answer(lambda x: x, tmp_path)
        assert all(isinstance(x, jax.Array) for x in jax.tree.leaves(expected))
    for name, answer in found.items():
        assert is_on_host(answer), name
        for a, b in zip(*map(jax.tree.leaves, (answer, expected[name])), strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-12, err_msg=name)
    assert found["model"]["mean"] == NORTHING + 0.01
    assert found["likelihood"][0] == pytest.approx(VALUE - len(T) * np.log(0.1), abs=1e-5)
    np.testing.assert_allclose((found["loaded"].mean - NORTHING) / 0.1, MEAN, atol=1e-7)


POWERS = st.integers(-9, 9).map(lambda power: 10.0**power)
SHIFTS = st.sampled_from([0.0, 1e3, -1e6, 1e9])


@settings(max_examples=25)
@given(
    flag=st.booleans(), scales=st.tuples(POWERS, POWERS, POWERS), shifts=st.tuples(*[SHIFTS] * 3)
)
def test_shifting_or_rescaling_changes_no_answer(flag, scales, shifts):
    def answers(scales, shifts):
        pairs = zip((T, SIGNAL + X, X), scales, shifts, strict=True)
        t, y, x = ((values + shift) * scale for values, scale, shift in pairs)
        pace, size, unit = scales
        kernel = k.Matern32(2.0 * pace, size**2) + k.Regression(["x"], (size / unit) ** 2)
        # The flat constant takes up the shift of y, and of the regressor.
        gp = ssgp.GaussianProcess(kernel + k.Constant(np.inf), 0.04 * size**2, shifts[1] * size)
        posterior = gp.condition(t, y, inputs={"x": x})
        query = (QUERY + shifts[0]) * pace
        found = posterior.predict(query, inputs={"x": x[:12]})
        value = posterior.log_likelihood + (len(T) - 1) * np.log(size)
        effect = posterior.coefficients()["x"].mean * unit / size
        return np.hstack([value, effect, found.mean / size - shifts[1], found.std / size])

    with jax.enable_x64(flag):
        # Float64 itself keeps only seven digits of data that are shifted by 1e9.
        np.testing.assert_allclose(answers(scales, shifts), answers([1] * 3, [0] * 3), atol=1e-4)


def test_fluxes_whose_variances_float32_cannot_hold():
    gp, y = model(1e-20), 1e-20 * SIGNAL
    posterior = gp.condition(T, y)
    np.testing.assert_allclose(posterior.predict(QUERY).mean / 1e-20, MEAN, atol=1e-9)
    assert np.isnan(jax.jit(lambda gp: gp.log_likelihood(T, y))(gp))
    assert np.isnan(jax.jit(lambda posterior: posterior.predict(QUERY).mean)(posterior)).all()


@pytest.mark.parametrize("flag", [False, True])
def test_float32_on_the_host_is_computed_in_float64(flag):
    flux = (1e4 + SIGNAL).astype(">f4")
    with jax.enable_x64(flag):
        single, double = (
            ssgp.fit(model(mean=flux.mean().astype(y.dtype)), T, y)
            for y in (flux, flux.astype(float))
        )
    assert single.log_likelihood.dtype == np.float64
    assert single.model == double.model


@pytest.mark.parametrize("flag", [False, True])
def test_a_jax_array_keeps_its_type_and_device(flag):
    device = jax.devices()[1]
    t, y = jax.device_put((np.float32(T), np.float32(SIGNAL)), device)
    with jax.enable_x64(flag):
        gp = model(mean=0.1)
        result = ssgp.fit(gp, T, y, fixed="mean")
        answers = [
            gp.log_likelihood(T, y),
            gp.condition(T, y).predict(QUERY),
            gp.sample(KEY, t),
            gp.factor(T).solve(y),
            (result.log_likelihood, result.standard_errors()),
        ]
        others = gp.kernel(t, t), online.Stream(gp).update(T, y)[1]
    for leaf in jax.tree.leaves((answers, others)):
        assert isinstance(leaf, jax.Array)
        assert leaf.dtype == np.float32
    assert all(leaf.devices() == {device} for leaf in jax.tree.leaves(answers))
    assert float(result.model.mean) == 0.1
    assert answers[0] == pytest.approx(dense_log_likelihood(K, SIGNAL - 0.1), rel=1e-4)


def test_results_from_the_host_work_under_a_later_jit():
    gp, t, query = model(), T + JULIAN, QUERY + JULIAN
    posterior = gp.condition(t, SIGNAL)
    as_argument = jax.jit(lambda posterior, t: posterior.predict(t).mean)
    closed_over = jax.jit(lambda t: posterior.predict(t).mean)
    for found in as_argument(posterior, ssgp.Times(query)), closed_over(ssgp.Times(query)):
        np.testing.assert_allclose(found, MEAN, atol=1e-4)
    assert np.isnan(closed_over(query)).all()
    factor = gp.factor(t)
    np.testing.assert_allclose(jax.jit(factor.solve)(SIGNAL), np.linalg.solve(K, SIGNAL), atol=1e-3)
    prediction = posterior.predict(query)
    np.testing.assert_allclose(jax.jit(prediction.cdf)(MEAN), 0.5, atol=1e-4)

    stream, _ = online.Stream(gp).update(float(t[0]), float(SIGNAL[0]))
    rows = ssgp.Times(t[1:]), SIGNAL[1:]
    stream, _ = jax.lax.scan(lambda stream, row: stream.update(*row), stream, rows)
    assert stream.log_likelihood == pytest.approx(VALUE, rel=1e-4)
    assert is_on_host(stream.update(t[-1] + 1, 0.0)[1])


def test_times_carry_their_digits_through_jit_vmap_and_grad():
    gp, t = model(), T + JULIAN
    value, gradient = jax.jit(jax.value_and_grad(type(gp).log_likelihood))(
        gp, ssgp.Times(t), SIGNAL
    )
    assert value == pytest.approx(VALUE, rel=1e-4)
    expected = 0.5 * (np.sum(np.linalg.solve(K, SIGNAL) ** 2) - np.trace(np.linalg.inv(K)))
    assert gradient.noise_variance == pytest.approx(expected, rel=1e-2)

    batch = jax.vmap(lambda t, y: ssgp.fit(gp, t, y))
    ts, ys = np.stack([t, t + 100]), np.stack([SIGNAL, -SIGNAL])
    best = ssgp.fit(gp, T, SIGNAL).log_likelihood
    np.testing.assert_allclose(batch(ssgp.Times(ts), ys).log_likelihood, best, rtol=1e-3)
    rounded = batch(ts, ys)
    assert np.isnan(rounded.log_likelihood).all()
    assert not rounded.converged.any()


def test_times_take_dates_and_keep_to_their_unit():
    dates = np.datetime64("2024-01-01", "ns") + (T * 3600e9).astype("m8[ns]")
    hourly = ssgp.GaussianProcess(k.Matern32(2.0), 0.04, time_unit="h")
    times = ssgp.Times(dates, time_unit="h")
    assert jax.jit(hourly.log_likelihood)(times, SIGNAL) == pytest.approx(VALUE, rel=1e-4)
    assert hourly.log_likelihood(times, SIGNAL) == pytest.approx(VALUE, rel=1e-9)
    with pytest.raises(ValueError, match="time_unit='D'"):
        model().log_likelihood(times, SIGNAL)


@pytest.mark.parametrize("flag", [False, True])
@pytest.mark.parametrize(
    ("start", "pace"), [(JULIAN, 1.0), (JULIAN, 200.0), (6e4, 0.02), (1.7e9, 40.0)]
)
def test_times_that_have_lost_digits_are_refused_or_nan(flag, start, pace):
    t = np.float32(start + pace * T)
    with jax.enable_x64(flag):
        gp = model(pace=pace)
        for times in t, jnp.asarray(t), t[RNG.permutation(len(t))]:
            with pytest.raises(ValueError, match=r"ssgp\.Times"):
                gp.log_likelihood(times, SIGNAL)
        with pytest.raises(ValueError, match=r"ssgp\.Times"):
            gp.condition(start + pace * T, SIGNAL).predict(t)
        assert np.isnan(_compiled_likelihood(gp, t, np.float32(SIGNAL)))


_compiled_likelihood = jax.jit(ssgp.GaussianProcess.log_likelihood)


@pytest.mark.parametrize(
    "t", [T, 1958 + np.arange(120) / 52, 5e6 + np.arange(120.0), 2_460_000.5 + np.arange(120.0)]
)
def test_times_that_float32_holds_well_enough_work(t):
    expected = model().log_likelihood(t, SIGNAL)
    assert model().log_likelihood(np.float32(t), SIGNAL) == pytest.approx(expected, rel=1e-3)
    found = _compiled_likelihood(model(), np.float32(t), np.float32(SIGNAL))
    assert found == pytest.approx(expected, rel=1e-3)


def test_values_that_have_lost_digits_are_refused_or_nan():
    gp, y = model(0.05, 1e6), 1e6 + 0.05 * SIGNAL
    assert np.isnan(_compiled_likelihood(gp, np.float32(T), np.float32(y)))
    assert np.isnan(jax.grad(lambda gp: gp.log_likelihood(T, y))(gp).noise_variance)
    with pytest.raises(ValueError, match="NumPy array"):
        gp.log_likelihood(T, jnp.asarray(y))
    stream, _ = jax.jit(online.Stream.update)(online.Stream(gp), T, y)
    assert np.isnan(stream.log_likelihood)
    regression = ssgp.GaussianProcess(k.Regression(["x"]), 0.04)
    with pytest.raises(ValueError, match="'x' varies so little"):
        jax.jit(lambda gp: gp.log_likelihood(T, SIGNAL, inputs={"x": 1e7 + X}))(regression)


def test_a_mean_sees_the_times_as_they_were_given():
    gp = model(mean=lambda t: jnp.sin(5 * (t - 2_460_000)))
    t = T + JULIAN
    y = SIGNAL + np.sin(5 * (t - 2_460_000))
    assert gp.log_likelihood(t, y) == pytest.approx(VALUE, rel=1e-7)
    assert np.isnan(jax.jit(lambda y: gp.log_likelihood(t, y))(y))
    line = model(mean=ssgp.means.Linear(0.0, 2.0, origin=JULIAN))
    found = jax.jit(lambda gp: gp.log_likelihood(t, SIGNAL + 2 * T))(line)
    assert found == pytest.approx(VALUE, rel=1e-4)


def test_labels_that_int32_cannot_hold_are_refused_under_jit():
    gp = model(mean=ssgp.ByGroup("id", {1: 0.0, 2**32 + 1: 5.0}))
    ids = np.where(X > 0, 1, 2**32 + 1)
    value = gp.log_likelihood(T, SIGNAL + 5 * (X <= 0), inputs={"id": ids})
    assert value == pytest.approx(VALUE)
    with pytest.raises(TypeError, match="int32"):
        jax.jit(lambda ids: gp.log_likelihood(T, SIGNAL, inputs={"id": ids}))(ids)


def test_mixture_weights_may_be_huge():
    both = ssgp.Prediction(jnp.array([[0.0], [3.0]]), jnp.ones((2, 1)))
    weights = np.exp([88.0, 88.0 + np.log(2)])
    for found in (
        both.mixture(weights),
        both.mixture(1e100 * weights),
        jax.jit(both.mixture)(weights),
    ):
        assert found.mean[0] == pytest.approx(2.0)


def test_float64_may_be_turned_on_inside_jit():
    @jax.jit
    def value(gp, y):
        with jax.enable_x64(True):
            return gp.log_likelihood(T + JULIAN, y.astype(np.float64)).astype(np.float32)

    assert value(model(), SIGNAL) == pytest.approx(VALUE, rel=1e-6)


def test_autofit_of_a_shifted_series_is_the_same_forecast_shifted():
    t = np.arange(60)
    y = np.sin(t / 5) + 0.5 * X[:60] + 0.1 * X[60:]

    def forecast(y, shift):
        result = ssgp.autofit(t, y, inputs={"x": X[:60] + shift}, transform=None, periods=())
        return result.forecast(4, inputs={"x": X[:4] + shift})

    plain, shifted, single = forecast(y, 0), forecast(y + 1e7, 1e7), forecast(jnp.asarray(y), 0)
    assert is_on_host((shifted.mean, shifted.interval(), shifted.sample(KEY), shifted.total().std))
    np.testing.assert_allclose(np.array(shifted.interval()) - 1e7, plain.interval(), atol=1e-3)
    assert isinstance(single.mean, jax.Array)
    assert single.interval()[0].dtype == np.float32
    np.testing.assert_allclose(single.mean, plain.mean, atol=1e-3)


def test_a_plot_shows_the_data_as_they_were_given():
    posterior = model(0.1, NORTHING).condition(T + JULIAN, 0.1 * SIGNAL + NORTHING)
    ax = ssgp.plot.posterior(posterior, QUERY + JULIAN)
    (curve,) = (line for line in ax.lines if len(line.get_xdata()) == len(QUERY))
    np.testing.assert_allclose(curve.get_xdata() - JULIAN, QUERY, atol=1e-8)
    np.testing.assert_allclose((curve.get_ydata() - NORTHING) / 0.1, MEAN, atol=1e-6)
    pytest.importorskip("matplotlib.pyplot").close()


def test_no_setting_is_left_changed_by_errors_or_threads():
    def work(index):
        with jax.enable_x64(index % 2 == 0):
            with pytest.raises(ValueError, match="same length"):
                model().log_likelihood(T, SIGNAL[1:])
            value = model().log_likelihood(T, SIGNAL)
            assert jnp.zeros(()).dtype == (np.float32 if index % 2 else np.float64)
            assert isinstance(value, np.ndarray if index % 2 else jax.Array)
            return float(value)

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(list(pool.map(work, range(16))), VALUE, rtol=1e-10)


def test_closed_over_times_keep_their_digits_when_xla_optimises():
    script = """
import jax, numpy as np, jaxssgp as ssgp
rng = np.random.default_rng(0)
t = 1.7e9 + np.cumsum(rng.uniform(5, 15, 200))
y = np.sin(t / 90) + 0.05 * rng.standard_normal(200)
for lag in None, 3.3:
    gp = ssgp.GaussianProcess(ssgp.kernels.Matern32(80.0), 0.0025, lag=lag)
    def answers(gp):
        return gp.log_likelihood(t, y), gp.condition(t, y).predict(t[:9] + 2.5).mean
    for traced, eager in zip(jax.jit(answers)(gp), answers(gp)):
        np.testing.assert_allclose(traced, eager, rtol=1e-3, atol=1e-4)
stream = ssgp.online.Stream(ssgp.GaussianProcess(gp.kernel, 0.0025))
found = jax.jit(lambda y: stream.update(t, y)[0].log_likelihood)(y)
np.testing.assert_allclose(found, gp.log_likelihood(t, y), rtol=1e-3)
"""
    environment = {x: y for x, y in os.environ.items() if x != "XLA_FLAGS"}
    root = Path(ssgp.__file__).parents[1]
    subprocess.run([sys.executable, "-c", script], cwd=root, env=environment, check=True)


def test_later_questions_about_a_series_far_from_zero_are_right_or_nan():
    y = 1e7 + SIGNAL
    prediction = model(mean=1e7).condition(T, y).predict(noise=True)
    assert np.isnan(jax.jit(prediction.log_prob)(y)).all()
    assert np.isnan(prediction.cdf(jnp.asarray(y))).all()
    result = ssgp.autofit(np.arange(40.0), y[:40], periods=())
    variance = jax.jit(lambda result: result.forecast(2).variance)(result)
    np.testing.assert_allclose(variance, result.forecast(2).variance, 1e-2)
    forecaster = online.Forecaster(4.0, periods=())
    _, predictions = jax.lax.scan(lambda x, row: x.update(*row), forecaster, (T, y))
    lost = np.isnan(predictions.mean)
    assert lost.any() and lost[lost.argmax() :].all()


def test_the_slope_in_a_traced_time_of_a_posterior_from_the_host():
    t = np.arange(40.0)
    with jax.enable_x64(False):
        posterior = ssgp.GaussianProcess(k.Matern32(2.0), 0.1).condition(t, np.sin(t / 2))
        slope = jax.grad(lambda x: posterior.predict(x).mean.sum())(jnp.array([20.5]))
        np.testing.assert_allclose(slope, posterior.predict([20.5], derivative=1).mean, 1e-4)

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.flatten_util import ravel_pytree

import jaxssgp as ssgp
from jaxssgp import kernels
from jaxssgp.online import Forecaster, PassiveAggressive, RecursiveMLE, Stream

from ..cases import benchmark_series
from ..dense import Dense, assert_close, assert_predicts

T, Y = benchmark_series(60)
Y = np.where(np.arange(60) % 7 == 3, np.nan, Y)
GP = ssgp.GaussianProcess(kernels.Matern32(1.5, 0.7), 0.2, 0.1)
STREAMS = {
    "no learner": lambda: Stream(GP),
    "passive-aggressive": lambda: Stream(GP, PassiveAggressive()),
    "recursive": lambda: Stream(GP, RecursiveMLE()),
}


def one_by_one(stream, *columns):
    predictions = []
    for row in zip(*columns, strict=True):
        stream, prediction = stream.update(*row)
        predictions.append(prediction)
    return stream, jax.tree.map(lambda *leaves: np.stack(leaves), *predictions)


def test_equals_the_batch_filter_however_grouped(compilations):
    kernel = kernels.Wiener(0.1, 2.0) + kernels.Matern32(1.0)
    gp, yerr = (
        ssgp.GaussianProcess(kernel, 0.2, ssgp.means.Linear(0.1, 0.05)),
        np.linspace(0, 1, 60),
    )
    batch = gp.filter(T, Y, yerr)
    expected = batch.predicted.mean, batch.predicted.variance + 0.2 + yerr**2
    stream, prediction = Stream(gp).update(T[0], Y[0], yerr[0])
    assert prediction.mean.shape == ()
    fresh = Stream(gp.with_parameters({"noise_variance": 0.2}))
    compilations.clear()
    stream, predictions = one_by_one(fresh, T, Y, yerr)
    assert not compilations
    assert_predicts(predictions, expected, 1e-10)
    assert_close(stream.log_likelihood, batch.log_likelihood, 1e-10)

    halves, first = Stream(gp).update(T[:30], Y[:30], yerr[:30])
    halves, second = halves.update(T[30:], Y[30:], yerr[30:])
    assert_predicts(jax.tree.map(np.append, first, second), expected, 1e-10)
    ahead = T[-1] + np.array([2.0, 0.0, 0.5])
    posterior = gp.condition(T, Y, yerr).predict(ahead, noise=True)
    assert_predicts(halves.predict(ahead, noise=True), (posterior.mean, posterior.variance), 1e-10)


@pytest.mark.parametrize("fresh", STREAMS.values(), ids=STREAMS)
def test_scan_vmap_and_no_look_ahead(fresh):
    changed = np.where(np.arange(60) == 30, 2.0, Y)

    def run(y):
        return lax.scan(lambda stream, row: stream.update(*row), fresh(), (T, y))[1]

    both = jax.jit(jax.vmap(run))(np.stack([Y, changed]))
    for leaf in both.mean, both.variance:
        assert np.array_equal(leaf[0, :31], leaf[1, :31])
    assert both.mean[0, 31] != both.mean[1, 31]
    assert_close(both.mean[0], fresh().update(T, Y)[1].mean, 1e-10)


def test_one_passive_aggressive_step_is_the_formula():
    state = ssgp.State([0.3, -0.2], [[0.2, 0.05], [0.05, 0.6]])
    gp = ssgp.GaussianProcess(GP.kernel, 0.2, 0.1, start=0.0, initial_state=state)
    stream, _ = Stream(gp, PassiveAggressive(2.0, 0.1)).update(0.0, np.nan)
    free, rebuild = ssgp.unconstrain(gp)
    theta, unravel = ravel_pytree(free)

    def L(theta):
        return rebuild(unravel(theta)).log_likelihood([0.4], [1.9])

    g = np.array([(L(theta + h) - L(theta - h)) / 2e-6 for h in 1e-6 * np.eye(4)])
    c = 2.0 * max(theta @ theta, 1) / (0.1 + L(theta)) ** 2
    expected = rebuild(unravel(theta + c * max(-0.1 - L(theta), 0) / (1 + c * g @ g) * g))
    stream, _ = stream.update(0.4, 1.9)
    assert_close(ravel_pytree(stream.model.parameters())[0], ravel_pytree(expected.parameters())[0])
    assert_close(stream.predict(0.4).mean, expected.filter([0.4], [1.9]).filtered.mean[0])


def simulated(count, noise):
    rng, f = np.random.default_rng(0), np.zeros(count)
    for i in range(1, count):
        f[i] = 0.9 * f[i - 1] + 0.19**0.5 * rng.standard_normal()
    return np.arange(float(count)), f + np.sqrt(noise) * rng.standard_normal(count)


def test_recursive_mle_finds_the_batch_maximum_and_follows_a_change():
    gp = ssgp.GaussianProcess(kernels.Matern12(3.0, 2.0), 0.5)
    t, y = simulated(20_000, 0.1)
    learnt = Stream(gp, RecursiveMLE(1.0)).update(t, y)[0].model
    for name, value in ssgp.fit(gp, t, y).model.parameters().items():
        assert learnt.parameters()[name] == pytest.approx(float(value), rel=0.05)
    t, y = simulated(20_000, np.where(t < 18_000, 0.1, 0.5))
    learnt = Stream(gp, RecursiveMLE()).update(t, y)[0].model
    assert learnt.noise_variance == pytest.approx(0.5, rel=0.3)


@pytest.mark.parametrize("name", ["passive-aggressive", "recursive"])
def test_an_outlier_does_no_harm_but_a_jump_gets_through(name):
    def run(y):
        return STREAMS[name]().update(T, y)[1].mean

    for outlier in (1e6, 1e300):
        assert_close(run(np.where(T == T[20], outlier, Y)), run(np.where(T == T[20], np.nan, Y)))
    assert 500 < run(Y + 1000 * (T > T[20]))[-1] < 1500


def test_a_large_clock_in_float32(single_precision):
    gp = ssgp.GaussianProcess(kernels.Matern32(1.5, 0.7), 0.2, 0.1)
    stream, _ = one_by_one(Stream(jax.tree.map(jnp.asarray, gp)), 1.7e9 + T, jnp.asarray(Y))
    assert stream.log_likelihood.dtype == np.float32
    assert_close(stream.log_likelihood, Dense(gp, T, Y).log_likelihood, 1e-5)


def test_mistakes_leave_the_stream_usable():
    stream, _ = Stream(GP).update(1.0, 0.5)
    for call, error, message in [
        (lambda: stream.update(0.5, 0.0), ValueError, "0.5 is before the stream's last time"),
        (lambda: stream.update([2.0, 1.5], [0.0, 0.0]), ValueError, "1.5 is before"),
        (lambda: stream.predict([3.0, 0.5]), ValueError, "0.5 is before"),
        (lambda: stream.update(2.0, np.inf), ValueError, "infinite"),
        (lambda: stream.update(np.datetime64("2020"), 0.0), TypeError, "datetimes"),
        (lambda: Stream(GP, RecursiveMLE(fixed="nois")), ValueError, "no parameter matches"),
        (lambda: RecursiveMLE(1.5), ValueError, "forgetting"),
        (lambda: Forecaster(12, trend="cubic"), ValueError, "trend"),
    ]:
        with pytest.raises(error, match=message):
            call()
    late, prediction = jax.jit(Stream.update)(stream, 0.5, 0.0)
    assert np.isnan([prediction.mean, late.log_likelihood]).all()
    assert_close(
        stream.update(2.0, 0.1)[0].log_likelihood, Dense(GP, [1, 2], [0.5, 0.1]).log_likelihood
    )


def test_an_array_of_points_runs_as_one_native_loop():
    program = jax.jit(lambda stream, y: stream.update(T, y)).lower(Stream(GP), Y)
    assert "xla_cpu_small_call" in program.as_text()


def test_a_mean_that_holds_a_random_key():
    key = jax.random.key(0)
    mean = jax.tree_util.Partial(lambda key, t: jax.random.normal(key) * t, key)
    stream, _ = Stream(ssgp.GaussianProcess(GP.kernel, 0.2, mean)).update(T, Y)
    centred = Y - float(jax.random.normal(key)) * T
    expected = Dense(ssgp.GaussianProcess(GP.kernel, 0.2), T, centred).log_likelihood
    assert_close(stream.log_likelihood, expected)


def test_recursive_mle_learns_the_correlation_between_two_outputs():
    t, first = simulated(4000, 0.0)
    second = -0.8 * first + 0.6 * np.roll(first, 2000)
    y = np.stack([first, second], 1).ravel() + 0.1 * np.random.default_rng(1).standard_normal(8000)
    kernel = kernels.Groups("output", [0, 1], [0.5, 0.5], [[0.7], [0.3]]) * kernels.Matern12(5.0)
    stream = Stream(ssgp.GaussianProcess(kernel, 0.1), RecursiveMLE(0.9995, fixed="matern12.var*"))
    groups = stream.update(t.repeat(2), y, inputs={"output": np.arange(8000) % 2})[
        0
    ].model.kernel.left
    B = np.diag(groups.variance) + groups.weights @ groups.weights.T
    assert B[0, 1] / np.sqrt(B[0, 0] * B[1, 1]) == pytest.approx(-0.8, abs=0.05)


def test_a_stream_is_the_same_pytree_after_plain_points():
    whole, expected = Stream(GP).update(np.arange(60), Y)
    stream, found = one_by_one(Stream(GP), range(60), Y.tolist())
    assert_predicts(found, (expected.mean, expected.variance), 1e-12)
    # Each of these is the first to look inside the stream that it is given.
    readers = (
        lambda stream: pickle.loads(pickle.dumps(stream)),
        lambda stream: jax.jit(lambda: stream)(),
        jax.jit(lambda stream: stream),
    )
    for read in readers:
        later = read(stream.update(60, np.nan)[0])
        assert jax.tree.structure(later) == jax.tree.structure(whole)
        ours, theirs = (list(map(jax.typeof, jax.tree.leaves(x))) for x in (later, whole))
        assert ours == theirs
        assert_close(later.log_likelihood, whole.log_likelihood, 1e-12)
    for point, message in [
        ((3.0, 0.1), "before"),
        ((61.0, np.inf), "inf"),
        ((61.0, 0, -1), "yerr"),
    ]:
        with pytest.raises(ValueError, match=message):
            stream.update(*point)
    later, _ = stream.update(60, np.nan)
    expected = later.update(61, 0.0)[0].log_likelihood
    with jax.enable_x64(False):
        assert_close(later.update(61, 0.0)[0].log_likelihood, expected, 1e-12)
    assert later.log_likelihood.dtype == np.float64

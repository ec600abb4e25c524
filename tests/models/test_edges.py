"""A table's meaning survives the way in, and an answer depends on nothing that it should not."""

import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxssgp as ssgp
from jaxssgp import kernels
from jaxssgp.automatic.regressors import column_specs_of

from ..dense import assert_close

T = np.arange(60.0)
Y = np.sin(T / 9)
GP = ssgp.GaussianProcess(kernels.Matern12(6.0), 0.1)
SEEDS = st.integers(0, 2**32 - 1)


def with_mean(mean):
    return ssgp.GaussianProcess(GP.kernel, 0.1, mean)


def test_wide_integers():
    gp = with_mean(ssgp.ByRow(lambda t, a, b: a * b * 1e-10, "a", "b"))
    inputs = dict.fromkeys("ab", np.full(60, 100_000))
    assert_close(gp.log_likelihood(T, Y + 1, inputs=inputs), GP.log_likelihood(T, Y))
    labels = pd.Series([2**60, 2**60 + 1] * 29 + [2**60, None], dtype="Int64")
    y = np.append(Y[:-1], np.nan)
    gp = with_mean(ssgp.ByGroup("id", {2**60: 0.0, 2**60 + 1: 5.0}))
    assert_close(
        gp.log_likelihood(T, y + 5 * (T % 2), inputs={"id": labels}), GP.log_likelihood(T, y)
    )


def test_wide_integers_with_float64_off(single_precision):
    inputs = {"a": 20_000_001 + np.arange(60), "b": np.full(60, 500)}
    for formula in (
        lambda t, a, b: a * b * 1e-10,
        lambda t, a, b: (3 * a - 1) % 7,
        lambda t, a, b: 2 * (a - 20_000_000),
        lambda t, a, b: b * b > 5,
        lambda t, a, b: (100 * a + 100 * a) / 2,
        lambda t, a, b: abs(-a * b // 1000),
        lambda t, a, b: (b > 5) * a**2,
    ):
        gp = ssgp.GaussianProcess(kernels.Matern12(6.0), 0.1, ssgp.ByRow(formula, "a", "b"))
        for t in T, jnp.asarray(T):
            assert_close(gp.factor(t, inputs=inputs).mean, formula(T, **inputs), 1e-6)
    gp = ssgp.GaussianProcess(gp.kernel, 0.1, ssgp.ByGroup("g", {2**32 + 1: 0.0, 1: 5.0}))
    assert (gp.factor(T, inputs={"g": np.ones(60, np.int32)}).mean == 5).all()


def test_a_missing_time_rounds_no_other():
    times = [1_700_000_000_000_000_000 + i for i in range(60)]
    masked = np.ma.masked_equal([*times, 0], 0)
    for t in [*times, None], pd.array([*times, None], "Int64"), masked:
        assert_close(GP.log_likelihood(t, [*Y, np.nan]), GP.log_likelihood(T, Y))


def test_indexes_are_aligned_or_refused():
    series = pd.Series(Y, T)
    with pytest.raises(ValueError, match="another order"):
        GP.log_likelihood(series.index, series.sort_values())
    dates = pd.date_range("2024", periods=60, tz="UTC")
    for t, index in [
        (series.index, np.arange(60)),
        (dates.as_unit("s"), dates),
        (dates.tz_convert("Asia/Tokyo"), dates),
        (dates, dates.tz_localize(None)),
        (dates.tz_localize(None).to_period(), dates),
    ]:
        assert_close(GP.log_likelihood(t, series.set_axis(index)), GP.log_likelihood(T, Y))
        with pytest.raises(ValueError, match="another order"):
            GP.log_likelihood(t, series.set_axis(index).sort_values())
    variances = pd.Series({"b": 2.0, "a": 1.0})
    assert kernels.Groups("g", ["a", "b"], variances).variance.tolist() == [1, 2]
    assert kernels.Regression(["a", "b"], variances).variance.tolist() == [1, 2]
    with pytest.raises(ValueError, match="indexed by"):
        kernels.Regression(["a", "c"], variances)


def test_intervals_and_unused_categories_are_labels():
    bins = pd.cut(pd.Series(T), [-1, 30, 70, 99])
    gp = with_mean(
        ssgp.ByGroup("bin", dict(zip(bins.cat.categories, [0.0, 2.0, 9.0], strict=True)))
    )
    assert_close(
        gp.log_likelihood(T, Y + 2 * (T > 30), inputs={"bin": bins}), GP.log_likelihood(T, Y)
    )


def test_text_stays_text():
    labels = np.resize(["A", "A*", "AB", "$$", "_a"], 60)
    gp = with_mean(ssgp.ByGroup("g", dict.fromkeys(labels, 1.0)))
    result = ssgp.fit(gp, T, Y, inputs={"g": labels}, fixed=["mean.A*", "matern12.*", "noise*"])
    assert [x for x, value in result.model.mean.values.items() if value == 1] == ["A*"]
    kernel = kernels.Matern12(6.0, name="_a") + kernels.Constant(name="$$")
    axes = ssgp.plot.components(ssgp.GaussianProcess(kernel, 0.1).condition(T, Y), T)
    figure = np.ravel(axes)[0].figure
    figure.canvas.draw()
    shown = {
        text.get_text().replace("\\", "").strip()
        for text in figure.findobj(type(figure.suptitle("")))
    }
    assert {"_a", "$$"} <= shown
    assert "<b>" not in with_mean(ssgp.ByGroup("g", {"<b>": 1.0}))._repr_html_()


def test_results_stay_on_the_datas_device():
    device = jax.devices()[1]
    t, y = jax.device_put((T, Y), device)
    posterior = GP.condition(t, y)
    fitted = ssgp.fit(GP, t, y).model.noise_variance
    draws = posterior.sample(jax.random.key(0), t)
    value, _ = jax.value_and_grad(lambda gp: gp.log_likelihood(t, y))(GP)
    for result in GP.log_likelihood(t, y), posterior.predict(t).mean, fitted, draws, value:
        assert result.devices() == {device}


def test_small_things():
    months = ssgp.GaussianProcess(GP.kernel, 0.1, time_unit="M", duration=np.timedelta64(12, "M"))
    assert months.duration == 12
    for build in (
        lambda: kernels.Matern32(2.0) + GP.kernel,
        lambda: ssgp.GaussianProcess(GP.kernel, ssgp.ByGroup("band", {"a": 0.1})),
        lambda: ssgp.likelihoods.Gamma(2.0),
    ):
        assert len({build(), build()}) == 1
    with pytest.raises(ValueError, match="column 'x'.*not known"):
        ssgp.GaussianProcess(kernels.Matern32(6.0), 0.1, "x").condition(
            T, Y, inputs={"x": T}
        ).predict(derivative=1)
    with pytest.warns(UserWarning, match="harmonics") as caught:
        kernels.Periodic(1.0, 0.3, harmonics=2)
    assert caught[0].filename == __file__
    with pytest.raises(TypeError, match="fit has no gradient"):
        jax.grad(lambda y: ssgp.fit(GP, T, y).log_likelihood)(Y)
    nullable = pd.array([None, *Y[1:]], dtype="Float64")
    assert_close(GP.log_likelihood(T, nullable), GP.log_likelihood(T[1:], Y[1:]))
    with pytest.raises(TypeError, match="row 2 is '-'"):
        GP.log_likelihood([0, 1, 2], ["1", "2", "-"])


def test_a_numpyro_distribution_built_under_vmap():
    def build(mean):
        return ssgp.interop.numpyro_distribution(with_mean(mean), T)

    batch = jax.vmap(build)(np.array([0.0, 50.0]))
    assert (batch.batch_shape, batch.event_shape) == ((2,), (60,))
    assert_close(batch.log_prob(Y), [GP.log_likelihood(T, Y), GP.log_likelihood(T, Y - 50)])
    draws = batch.sample(jax.random.key(0), (3,))
    assert draws.shape == (3, 2, 60) and draws[:, 0].max() < 25 < draws[:, 1].min()
    assert batch.log_prob(draws).shape == (3, 2)


def test_very_many_draws_are_not_padded_and_begin_with_the_same():
    key = jax.random.key(0)
    posterior = GP.condition(T[:9], Y[:9])
    for source in GP, posterior:
        assert_close(source.sample(key, T[4::-1], 20_000)[:3], source.sample(key, T[4::-1], 3))


def test_too_many_labels_name_their_column():
    with pytest.raises(ValueError, match="column 'id' has so many labels"):
        kernels.Groups("id", range(2000))
    declared = pd.Series(pd.Categorical(["a"] * 60, ["a", "b"]))
    assert column_specs_of({"g": declared})[0].labels == ("a", "b")


def test_leaves_of_another_length_are_refused(tmp_path):
    eqx.tree_serialise_leaves(tmp_path / "leaves", GP.condition(T, Y))
    with pytest.raises(RuntimeError, match="shape"):
        eqx.tree_deserialise_leaves(tmp_path / "leaves", GP.condition(T[:50], Y[:50]))


def test_a_python_float_in_a_likelihood_is_restored(tmp_path):
    class Normal(eqx.Module):
        variance: float

        def log_prob(self, y, f):
            return -0.5 * (y - f) ** 2 / self.variance

    saved, like = (ssgp.LatentGaussianProcess(GP.kernel, Normal(x)) for x in (0.3, 1.0))
    eqx.tree_serialise_leaves(tmp_path / "leaves", saved)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "leaves", like)
    assert_close(loaded.log_likelihood(T, Y), saved.log_likelihood(T, Y))


def test_one_program_for_several_durations():
    score = jax.jit(lambda gp: gp.log_likelihood(T, Y))
    for duration in 0.5, 1.5:
        gp = ssgp.GaussianProcess(GP.kernel, 0.1, duration=duration)
        assert_close(score(gp), gp.log_likelihood(T, Y))


def test_a_query_before_the_start_spoils_no_other():
    gp = ssgp.GaussianProcess(kernels.Wiener(1.0), 0.1, lag=ssgp.ByRow(lambda t: 0 * t))
    posterior = gp.condition(T, Y + 5)
    found = posterior.predict([0.0, 1.0, -50.0]).mean
    assert_close(found[:2], posterior.predict([0.0, 1.0]).mean)
    assert np.isnan(found[2])


def outputs(seed, units):
    """Three outputs of one process, and a model of them, all in the given units."""
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 100, 120))
    which = rng.integers(0, 3, 120)
    y = 2 + np.sin(t / 7) * np.array([1, -1, 0.6])[which] + 0.2 * rng.standard_normal(120)
    groups = kernels.Groups("g", range(3), 0.5 * units**2, (units * [0.5, 0.4, 0.3])[:, None])
    noise, mean = (ssgp.ByGroup("g", dict(enumerate(x))) for x in (0.1 * units**2, 0 * units))
    gp = ssgp.GaussianProcess(groups * kernels.Matern12(10.0), noise, mean)
    return gp, t, y * units[which], which


@settings(max_examples=5)
@given(SEEDS)
def test_answers_ignore_the_other_queries_and_the_order_of_rows(seed):
    gp, t, y, which = outputs(seed, np.ones(3))
    rng = np.random.default_rng(seed)
    new = rng.uniform(-30, 130, 9)
    labels = rng.integers(0, 3, 9)
    whole = gp.condition(t, y, inputs={"g": which}).predict(new, inputs={"g": labels})
    table = pd.DataFrame({"t": t, "y": y, "g": which}).sample(frac=1, random_state=rng)
    some = rng.permutation(9)[:4]
    part = gp.condition(table.t, table.y, inputs=table).predict(
        new[some], inputs={"g": labels[some]}
    )
    assert_close([part.mean, part.variance], [whole.mean[some], whole.variance[some]])


@pytest.mark.filterwarnings("ignore:.*no maximum")
@settings(max_examples=4)
@given(SEEDS)
def test_a_fit_ignores_each_outputs_units(seed):
    found = []
    for units in np.ones(3), 10 ** np.random.default_rng(seed).uniform(-4, 4, 3):
        gp, t, y, which = outputs(seed, units)
        result = ssgp.fit(gp, t, y, inputs={"g": which}, fixed=["matern12.variance"])
        found.append(result.log_likelihood + np.log(units[which]).sum())
    assert abs(found[0] - found[1]) < 0.02


def test_a_saddle_is_not_called_an_optimum():
    gp, t, y, which = outputs(0, np.ones(3))
    start = gp.with_parameters({"groups.weights": np.zeros((3, 1))})
    with pytest.warns(UserWarning, match="weights of groups started at 0"):
        ssgp.fit(start, t, y, inputs={"g": which}, fixed=["matern12.variance"])

    class Shared(kernels.Derived):
        weights: jax.Array = ssgp.field("real")

        def build(self):
            return kernels.Groups("g", range(3), 0.01, self.weights) * kernels.Matern12(10.0)

    with pytest.warns(UserWarning, match="weights of shared started at 0"):
        ssgp.fit(ssgp.GaussianProcess(Shared(np.zeros((3, 1))), 0.1), t, y, inputs={"g": which})


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on memory")
def test_limits_are_refused_under_a_cap_on_memory():
    script = """
import resource, jax, pytest, jaxssgp as ssgp
gp = ssgp.GaussianProcess(ssgp.kernels.Cosine(3.0), 0.1)
posterior = gp.condition([0.0, 1.0], [1.0, 2.0])
counts = ssgp.LatentGaussianProcess(gp.kernel, ssgp.likelihoods.Poisson())
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
for call in (
    lambda: gp.sample(jax.random.key(0), [0.0], 10**10),
    lambda: posterior.sample(jax.random.key(0), shape=(10**5, 10**5)),
    lambda: ssgp.fit(gp, [0.0, 1.0], [1.0, 2.0], max_steps=10**8),
    lambda: ssgp.online.Forecaster(1.0, components=10**8),
    lambda: ssgp.kernels.Periodic(1.0, harmonics=10**8),
    lambda: posterior.predict(derivative=30),
    lambda: ssgp.particles.filter(jax.random.key(0), counts, [0.0], [1.0], num_particles=10**10),
    lambda: ssgp.particles.pimh(jax.random.key(0), counts, [0.0], [1.0], num_samples=10**10),
):
    with pytest.raises(ValueError, match="limit"):
        call()
"""
    subprocess.run([sys.executable, "-c", script], cwd=Path(ssgp.__file__).parents[1], check=True)


def test_labelled_values_find_their_entries():
    values = pd.Series({"b": 2.0, "a": 3.0})
    kernel = kernels.Regression(["a", "b"], [1.0, 1.0]) + kernels.Groups(
        "g", ["a", "b"], [1.0, 1.0]
    )
    names = "regression.variance", "groups.variance"
    changed = ssgp.GaussianProcess(kernel, 0.1).with_parameters(dict.fromkeys(names, values))
    assert_close([changed.parameters()[name] for name in names], [[3, 2]] * 2)
    assert_close(kernels.Spatial(["a", "b"], np.eye(2), values).lengthscale, [3, 2])


def test_a_prediction_of_integers_and_a_batch_as_a_table():
    prediction = ssgp.Prediction(np.array([1]), np.array([4]))
    assert_close(prediction.cdf([1.9]), [stats.norm.cdf(0.45)])
    assert_close(np.ravel(prediction.interval(0.9)), stats.norm(1, 2).interval(0.9))
    batch = ssgp.Prediction(np.array([[1], [2]]), np.array([[1], [1]]))
    assert_close(batch.mixture([0.25, 0.75]).mean, [1.75])
    with pytest.raises(ValueError, match="a batch of shape .* mixture"):
        batch.to_frame()


def test_labels_name_their_parameters_and_bounds():
    for labels in (0, 1), (False, True), ("north", "south\nwest"):
        gp = with_mean(ssgp.ByGroup("g", dict.fromkeys(labels, 0.0)))
        assert list(gp.parameters())[-2:] == [f"mean.{x}" for x in labels]
        assert len(ssgp.unconstrain(gp, fixed=["mean.*"])[0]) == 3
    gp = ssgp.GaussianProcess(kernels.Groups("g", ["a", "b"], [1.0, 1.0]), 0.1)
    high = pd.Series({"b": 100.0, "a": 2.0})
    free, rebuild = ssgp.unconstrain(gp, bounds={"groups.variance": (None, high)})
    assert_close(rebuild(free | {"groups.variance": np.full(2, 40.0)}).kernel.variance, [2, 100])


def test_with_no_data_every_batch_of_queries_has_one_start():
    posterior = ssgp.GaussianProcess(kernels.Wiener(1.0), 0.1).condition([], [])
    assert_close(posterior.predict(np.arange(3000.0)).variance, np.arange(3000.0))
    averages = ssgp.GaussianProcess(kernels.Wiener(1.0), 0.1, duration=3.0).condition([], [])
    assert_close(averages.predict([0.0, 1.0]).variance, [1, 2])


def test_a_components_gradient_needs_no_other_terms_column():
    def mean(size):
        weight = ssgp.ByRow(jax.tree_util.Partial(lambda a, t, x: a * jax.numpy.log(x), size), "x")
        gp = ssgp.GaussianProcess(GP.kernel + kernels.Weighted(kernels.Constant(), weight), 0.1)
        posterior = gp.condition(T, Y, inputs={"x": 1 + T})
        return posterior.predict([10.5], component=0).mean[0]

    def dense(size):
        K = np.exp(-abs(T[:, None] - T[None]) / 6) + size**2 * np.outer(*[np.log1p(T)] * 2)
        return np.exp(-abs(T - 10.5) / 6) @ np.linalg.solve(K + 0.1 * np.eye(60), Y)

    assert_close(jax.grad(mean)(0.5), (dense(0.5001) - dense(0.4999)) / 2e-4, 1e-5)

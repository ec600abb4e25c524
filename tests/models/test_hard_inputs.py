"""Inputs that would otherwise give a wrong answer without a word, or a crash."""

import datetime
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

import jaxssgp as ssgp
from jaxssgp import kernels, likelihoods, online

from ..cases import Relaxation, benchmark_series
from ..dense import Dense, assert_close

T, Y = benchmark_series(20)
GP = ssgp.GaussianProcess(kernels.Matern12(1.0), 0.1)
SCORE = Dense(GP, T, Y).log_likelihood


def with_mean(mean):
    return ssgp.GaussianProcess(GP.kernel, 0.1, mean)


class Halved(kernels.Matern12):
    def sde(self):
        inner = super().sde()
        return kernels.SDE(inner.F, inner.L, inner.Qc, inner.H / 2)


class Bent(ssgp.means.Linear):
    def __call__(self, t):
        return super().__call__(t) ** 2


def test_overrides_are_used():
    expected = Dense(
        ssgp.GaussianProcess(kernels.Matern12(1.0, 0.25), 0.1), T, Y - (1 + T / 2) ** 2
    )
    found = ssgp.GaussianProcess(Halved(1.0), 0.1, Bent(1.0, 0.5)).log_likelihood(T, Y)
    assert_close(found, expected.log_likelihood)


class Wave(eqx.Module):
    omega: float

    def __call__(self, t):
        return jnp.sin(self.omega * t)


def test_functions_go_by_what_they_compute(compilations):
    level = [1.0]

    def mean(t):
        return level[0] + 0 * t

    for level[0] in 1.0, 2.0:
        assert_close(with_mean(mean).log_likelihood(T, Y + level[0]), SCORE)
    model = with_mean(Wave(0.2))
    assert (model.mean(1.0), 2 * model.mean.omega) == (jnp.sin(0.2), 0.4)
    for again in False, True:
        compilations.clear()
        omega = 0.2 + again
        assert_close(with_mean(Wave(omega)).log_likelihood(T, Y + np.sin(omega * T)), SCORE)
        assert_close(with_mean(lambda t: 3 * t).log_likelihood(T, Y + 3 * T), SCORE)
        assert bool(compilations) != again


class Cubic(eqx.Module):
    scales: jax.Array = ssgp.field("constant")

    def log_prob(self, y, f):
        return -0.5 * (y - f) ** 2 / self.scales.sum()

    def moments(self, f):
        return f, self.scales.sum()


def test_a_likelihoods_own_constants_are_not_taken_for_one_a_row():
    posterior = ssgp.LatentGaussianProcess(GP.kernel, Cubic([0.02, 0.03, 0.05])).condition(T, Y)
    assert_close(
        posterior.predict(T[:3], noise=True).variance, Dense(GP, T, Y).predict(T[:3])[1] + 0.1
    )


def test_float64_values_with_float64_off():
    posterior, (stream, _) = GP.condition(1.7e9 + T, Y), online.Stream(GP).update(1.7e9, 1.0)
    for value in pickle.loads(pickle.dumps((posterior, stream))):
        with jax.enable_x64(False):
            found = value.predict([1.7e9 + 1])
        assert_close(found.mean, value.predict([1.7e9 + 1]).mean, 1e-12)


def test_time_zones():
    local = pd.date_range("2021-03-01", periods=20, freq="h", tz="Asia/Tokyo")
    naive = local[-1:].tz_convert(None)
    posterior, (stream, _) = GP.condition(local, Y), online.Stream(GP).update(local, Y)
    for value in posterior, stream:
        with pytest.raises(ValueError, match="local time or UTC"):
            value.predict(naive)
    for mixed in [local[0], naive[0]], [naive[0], datetime.timedelta(1)]:
        with pytest.raises(TypeError, match="mixes datetimes"):
            GP.log_likelihood(mixed, [0, 1])


def test_times_in_unusual_forms():
    local, expected = (
        pd.date_range("2021-03-01", periods=20, tz="Asia/Tokyo"),
        GP.log_likelihood(np.arange(20.0), Y),
    )
    periods = pd.period_range("2021-03-01", periods=20, freq="D")
    for t in *(xr.DataArray(Y, {"t": x}).t for x in (local, periods)), np.arange(20, dtype=np.int8):
        assert_close(GP.log_likelihood(t, Y), expected)
    assert GP.log_likelihood([np.nan, datetime.date(2020, 1, 1)], [np.nan, 1]) == GP.log_likelihood(
        [0], [1]
    )
    slow = ssgp.GaussianProcess(kernels.Matern12(1e5), 0.1)
    far = [datetime.datetime(1500, 1, 1), pd.Timestamp("2000-01-01").as_unit("ns")]
    assert_close(slow.log_likelihood(far, [1, 2]), slow.log_likelihood([0, 182_621], [1, 2]))
    with pytest.raises(ValueError, match="xarray coordinates"):
        GP.log_likelihood(xr.DataArray(T, {"i": T}), xr.DataArray(Y, {"i": T[::-1]}))
    monthly = ssgp.GaussianProcess(GP.kernel, 0.1, time_unit="M")
    assert_close(
        monthly.log_likelihood(pd.date_range("2020-01", periods=20, freq="MS"), Y), expected
    )


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_a_stream_of_narrow_parameters(dtype):
    gp = jax.tree.map(lambda x: x.astype(dtype), GP)
    assert_close(online.Stream(gp).update(T, Y)[0].log_likelihood, gp.filter(T, Y).log_likelihood)


@pytest.mark.parametrize(("dtype", "vague"), [(np.float32, 1e6), (np.float64, 1e16)])
def test_two_vague_terms_are_right(dtype, vague):
    def model(vague):
        kernel = kernels.Wiener(0.005, vague) + kernels.Cosine(12.0, vague)
        return ssgp.GaussianProcess(kernel, 0.003)

    # Each of the three vague states takes half the log of its variance from the likelihood.
    limit = Dense(model(1e6), T, Y).log_likelihood - 1.5 * np.log(vague / 1e6)
    for score in model(vague).log_likelihood, jax.jit(model(vague).log_likelihood):
        assert_close(score(T, jnp.asarray(Y, dtype)), limit, 1e-5)


def test_inside_shard_map():
    def scores(y):
        value, slope = jax.value_and_grad(lambda y: GP.log_likelihood(T, y))(y[0])
        return jnp.stack([value, online.Stream(GP).update(T, y[0])[0].log_likelihood, slope[0]])[
            None
        ]

    mesh = Mesh(np.array(jax.devices()), ("series",))
    found = jax.jit(jax.shard_map(scores, mesh=mesh, in_specs=P("series"), out_specs=P("series")))(
        np.outer([1, -1, 2, 1], Y)
    )
    assert_close(found[1], [SCORE, SCORE, Dense(GP, T, Y).alpha[0]])

    def of_model(scale):
        kernel = Relaxation(scale[0]) + kernels.Periodic(1.0, 9 * scale[0], 0.0, harmonics=1)
        model = ssgp.LatentGaussianProcess(kernel, likelihoods.Gaussian(0.1))
        return model.log_likelihood(T, Y)[None]

    run = jax.shard_map(of_model, mesh=mesh, in_specs=P("series"), out_specs=P("series"))
    assert_close(jax.jit(run)(np.arange(1.0, 5))[0], SCORE)


def test_without_jit():
    posterior = GP.condition(T[:4], Y[:4])
    with jax.disable_jit():
        assert_close(posterior.predict([0.2]).mean, Dense(GP, T[:4], Y[:4]).predict([0.2])[0])


def test_streams_that_are_donated_or_hold_an_empty_array():
    mean = jax.tree_util.Partial(lambda empty, t: empty.sum() * t, jnp.zeros(0))
    stream = online.Stream(with_mean(mean), online.RecursiveMLE(fixed=["mat*", "noise*"]))
    assert_close(stream.update(T, Y)[0].log_likelihood, SCORE)
    update = jax.jit(lambda stream: stream.update(T, Y)[0], donate_argnums=0)
    assert_close(update(online.Stream(GP)).log_likelihood, SCORE)
    assert GP.noise_variance == 0.1


def test_debug_nans_raises_no_alarm():
    with jax.debug_nans():
        posterior = ssgp.fit(GP, T, Y).model.condition(T, Y)
        assert np.isfinite(posterior.predict([1.0]).interval()).all()
        stream, _ = online.Stream(GP).update(T[0], Y[0])
        assert_close(stream.update(T[1:], Y[1:])[0].log_likelihood, SCORE)
        online.Forecaster(10, components=1, nu=0.5, learner=None).update(0.0, 1.0)


def test_the_numpyro_distribution():
    yerr = np.linspace(0.1, 1, 20)
    distribution = pickle.loads(
        pickle.dumps(ssgp.interop.numpyro_distribution(with_mean(2.0), T, yerr))
    )
    assert_close(distribution.log_prob(Y), Dense(with_mean(2.0), T, Y, yerr).log_likelihood)
    assert_close(
        np.stack([distribution.mean, distribution.variance]), np.stack([2 + 0 * T, 1.1 + yerr**2])
    )
    assert_close(distribution.sample(jax.random.key(0), (3000,)).var(0), 1.1 + yerr**2, 0.1)
    with pytest.raises(ValueError, match="needs noise=True"):
        GP.sample(jax.random.key(0), T, yerr=yerr)


def test_limits_are_named():
    (n,) = jax.export.symbolic_shape("n")
    with pytest.raises(ValueError, match="symbolic"):
        jax.export.export(jax.jit(GP.log_likelihood))(*[jax.ShapeDtypeStruct((n,), float)] * 2)
    mesh = jax.make_mesh((4,), ("series",), axis_types=(jax.sharding.AxisType.Explicit,))
    ys = jax.device_put(np.outer([1, -1, 1, 1], Y), jax.NamedSharding(mesh, P("series")))
    with pytest.raises(ValueError, match="explicit"):
        jax.jit(jax.vmap(lambda y: GP.log_likelihood(T, y)))(ys)


def test_a_nan_exposure_in_a_missing_row():
    counts, exposure = np.array([1, np.nan, 3]), np.array([1, np.nan, 2])
    model, plain = (
        ssgp.LatentGaussianProcess(GP.kernel, likelihoods.Poisson(x))
        for x in (exposure, exposure[::2])
    )
    assert_close(model.log_likelihood([0, 1, 2], counts), plain.log_likelihood([0, 2], counts[::2]))
    with pytest.raises(ValueError, match="row 1 is NaN"):
        model.log_likelihood([0, 1, 2], [1, 2, 3])

import itertools
import json
import os
import subprocess
import sys
import uuid
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxssgp as ssgp
from jaxssgp import approximations, kernels, likelihoods, online, solvers
from jaxssgp.online.passive_aggressive import Errors

from ..cases import KERNELS, Relaxation, awkward_series, benchmark_series
from ..dense import Dense, assert_close

T, Y = benchmark_series(40)
GP = ssgp.GaussianProcess(kernels.Matern32(1.5, 0.7), 0.2, 0.1)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.ssgp"


def test_kernels_and_models(path):
    values = [kernel for name, kernel in KERNELS.items() if name != "own kernels"]
    values += [
        ssgp.GaussianProcess(
            kernels.Matern12(np.float32(1), name="a"),
            0.0,
            ssgp.means.Linear(1, 2, origin=np.datetime64("2020-01-01T01")),
            solver=solvers.Parallel(),
            start=np.datetime64("2020"),
            initial_state=ssgp.State([1], [[2]]),
            time_unit="h",
        ),
        ssgp.LatentGaussianProcess(
            GP.kernel, likelihoods.Poisson([1, 2]), method=approximations.Variational()
        ),
    ]
    for value in values:
        ssgp.save(path, value)
        assert eqx.tree_equal(ssgp.load(path), value, typematch=True)
    assert [file.name for file in path.parent.iterdir()] == [path.name]


def test_posterior_with_datetimes(path):
    t, y, yerr = awkward_series()
    dates = pd.Timestamp("2021-03-01") + pd.to_timedelta(t, unit="D")
    posterior = GP.condition(dates, y, yerr)
    ssgp.save(path, posterior)
    loaded = ssgp.load(path)
    assert eqx.tree_equal(loaded.predict(), posterior.predict())
    with pytest.raises(TypeError, match="datetimes"):
        loaded.predict([1.0])


def test_streams_carry_on_bit_for_bit_in_another_process(tmp_path):
    streams = (
        online.Stream(GP, online.PassiveAggressive()),
        online.Forecaster(10, components=1, nu=0.5),
    )
    expected = []
    for i, stream in enumerate(streams):
        stream, _ = stream.update(T[:20], Y[:20])
        ssgp.save(tmp_path / str(i), stream)
        stream, prediction = stream.update(T[20:], Y[20:])
        expected.append(
            [*prediction.mean.tolist(), *prediction.variance.tolist(), float(stream.log_likelihood)]
        )
    script = f"""
import jax, json, jaxssgp
jax.config.update("jax_enable_x64", True)
for name in "01":
    stream, p = jaxssgp.load(name).update({T[20:].tolist()}, {Y[20:].tolist()})
    print(json.dumps([*p.mean.tolist(), *p.variance.tolist(), float(stream.log_likelihood)]))
"""
    environment = os.environ | {"PYTHONPATH": str(Path(ssgp.__file__).parents[1])}
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment)
    assert [json.loads(line) for line in output.splitlines()] == expected


def test_own_classes_need_a_template(path):
    def build(seed, rate):
        network = eqx.nn.MLP("scalar", "scalar", 3, 1, key=jax.random.key(seed))
        return ssgp.GaussianProcess(GP.kernel + Relaxation(rate), 0.1, network)

    ssgp.save(path, build(0, 2.0))
    with pytest.raises(ValueError, match="Relaxation of your own.*like="):
        ssgp.load(path)
    with pytest.raises(ValueError, match="Give `like` the saved structure"):
        ssgp.load(path, like=ssgp.GaussianProcess(GP.kernel + GP.kernel, 0.1))
    assert eqx.tree_equal(ssgp.load(path, like=build(1, 5.0)), build(0, 2.0))


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    ssgp.save(path, GP)
    before = path.read_bytes()
    with pytest.raises(TypeError, match="got dict"):
        ssgp.save(path, {})
    with pytest.raises(ValueError, match="must be one number"):
        ssgp.save(path, jax.tree.map(lambda x: np.stack([x, x]), GP))

    def crash(*args, **kwargs):
        raise OSError("disk full")

    monkeypatch.setattr(np, "save", crash)
    with pytest.raises(OSError, match="disk full"):
        ssgp.save(path, GP.kernel)
    assert path.read_bytes() == before
    assert len(list(path.parent.iterdir())) == 1


@settings(max_examples=150)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_damage_is_refused_or_harmless(path, place, mask):
    ssgp.save(path, GP)
    content = bytearray(path.read_bytes())
    index = int(place * len(content))
    content[index] ^= mask
    path.write_bytes(content if mask else content[:index])
    try:
        loaded = ssgp.load(path)
    except ValueError as error:
        assert "truncated, damaged" in str(error)
    else:
        assert mask
        assert eqx.tree_equal(loaded, GP)


@pytest.mark.parametrize(
    ("manifest", "message"),
    [
        ({"format": "jaxssgp", "version": 5}, "newer.*Upgrade"),
        ({"format": "other", "version": 1}, "another kind"),
        (
            {"format": "jaxssgp", "version": 1, "arrays": 0, "value": {"type": "os.system"}},
            "damaged",
        ),
    ],
)
def test_foreign_files(path, manifest, message):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("manifest.json", json.dumps(manifest))
    with pytest.raises(ValueError, match=message):
        ssgp.load(path)


def test_float_types_across_processes(path):
    ssgp.save(path, GP)
    with jax.enable_x64(False):
        assert ssgp.load(path).noise_variance == float(GP.noise_variance)
        single = jax.tree.map(np.float32, ssgp.GaussianProcess(kernels.Matern12(1), 0.1))
        stream, _ = online.Stream(single).update(1.7e9 + 0.1, jnp.ones(()))
        assert stream.log_likelihood.dtype == np.float32
        expected = stream.predict(1.7e9 + 0.6).mean
        ssgp.save(path, stream)
    assert_close(ssgp.load(path).predict(1.7e9 + 0.6).mean, expected, 1e-6)


def with_inputs():
    each = ssgp.ByGroup("band", {"g": 1.0, 2: 0.5})
    place = kernels.Spatial("x", [0.0, 1.0], 2.0) * kernels.Groups(
        "band", ["g", 2], 0.3, [[1.0], [2.0]]
    )
    kernel = kernels.Weighted(GP.kernel, each, "x") + kernels.Regression("x") + place
    inputs = {"band": ["g", 2, 2, "g"], "x": [0, 1, 1, 0], "d": [0.1, 0.2, 0, 0.1]}
    return ssgp.GaussianProcess(kernel, each, "x", lag=each, duration="d"), inputs


def test_files_of_version_2():
    """The expected values are those of the objects that were saved."""
    folder, (model, _) = Path(__file__).parents[1] / "saved", with_inputs()
    expected = json.loads((folder / "expected.v2.json").read_text())
    assert eqx.tree_equal(ssgp.load(folder / "model.v2.ssgp"), model)
    for name, (mean, variance) in expected.items():
        value = ssgp.load(folder / f"{name}.v2.ssgp")
        prediction = value.predict([6.0], inputs={"band": 2, "x": 0.5})
        assert_close([prediction.mean[0], prediction.variance[0]], [mean, variance])


def test_files_saved_by_3c71fc8():
    folder = Path(__file__).parents[1] / "saved"
    for name, expected in json.loads((folder / "expected.3c71fc8.json").read_text()).items():
        value = ssgp.load(folder / f"{name}.v2.ssgp")
        prediction = value.predict([61.0 if name == "autofit" else 10.0], inputs={"price": 0.5})
        assert_close([prediction.mean[0], prediction.variance[0]], expected)


def test_files_of_version_3():
    folder = Path(__file__).parents[1] / "saved"
    expected = json.loads((folder / "expected.v3.json").read_text())
    result = ssgp.load(folder / "result.v3.ssgp")
    forecast = result.forecast(30)
    assert [str(forecast.times[-1]), str(result.outliers[0])] == expected["times"]
    assert_close(forecast.interval()[1][::6], expected["upper"], 1e-7)
    stream, prediction = ssgp.load(folder / "gated.v3.ssgp").update(5.0, 70.0)
    assert prediction.outlier
    assert_close(stream.predict(5.0).mean, expected["level"])


@pytest.mark.parametrize("version", [3, 4])
def test_a_saved_stream_of_unlike_terms_carries_on(version):
    """Version 3 kept its state grouped by the terms' sizes, and version 4 keeps their order."""
    stream = ssgp.load(Path(__file__).parents[1] / "saved" / f"terms.v{version}.ssgp")
    t = np.arange(12.0) / 3
    stream, _ = stream.update(t[8:], np.sin(t[8:]))
    assert_close(stream.log_likelihood, Dense(stream.model, t, np.sin(t)).log_likelihood)


def test_files_of_version_4():
    folder = Path(__file__).parents[1] / "saved"
    t = np.arange(6.0)
    fits = ssgp.load(folder / "fits.v4.ssgp")
    second = Dense(fits["b"].model, t + 6, np.sin(t + 6))
    assert fits.labels == ("a", "b")
    assert_close(fits.log_likelihood[1], second.log_likelihood)
    expected = fits["b"].model.condition(t + 6, np.sin(t + 6)).predict([8.5])
    assert_close(fits.predict([8.5], inputs={"id": "b"}).mean, expected.mean)
    forced = ssgp.load(folder / "forced.v4.ssgp")
    assert_close(forced.log_likelihood(t, np.sin(t), inputs={"which": t % 2}), -6.87640069, 1e-8)
    latent = ssgp.load(folder / "processes.v4.ssgp")
    assert latent.series == "id" and latent.mean["log_std"] == -1
    assert_close(latent.kernel["mean"].loadings, [[1, 0], [0.5, 1], [-0.3, 0.8]])
    averaged = ssgp.load(folder / "averaged.v4.ssgp")
    assert_close(averaged.forecast(1).interval(0.8), [[25.57678443], [32.0905273]], 1e-8)


class Pair(eqx.Module):
    a: jax.Array
    b: dict

    def __call__(self, t):
        return self.a * t


def test_own_arrays_go_by_name(path):
    def model(mean):
        return ssgp.GaussianProcess(GP.kernel, ssgp.ByRow(mean), mean)

    key = jax.random.key(3)
    ssgp.save(path, model(Pair(np.array(1.0), {"x": np.array(2.0), "key": key, "c": 0.5})))
    reordered = type(
        "Pair",
        (eqx.Module,),
        {"__annotations__": {"b": dict, "a": jax.Array}, "__call__": Pair.__call__},
    )
    like = reordered({"x": np.array(0.0), "key": jax.random.key(0), "c": 0.0}, np.array(0.0))
    loaded = ssgp.load(path, like=model(like))
    for mean in loaded.mean, loaded.noise_variance.function:
        assert (mean.a, mean.b["x"], mean.b["key"], mean.b["c"]) == (1, 2, key, 0.5)
    with pytest.raises(ValueError, match="Give `like` the saved structure"):
        ssgp.load(path, like=model(Pair(np.array(1.0), {"y": np.array(2.0), "key": key, "c": 0.5})))


def test_special_files_private_files_and_inflation(path, monkeypatch):
    os.mkfifo(path)
    with pytest.raises(ValueError, match="not a regular file"):
        ssgp.save(path, GP)
    path.unlink()
    path.touch(0o600)
    modes = []
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(os.fstat(file).st_mode & 0o777))
    ssgp.save(path, GP)
    assert modes == [0o600] == [path.stat().st_mode & 0o777]
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(2**25))
    with pytest.raises(ValueError, match="would inflate"):
        ssgp.load(path)


def test_files_of_version_1():
    """These files were written once, and must open in every later release."""
    folder = Path(__file__).parents[1] / "saved"
    for name, (mean, variance) in json.loads((folder / "expected.json").read_text()).items():
        value = ssgp.load(folder / f"{name}.v1.ssgp")
        if name != "posterior":
            value, _ = value.update(5.0, 0.3)
        prediction = value.predict([6.0])
        if isinstance(value, online.Stream) and isinstance(value._filter.memory, Errors):
            # Its variances are now widened by the errors that it has seen since.
            variance = value._filter.learner._widened(value._filter.memory, variance)
        assert_close([prediction.mean[0], prediction.variance[0]], [mean, variance])


class Repeated(Relaxation):
    times: int = eqx.field(static=True, default=1)


class PlainPoisson:
    def log_prob(self, y, f):
        return y * f - jax.numpy.exp(f)


def test_own_settings_and_plain_classes(path):
    likelihood = PlainPoisson()
    saved = ssgp.LatentGaussianProcess(Repeated(2.0, times=3, name="a"), likelihood)
    ssgp.save(path, saved)
    loaded = ssgp.load(path, like=ssgp.LatentGaussianProcess(Repeated(1.0), likelihood))
    assert eqx.tree_equal(loaded, saved)


class Waves(eqx.Module):
    periods: tuple | None = eqx.field(static=True)

    def __call__(self, t):
        return t * len(self.periods or ())


def test_a_static_sequence_is_the_saved_one_or_is_refused(path):
    for saved, own in itertools.product([(7, 30), (1,), (2,), (), None], repeat=2):
        ssgp.save(path, ssgp.GaussianProcess(GP.kernel, 0.1, Waves(saved)))
        like = ssgp.GaussianProcess(GP.kernel, 0.1, Waves(own))
        if len(saved or ()) == len(own or ()):
            assert ssgp.load(path, like=like).mean.periods == saved
        else:
            with pytest.raises(ValueError, match="entries in periods"):
                ssgp.load(path, like=like)


def test_other_constants_must_be_the_saved_ones(path):
    for saved, own in [
        ({"week": 7, "year": 365}, {"week": 1}),
        ({"year": 7}, {"week": 7}),
        ((uuid.SafeUUID.safe,), (uuid.SafeUUID.unsafe,)),
        (frozenset([7]), frozenset([1])),
        (range(3), range(4)),
    ]:
        models = [ssgp.GaussianProcess(GP.kernel, 0.1, Waves(x)) for x in (saved, own)]
        ssgp.save(path, models[0])
        assert ssgp.load(path, like=models[0]).mean.periods == saved
        with pytest.raises(ValueError, match="in periods.*but `like` has"):
            ssgp.load(path, like=models[1])


class Capped(eqx.Module):
    cap: float | None
    slope: jax.tree_util.Partial

    def __call__(self, t):
        return self.slope(t) if self.cap is None else jax.numpy.minimum(self.slope(t), self.cap)


def test_floats_are_restored_beside_none_and_inside_any_pytree(path):
    def model(cap, slope):
        mean = Capped(cap, jax.tree_util.Partial(jax.numpy.multiply, slope))
        return ssgp.GaussianProcess(GP.kernel, 0.1, mean)

    for cap, own, expected in (0.5, None, 0.5), (None, 0.5, 6.0):
        ssgp.save(path, model(cap, 2.0))
        assert ssgp.load(path, like=model(own, 1.0)).mean(3.0) == expected

"""A user's code counts by what it computes now, whatever was computed before."""

import dataclasses
import sys
import threading
import types
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxssgp as ssgp
from jaxssgp import compiling, kernels

from ..dense import Dense, assert_close

T = np.arange(60.0)
Y = np.sin(T / 9)
R = 2.0
PLAIN = ssgp.GaussianProcess(kernels.Matern12(6.0), 0.1)


@pytest.fixture
def set_global(monkeypatch):
    return lambda value: monkeypatch.setattr(sys.modules[__name__], "R", value)


class Built(kernels.Derived):
    def build(self):
        return kernels.Matern12(3 * R)


class ByEquations(kernels.Kernel):
    def sde(self):
        one = jnp.ones((1, 1))
        return kernels.SDE(-one / (3 * R), one, 2 * one / (3 * R), one, one)


@pytest.mark.parametrize("kind", [Built, ByEquations])
def test_a_kernel_that_reads_a_global(kind, set_global):
    gp = ssgp.GaussianProcess(kind(), 0.1)
    for value in 2.0, 20.0, 2.0:
        set_global(value)
        expected = Dense(ssgp.GaussianProcess(kernels.Matern12(3 * value), 0.1), T, Y)
        assert_close(gp.log_likelihood(T, Y), expected.log_likelihood)


class InClosedForm(ByEquations):
    def transition(self, dt):
        A = jnp.exp(-dt / (3 * R)).reshape(1, 1)
        return A, 1 - A**2


def test_blocks_a_factor_and_a_chain_see_a_new_transition(set_global, tuned):
    wide = kernels.Periodic(7.0, 1.5, harmonics=5) * kernels.Matern32(50.0)
    blocks, gp = (ssgp.GaussianProcess(x, 0.1) for x in (wide + InClosedForm(), InClosedForm()))
    assert blocks.explain(T, Y).method == "blocks"
    latent = ssgp.LatentGaussianProcess(gp.kernel, ssgp.likelihoods.Gaussian(0.1))
    for value in 2.0, 20.0:
        set_global(value)
        same = kernels.Matern12(3 * value)
        expected = Dense(ssgp.GaussianProcess(wide + same, 0.1), T, Y)
        assert_close(blocks.log_likelihood(T, Y), expected.log_likelihood)
        expected = Dense(ssgp.GaussianProcess(same, 0.1), T, Y)
        factor = gp.factor(T)
        assert_close(factor.solve(Y), expected.alpha)
        chain = ssgp.particles.pimh(jax.random.key(0), latent, T, Y, num_samples=400)
        assert_close(chain.samples.mean(0), expected.predict(T)[0], 0.06)
    set_global(2.0)
    with pytest.raises(ValueError, match="has changed since `factor`"):
        factor.solve(Y)


def test_a_field_that_is_declared_anew():
    for kind, rate in ("positive", 0.01), ("real", -0.01):

        class Decay(eqx.Module):
            rate: jax.Array = ssgp.field(kind)

            def __call__(self, t):
                return jnp.exp(-self.rate * t)

        found = ssgp.GaussianProcess(PLAIN.kernel, 0.1, Decay(rate)).log_likelihood(T, Y)
        assert_close(found, Dense(PLAIN, T, Y - np.exp(-rate * T)).log_likelihood)


@pytest.mark.parametrize("frozen", [False, True])
def test_plain_dataclasses_that_hold_arrays(frozen):
    @dataclasses.dataclass(frozen=frozen)
    class Template:
        values: np.ndarray

        def __call__(self, t):
            return jnp.interp(t, T, self.values)

    for share in 0.5, 0.7:
        gp = ssgp.GaussianProcess(PLAIN.kernel, 0.1, Template(share * Y))
        assert_close(gp.log_likelihood(T, Y), Dense(PLAIN, T, (1 - share) * Y).log_likelihood)
        assert gp.parameters().keys() == PLAIN.parameters().keys()


def test_a_callback_is_no_change():
    def mean(t):
        kind = jax.ShapeDtypeStruct((), t.dtype)
        return jax.pure_callback(lambda x: 0.01 * x, kind, t, vmap_method="sequential")

    found = ssgp.GaussianProcess(PLAIN.kernel, 0.1, mean).condition(T, Y + 0.01 * T).predict()
    assert_close(found.mean - 0.01 * T, Dense(PLAIN, T, Y).predict(T)[0])


def test_the_librarys_own_code_is_not_traced(monkeypatch):
    def version(code):
        return compiling.version_of(compiling.Use(code, (jax.ShapeDtypeStruct((), float),)))

    traced = []
    monkeypatch.setattr(compiling, "fingerprint", lambda *arguments: traced.append(arguments))
    line = version(ssgp.means.Linear(0.0, 1.0))
    assert line == version(ssgp.means.Linear(2.0, 3.0))
    assert not traced
    assert line != version(ssgp.ByRow(lambda t: R * t))
    assert traced


def test_a_likelihood_whose_attribute_changes():
    class Normal:
        variance = 0.1

        def log_prob(self, y, f):
            return -0.5 * ((y - f) ** 2 / self.variance + jnp.log(2 * np.pi * self.variance))

    likelihood = Normal()
    model = ssgp.LatentGaussianProcess(kernels.Matern12(6.0), likelihood)
    for likelihood.variance in 0.1, 0.7:
        expected = Dense(ssgp.GaussianProcess(model.kernel, likelihood.variance), T, Y)
        assert_close(model.log_likelihood(T, Y), expected.log_likelihood, 1e-7)


def test_a_derivative_rule_that_changes():
    def gradient(factor):
        @jax.custom_jvp
        def mean(t):
            return 0.01 * t

        mean.defjvp(lambda primals, tangents: (mean(*primals), factor * tangents[0]))
        gp = ssgp.GaussianProcess(kernels.Constant(), 0.1, mean)
        return jax.grad(gp.log_likelihood)(T, Y)

    assert_close(gradient(10.0), 10 * gradient(1.0))


def test_a_posterior_never_mixes_two_versions(set_global):
    gp = ssgp.GaussianProcess(kernels.Matern12(6.0), 0.1, lambda t: R + 0 * t)
    posterior = gp.condition(T, Y)
    result = ssgp.fit(gp, T, Y + T % 2)
    set_global(10.0)
    with pytest.raises(ValueError, match="has changed since"):
        posterior.predict([10.0])
    with pytest.raises(ValueError, match="has changed since"):
        jax.jit(lambda posterior: posterior.predict([10.0]))(posterior)
    with pytest.raises(ValueError, match="has changed since `fit`"):
        result.standard_errors()


def test_a_model_keeps_its_own_copy_of_an_array():
    class Line(eqx.Module):
        slope: np.ndarray

        def __call__(self, t):
            return self.slope[0] * t

    slope = np.array([0.01])
    gp = ssgp.GaussianProcess(kernels.Matern12(6.0), 0.1, Line(slope))
    before = gp.log_likelihood(T, Y)
    slope[0] = 5
    assert gp.log_likelihood(T, Y) == before


def test_threads_share_nothing(tmp_path):
    filters = list(warnings.filters)
    found = {}

    def work(number):
        gp = ssgp.GaussianProcess(kernels.Matern12(1.0 + number), 0.1)
        for _ in range(20):
            ssgp.save(tmp_path / str(number), gp)
            found[number] = ssgp.load(tmp_path / str(number)).log_likelihood(T, Y)

    threads = [threading.Thread(target=work, args=(number,)) for number in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert warnings.filters == filters
    for number in range(4):
        gp = ssgp.GaussianProcess(kernels.Matern12(1.0 + number), 0.1)
        assert_close(found[number], Dense(gp, T, Y).log_likelihood)


def test_every_way_to_read_a_changing_value(set_global, monkeypatch, tmp_path):
    settings = types.ModuleType("settings_of_a_test")
    monkeypatch.setitem(sys.modules, settings.__name__, settings)

    class Reads:
        def __init__(self):
            self.level = R

        def __getitem__(self, key):
            return R

    class Pair(NamedTuple):
        first: float

        def level(self):
            return R

    class Options(dict):
        pass

    def level_of(module):
        return module.level

    def imports(t):
        import settings_of_a_test

        return settings_of_a_test.level + 0 * t

    reads = Reads()
    options = Options()
    name = "level"
    file = str(tmp_path / "level.txt")
    means = [
        lambda t: Reads().level + 0 * t,
        lambda t: reads["any"] + 0 * t,
        lambda t: Pair(0.0).level() + 0 * t,
        lambda t: options.level + 0 * t,
        lambda t: level_of(settings) + 0 * t,
        lambda t: getattr(settings, name) + 0 * t,
        lambda t: np.genfromtxt(file) + 0 * t,
        imports,
    ]
    kernel = kernels.Matern12(6.0)
    for level in 2.0, 3.0:
        set_global(level)
        np.savetxt(file, [level])
        settings.level = options.level = level
        expected = Dense(ssgp.GaussianProcess(kernel, 0.1, level), T, Y).log_likelihood
        for mean in means:
            assert_close(ssgp.GaussianProcess(kernel, 0.1, mean).log_likelihood(T, Y), expected)

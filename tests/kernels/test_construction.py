import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxssgp as ssgp
from jaxssgp import kernels as k

from ..cases import KERNELS, Relaxation
from ..dense import assert_close, covariance

ONE = [[1.0]]


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: k.Matern32(-1.0), ValueError, "lengthscale must be finite and above 0"),
        (lambda: k.Matern32(1.0, -1.0), ValueError, "variance must be finite and not negative"),
        (lambda: k.Matern32("1"), TypeError, "lengthscale must be a real number"),
        (lambda: k.Matern32([1.0, 2.0]), ValueError, "one number.*vmap"),
        (lambda: k.Matern(1.0, nu=2), ValueError, "half-integer"),
        (lambda: k.SquaredExponential(1.0, order=5), ValueError, "even"),
        (lambda: k.SpectralMatern([1, 2], [1], [1, 1]), ValueError, "one entry for each component"),
        (lambda: k.CARMA([5.0, 1.0, 1.0], [1.0]), ValueError, "not stable"),
        (lambda: k.LinearSDE(ONE, ONE, ONE, ONE), ValueError, "not stable.*P0"),
        (lambda: k.LinearSDE(ONE, ONE, [[-1]], ONE, ONE), ValueError, "Qc must be symmetric"),
        (lambda: k.LinearSDE(ONE, ONE, ONE, [1.0]), ValueError, r"H must have shape \(1, 1\)"),
        (lambda: Relaxation(0.0), ValueError, "not stable"),
        (lambda: k.Wiener(1.0) * k.Matern32(1.0), TypeError, r"Wiener \* Matern32 has no state"),
        (lambda: k.Linear() * k.Linear(), TypeError, "no state-space"),
        (lambda: -2.0 * k.Constant(), ValueError, "factor"),
        (lambda: k.Constant() + 1.0, TypeError, "only to a kernel"),
        (lambda: k.Constant(name="a") * k.Linear(name="a"), ValueError, "Two kernels"),
        (lambda: k.Constant(name="mean"), ValueError, "reserved"),
        (lambda: k.Periodic(1.0) * k.Periodic(2.0) * k.Periodic(3.0), ValueError, "limit is 1024"),
        (lambda: k.Wiener(1.0).spectral_density(1.0), ValueError, "not stationary"),
        (lambda: (k.Cosine(1.0) + k.Matern12(1.0)).spectral_density(1.0), ValueError, "lines"),
        (lambda: k.Wiener(1.0)([1.0], [-1.0]), ValueError, "before the model's start"),
    ],
)
def test_mistakes(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_too_few_harmonics():
    with pytest.warns(UserWarning, match="needs harmonics=9"):
        k.Periodic(1.0, 0.3, harmonics=6)
    assert k.Periodic(1.0, 0.3, harmonics=9)(0.0, 0.0) >= 0.99


def test_parameter_names():
    twice = k.Matern32(1, 2)
    kernel = sum([twice, np.float64(2) * k.Matern32(3, name="slow") * twice, k.Constant() * 2])
    gp = ssgp.GaussianProcess(kernel, 0.1, ssgp.means.Linear(0, 1))
    prefixes = ["matern32", "slow", "matern32_1"]
    names = [f"{prefix}.{field}" for prefix in prefixes for field in ("lengthscale", "variance")]
    assert list(gp.parameters()) == [
        *names,
        "constant.variance",
        "noise_variance",
        "mean.intercept",
        "mean.slope",
    ]
    changed = gp.with_parameters({"matern32_1.variance": 5}).parameters()
    assert (changed["matern32.variance"], changed["matern32_1.variance"]) == (2, 5)
    with pytest.raises(ValueError, match=r"slow\.variance must be finite"):
        gp.with_parameters({"slow.variance": -1})


@pytest.mark.parametrize(
    "name", ["matern52", "squared exponential", "spectral matern", "carma", "equal blocks"]
)
def test_spectral_density(name):
    lag, frequency = np.linspace(0, 60, 24_001), np.array([0.0, 0.4, -1.0])
    waves = np.cos(2 * np.pi * lag[:, None] * frequency)
    expected = 2 * integrate.simpson(covariance(KERNELS[name], lag, [0.0]) * waves, x=lag, axis=0)
    assert_close(KERNELS[name].spectral_density(frequency), expected, 1e-7)


def test_the_spectrum_of_a_sum_has_a_gradient_and_no_lapack_call_that_could_deadlock():
    def density(lengthscale):
        return (k.Matern12(lengthscale) + k.Matern32(2.0)).spectral_density(np.full(3, 0.5)).mean()

    expected = 2 * (1 - np.pi**2) / (1 + np.pi**2) ** 2
    assert_close(jax.grad(density)(1.0), expected, 1e-12)
    assert "lapack" not in jax.jit(density).lower(1.0).as_text()


def test_program_size_does_not_grow_with_the_components():
    def operations(program):
        # Not the lines of its text, where two calls share a function if their shapes coincide.
        inner = [x for each in program.eqns for x in jax.tree.leaves(each.params)]
        return len(program.eqns) + sum(operations(x) for x in inner if hasattr(x, "eqns"))

    def size(count):
        gp = ssgp.GaussianProcess(k.SpectralMatern(*jnp.ones((3, count)), nu=1.5), 0.1)
        return operations(jax.make_jaxpr(gp.log_likelihood)(jnp.arange(9.0), jnp.ones(9)))

    assert size(30) <= size(3)


def test_an_own_kernel_that_forgets_its_start():
    class Forgetful(k.Kernel):
        def sde(self):
            return k.SDE([[0.0]], [[1.0]], [[1.0]], [[1.0]], [[1.0]])

    with pytest.raises(ValueError, match="Set stationary = False"):
        Forgetful()

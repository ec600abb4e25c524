"""Long data on a device other than the host's stay there. A second CPU stands in for a GPU."""

import contextlib
import tracemalloc

import jax
import numpy as np
import pytest

import jaxssgp as ssgp
from jaxssgp import kernels as k

from ..dense import assert_close

N = 150_000
RNG = np.random.default_rng(0)
T = np.cumsum(RNG.uniform(0.01, 0.19, N))
X, BAND = RNG.standard_normal(N), RNG.integers(2, size=N)
Y = np.where(RNG.random(N) < 0.01, np.nan, np.sin(T) + 0.3 * RNG.standard_normal(N) + X + BAND)
ASKED = np.append(RNG.uniform(1, 100, 1200), 1e5)
PLAIN = ssgp.GaussianProcess(k.Matern32(1.0), 1.0, 0.2)
WITH_INPUTS = ssgp.GaussianProcess(
    k.Wiener(0.1, 1.0) + k.Regression("x"), 0.1, ssgp.ByGroup("band", {0: 0.0, 1: 0.5})
)


def there(tree):
    return jax.device_put(tree, jax.devices()[1])


@contextlib.contextmanager
def nothing_long_on_the_host(monkeypatch):
    """JAX lets the host read a CPU's arrays whatever the guard says, so NumPy is watched too."""

    def watched(function):
        def call(array, *arguments, **options):
            assert not isinstance(array, jax.Array) or array.size < 1000
            return function(array, *arguments, **options)

        return call

    with monkeypatch.context() as patch, jax.transfer_guard_device_to_device("disallow"):
        for name in "asarray", "array":
            patch.setattr(np, name, watched(getattr(np, name)))
        tracemalloc.start()
        try:
            yield
            assert tracemalloc.get_traced_memory()[1] < 2 * N
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize("gp", [PLAIN, WITH_INPUTS], ids=["plain", "unsorted, with inputs"])
def test_the_answers_are_the_hosts_and_nothing_long_moves(gp, monkeypatch):
    rows = np.arange(N) if gp is PLAIN else RNG.permutation(N)
    given = T[rows], Y[rows], np.full(N, 0.1), {"x": X[rows], "band": BAND[rows]}

    def answers(t, y, yerr, inputs):
        result = ssgp.fit(gp, t, y, yerr, inputs=inputs, progress=False)
        posterior = gp.condition(t, y, yerr, inputs=inputs)
        own = posterior.leave_one_out()
        return [
            gp.log_likelihood(t, y, yerr, inputs=inputs),
            (result.log_likelihood, result.converged),
            posterior.predict(ASKED, inputs={"x": 1.0, "band": 1}, noise=True),
            (own.std, own.interval(), own.quantile(0.1), own.cdf(y), own.log_prob(y)),
        ]

    on_device = there(given)
    answers(*on_device)
    with nothing_long_on_the_host(monkeypatch):
        found = answers(*on_device)
    for ours, expected in zip(*map(jax.tree.leaves, (found, answers(*given))), strict=True):
        assert ours.devices() == {jax.devices()[1]}
        np.testing.assert_allclose(ours, expected, 1e-7, 1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_every_other_question_works(dtype):
    t, y = (x[:1500][::-1].astype(dtype) for x in (T, Y))

    def answers(t, y):
        posterior, result = PLAIN.condition(t, y), ssgp.fit(PLAIN, t, y)
        return [
            (posterior.covariance(ASKED[:3]), posterior.states, posterior.kl_divergence()),
            (posterior.predict([200.0], derivative=1), posterior.sample(jax.random.key(0), [9.0])),
            (PLAIN.filter(t, y).filtered, posterior.predict([1.0]).std, result.standard_errors()),
        ]

    with jax.enable_x64(dtype == np.float64):
        found, expected = answers(*there((t, y))), answers(*jax.device_put((t, y)))
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert ours.devices() == {jax.devices()[1]} and ours.dtype == dtype
        assert_close(ours, theirs, 1e-6 if dtype == np.float64 else 1e-2)


def test_bad_rows_are_named_as_on_the_host():
    t, y, x, band = (column[:1500] for column in (T, np.nan_to_num(Y), X, BAND))

    def spoilt(column, value):
        return np.where(np.arange(1500) == 7, value, column)

    for given in [
        (spoilt(t, np.nan), y, None, x, band),
        (t, spoilt(y, np.inf), None, x, band),
        (t, y, spoilt(0 * y, -1), x, band),
        (t, y, None, spoilt(x, np.nan), band),
        (t, y, None, x, spoilt(band, 2)),
    ]:
        *rows, own_x, own_band = there(given)
        with pytest.raises(ValueError, match="row 7"):
            WITH_INPUTS.log_likelihood(*rows, inputs={"x": own_x, "band": own_band})
    with pytest.raises(ValueError, match="float32"):
        PLAIN.log_likelihood(*there((np.float32(t + 2_460_000), y)))
    dates = np.datetime64("2020") + np.arange(1500) * np.timedelta64(1, "h")
    assert_close(PLAIN.log_likelihood(dates, there(y)), PLAIN.log_likelihood(dates, y))
    with pytest.raises(TypeError, match="one kind of time"):
        PLAIN.condition(*there((t, y))).predict(dates[:1])

"""Random kernel trees, grids, gaps and scales, against the dense answer."""

import jax
import numpy as np
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxssgp as ssgp
from jaxssgp import kernels as k

from ..dense import Dense, assert_close, assert_predicts

ATOMS = [
    lambda a, b: k.Matern12(a, b),
    lambda a, b: k.Matern32(a, b),
    lambda a, b: k.SHO(a, b),
    lambda a, b: k.Cosine(a, b),
    lambda a, b: k.Constant(b),
]
positive = st.floats(0.2, 5)
atoms = st.builds(lambda atom, a, b: atom(a, b), st.sampled_from(ATOMS), positive, positive)
products = st.builds(lambda a, b, c, factor: factor * (a + b) * c, atoms, atoms, atoms, positive)
trees = st.builds(lambda a, b, add: a + b if add else a * b, products, atoms, st.booleans())
run = jax.jit(lambda gp, t, y, queries: gp.condition(t, y).predict(queries))


def series(seed, scale):
    rng = np.random.default_rng(seed)
    steps = rng.choice([0, 1e-9, 0.01, 0.3, 1, 1e4], 30, p=[0.1, 0.1, 0.2, 0.3, 0.25, 0.05])
    t, y = rng.permutation(np.cumsum(steps)), rng.standard_normal(30)
    y[rng.random(30) < 0.2] = np.nan
    return scale * t, y, scale * (rng.choice(t, 6) + rng.choice([-1, 0, 0.1], 6))


@settings(max_examples=4)
@given(trees, st.integers(0, 2**31))
def test_random_trees(kernel, seed):
    (t, y, _), gp = series(seed, 1.0), ssgp.GaussianProcess(kernel, 0.3)
    dense = Dense(gp, t, y)
    value, gradient = jax.jit(jax.value_and_grad(lambda gp: gp.log_likelihood(t, y)))(gp)
    assert_close(value, dense.log_likelihood)
    assert_close(jax.tree.leaves(gradient.kernel), jax.tree.leaves(dense.kernel_gradient()))


@settings(max_examples=200)
@given(
    positive,
    positive,
    st.floats(-4, 1),
    st.integers(-9, 9),
    st.integers(-8, 8),
    st.integers(0, 2**31),
)
def test_random_grids_and_scales(a, quality, noise, time_power, power, seed):
    scale, size = 10.0**time_power, 10.0**power
    assume(abs(quality - 0.5) > 1e-3)
    kernel = k.SHO(a * scale, quality, size**2) + k.Matern12(quality * scale, size**2)
    gp = ssgp.GaussianProcess(kernel, 10**noise * size**2, size)
    t, y, queries = series(seed, scale)
    expected = Dense(gp, t, size * y).predict(queries)
    assert_predicts(run(gp, t, size * y, queries), expected, scale=size**2)

"""Each path against a dense process, in a process with none of the tests' settings."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxssgp as ssgp
from jaxssgp import kernels as k

from .dense import Dense, assert_close, assert_predicts

float64 = sys.argv[1] == "float64"
jax.config.update("jax_enable_x64", float64)
tolerance = 1e-8 if float64 else 1e-3
rng = np.random.default_rng(4)
t = np.sort(rng.uniform(0, 30, 300))
y = np.sin(2.1 * t) + 0.25 * rng.standard_normal(300)
queries = np.linspace(0.5, 31, 20)

solver = ssgp.solvers.Parallel() if float64 else None
gp = ssgp.GaussianProcess(k.Matern52(1.1) + k.Cosine(3.0), 0.05, solver=solver)
dense = Dense(gp, t, y)
value, gradient = jax.jit(jax.value_and_grad(lambda gp: gp.log_likelihood(t, y)))(gp)
assert_close(value, dense.log_likelihood, tolerance)
assert_close(*map(jax.tree.leaves, (gradient.kernel, dense.kernel_gradient())), tolerance)

result = ssgp.fit(
    ssgp.GaussianProcess(k.Matern32(1.1) + k.Constant(1e3), 0.05), t, jnp.asarray(y), fixed="c*"
)
dense = Dense(result.model, t, y)
assert result.converged
assert_close(result.log_likelihood, dense.log_likelihood, tolerance)
assert_predicts(
    result.model.condition(t, jnp.asarray(y)).predict(queries), dense.predict(queries), tolerance
)

"""Blocks beside the ordinary filter, from which the plan's thresholds come."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxssgp as ssgp
from jaxssgp import kernels
from jaxssgp.planning import plan

from .timing import heading, race, row, series

ROWS = 20_000


def program(gp: ssgp.GaussianProcess, *, blocks: bool, gradient: bool) -> functools.partial:
    def score(gp: ssgp.GaussianProcess, t: jax.Array, y: jax.Array) -> jax.Array:
        return gp.log_likelihood(t, y)

    least = -np.inf if blocks else np.inf
    thresholds = dict.fromkeys(("_WORK_OF_BLOCKS", "_NARROWEST_BLOCKS_FOR_A_TRACED_VALUE"), least)
    arguments = gp, *map(jnp.asarray, series(ROWS))
    with mock.patch.multiple(plan, _LEAST_WORK_FOR_BLOCKS_BESIDE_ROWS=0, **thresholds):
        lowered = jax.jit(jax.value_and_grad(score) if gradient else score).lower(*arguments)
    return functools.partial(lowered.compile(), *arguments)


def main() -> None:
    heading("Nanoseconds a row, at uneven times", "work", "states", "blocks", "rows", "ratio")
    for gradient, harmonics in (True, 7), (True, 11), (True, 22), (False, 14), (False, 22):
        season = kernels.Periodic(6.3, 2.0, harmonics=harmonics) * kernels.Matern12(30.0)
        gp = ssgp.GaussianProcess(kernels.Matern32(9.0) + season, 0.1)
        best = race({str(x): program(gp, blocks=x, gradient=gradient) for x in (True, False)}, 1.0)
        blocks, rows = (seconds / ROWS * 1e9 for seconds in best.values())
        work = "value and gradient" if gradient else "value"
        row(work, gp.kernel.state_dim, blocks, rows, f"{rows / blocks:.1f}×")

"""The gradient under `jit` over a grid of rows and states: no job should outlast a larger one."""

import functools

import jax
import numpy as np

import jaxssgp as ssgp
from jaxssgp import kernels

from .timing import best_of, heading, row, series

ROWS = 200, 500, 1000, 2000, 3700, 4000, 4100, 8000, 30_000
OSCILLATORS = 1, 2, 4, 8, 16


def call_for(rows: int, oscillators: int) -> functools.partial:
    kernel = sum(kernels.SHO(6.0 / j, 2.0) for j in range(1, oscillators + 1))
    given = jax.device_put((ssgp.GaussianProcess(kernel, 0.09), *series(rows)))
    gradient = jax.jit(jax.value_and_grad(ssgp.GaussianProcess.log_likelihood))
    return functools.partial(gradient, *given)


def main() -> None:
    heading("Value and gradient of SHOs, ms", "rows", *(f"{2 * x} states" for x in OSCILLATORS))
    calls = [[call_for(rows, count) for count in OSCILLATORS] for rows in ROWS]
    # In turns, since the wait for XLA's worker to wake drifts by as long as a short job takes.
    seconds = np.min([[[best_of(x, 8) for x in each] for each in calls] for _ in range(8)], axis=0)
    for rows, each in zip(ROWS, seconds, strict=True):
        row(f"{rows:,}", *(1e3 * each))
    ratios = {(i, j): x / seconds[i:, j:].min() for (i, j), x in np.ndenumerate(seconds)}
    i, j = max(ratios, key=ratios.__getitem__)
    job = f"{ROWS[i]:,} rows and {2 * OSCILLATORS[j]} states"
    print(f"\nThe worst is {job}, at {ratios[i, j]:.2f} times as long as a larger job.")
